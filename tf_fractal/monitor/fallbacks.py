"""The earlier states of training that the monitor can go back to."""

from typing import NamedTuple

import keras

from tf_fractal.fit.snapshot import TrainingState


class Fallback(NamedTuple):
    state: TrainingState
    step: int  # the update that came next


class Fallbacks:
    """Holds the state from the start of the `fit`, the latest that proved good, and the next."""

    def __init__(self, model: keras.Model, step: int, spacing: int) -> None:
        """`spacing` is the fewest updates between two copies."""
        self._model, self._spacing, self._due = model, spacing, step + spacing
        self.origin = self.latest = Fallback(TrainingState(model), step)
        self._candidate: Fallback | None = None

    def offer(self, step: int, spacing: int = 0) -> None:
        """Copies the state before update `step`, unless the last copy is too recent."""
        if step >= self._due:
            self._candidate = Fallback(TrainingState(self._model), step)
            self._due = step + max(spacing, self._spacing)

    def judge(self, went_well: bool) -> None:
        """Only the losses that follow a state say whether it was healthy."""
        if self._candidate is not None and went_well:
            self.latest = self._candidate
        self._candidate = None

    def go_back(self, fallback: Fallback, keep_clock: bool) -> None:
        fallback.state.restore(keep_clock)
        self.latest, self._candidate, self._due = fallback, None, 0
