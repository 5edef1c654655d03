"""The weights that a recovery can go back to."""

import math
from collections.abc import Callable
from typing import NamedTuple

from tf_fractal.fit.snapshot import Snapshot

_LONGEST_GAP = 256  # updates; a copy leaves the accelerator, so long runs take few


class Anchor(NamedTuple):
    weights: Snapshot
    step: int  # the update that came next


class Anchors:
    """Holds the weights from the start of the `fit`, the latest that proved good, and the next."""

    def __init__(self, take: Callable[[], Snapshot], step: int) -> None:
        self._take = take
        self.origin = self.latest = Anchor(take(), step)
        self._candidate: Anchor | None = None
        self._due = -math.inf

    def end_window(self, step: int, went_well: bool) -> None:
        """Only the losses that follow some weights say whether they were healthy."""
        if self._candidate is not None and went_well:
            self.latest = self._candidate
        self._candidate = None
        if went_well and step >= self._due:
            self._candidate = Anchor(self._take(), step + 1)
            self._due = step + min(_LONGEST_GAP, (step - self.origin.step) // 8)

    def go_back(self, anchor: Anchor) -> None:
        anchor.weights.restore()
        self.latest, self._candidate, self._due = anchor, None, -math.inf
