"""Notices a run that gives up its progress without ever looking diverged."""

import math

from tf_fractal.monitor.baseline import Baseline

_WINDOWS = 3
# The share of its progress that a run must lose. A warm restart loses some by design, at a rate
# that has worked before; at a rate higher than any that has, a little is already too much.
_AT_A_TRIED_RATE, _AT_A_NEW_RATE = 0.6, 0.08


class LostProgress:
    def __init__(self) -> None:
        self.best = math.inf
        self._tried_rate = 0.0
        self._windows = 0

    def excess(self, level: float, rate: float, base: Baseline) -> float | None:
        """Takes a window's loss and base rate. Returns a margin that the loss has long exceeded."""
        if level < self.best:
            self.best, self._tried_rate = level, max(rate, self._tried_rate)
        progress = base.first - self.best
        share = _AT_A_NEW_RATE if rate > 1.5 * self._tried_rate else _AT_A_TRIED_RATE
        excess = max(share * progress, 0.5 * abs(self.best))
        is_high = progress > 0.2 * base.scale and level > self.best + excess
        self._windows = self._windows + 1 if is_high else 0
        return excess if self._windows >= _WINDOWS else None

    def accept(self, level: float) -> None:
        """Says that the data has become harder, and the weights no worse."""
        self.best, self._windows = level, 0
