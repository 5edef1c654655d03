"""What the monitor reports."""

import dataclasses
from typing import Literal


@dataclasses.dataclass(frozen=True)
class Event:
    """One fault: its kind, the update and loss that showed it, and what to change."""

    kind: Literal["spike", "divergence", "non_finite"]
    step: int
    loss: float
    message: str


class DivergenceError(RuntimeError):
    """Raised under `on_divergence="raise"`. `event` is the fault behind it."""

    def __init__(self, message: str, event: Event | None = None) -> None:
        super().__init__(message)
        self.event = event
