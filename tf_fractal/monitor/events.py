"""What the monitor reports."""

import dataclasses
from typing import Literal

Cause = Literal["inputs", "targets", "layer", "loss", "gradient"]


@dataclasses.dataclass(frozen=True)
class Event:
    """A fault or a recovery: the update and loss that showed it, and what to change.

    Attributes:
        cause: Where the first non-finite value arose, if that is known.
        layer: The name of the innermost layer to blame, if any.
        rows: The offending positions in the batch.
    """

    kind: Literal["spike", "divergence", "non_finite", "stall", "recovery"]
    step: int
    loss: float
    message: str
    cause: Cause | None = None
    layer: str | None = None
    rows: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "rows", tuple(map(int, self.rows)))  # JSON stores a list.


class DivergenceError(RuntimeError):
    """Raised under `on_divergence="raise"`. `event` is the fault behind it."""

    def __init__(self, message: str, event: Event | None = None) -> None:
        super().__init__(message)
        self.event = event
