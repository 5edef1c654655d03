"""A running average of the weights, which the model shows whenever training pauses."""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np

from tf_fractal.fit.snapshot import Snapshot

_SAMPLES = 6  # that the average takes within its own span


class Averager:
    """Takes a step's noise out of what validation and checkpoints see. It lives on the host."""

    def __init__(self, variables: Sequence[keras.Variable]) -> None:
        self._variables = list(variables)
        self.forget()

    def forget(self) -> None:
        self._average: list[Any] | None = None
        self._hidden: list[Any] | None = None  # the weights in training, while the average shows
        self._last = 0

    def observe(self, updates: int, share: float) -> None:
        """The average spans about the last `share` of the `updates` so far."""
        span, gap = share * updates, updates - self._last
        if span < 2 or (self._average is not None and gap < span / _SAMPLES):
            return
        values, self._last = Snapshot(self._variables).values, updates
        if not all(np.isfinite(value.sum()) for value in values):
            return
        weight = min(1.0, gap / span)
        self._average = [
            old + weight * (new - old)
            for old, new in zip(self._average or values, values, strict=True)
        ]

    def show(self) -> None:
        if self._average is not None and self._hidden is None:
            self._hidden = Snapshot(self._variables).values
            Snapshot(self._variables, self._average).restore()

    def hide(self) -> bool:
        """Brings back the weights in training. False says that someone has set others meanwhile."""
        hidden, self._hidden = self._hidden, None
        if hidden is None or self._average is None:
            return True
        if not all(map(np.array_equal, Snapshot(self._variables).values, self._average)):
            return False
        Snapshot(self._variables, hidden).restore()
        return True

    def get_state(self) -> dict[str, Any]:
        return {"average": self._average, "hidden": self._hidden, "last": self._last}

    def set_state(self, state: dict[str, Any]) -> None:
        self._average, self._hidden, self._last = state["average"], state["hidden"], state["last"]
