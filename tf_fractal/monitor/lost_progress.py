"""Notices a run that gives up its progress without ever looking diverged."""

import math

from tf_fractal.monitor.baseline import Baseline

_PATIENCE = 3  # windows in a row
# The share of its progress that a run must lose. A warm restart loses some by design, at a rate
# that has worked before. At a rate higher than any that has, a little is already too much.
_SHARE_AT_TRIED_RATE = 0.6
_SHARE_AT_NEW_RATE = 0.08
_NEW_RATE_RATIO = 1.5  # to the highest rate that has worked
_SMALLEST_MARGIN = 0.5  # times the best level
_SMALLEST_PROGRESS = 0.2  # times the loss's scale


class LostProgress:
    """Compares each window's loss with the best so far, from the numbers alone.

    Attributes:
        best: The lowest level of any window.
    """

    def __init__(self) -> None:
        self.best = math.inf
        self._tried_rate = 0.0  # the highest that has led to a new best
        self._high_windows = 0

    def observe(self, level: float, rate: float, baseline: Baseline) -> float | None:
        """Takes a window's typical loss and its base rate.

        Returns:
            The margin over `best` that several windows in a row have exceeded, or else None.
        """
        if level < self.best:
            self.best = level
            self._tried_rate = max(rate, self._tried_rate)
        is_new_rate = rate > _NEW_RATE_RATIO * self._tried_rate
        share = _SHARE_AT_NEW_RATE if is_new_rate else _SHARE_AT_TRIED_RATE
        progress = baseline.first - self.best
        margin = max(share * progress, _SMALLEST_MARGIN * abs(self.best))

        has_progressed = progress > _SMALLEST_PROGRESS * baseline.scale
        if has_progressed and level > self.best + margin:
            self._high_windows += 1
        else:
            self._high_windows = 0
        return margin if self._high_windows >= _PATIENCE else None

    def accept_harder_data(self, level: float) -> None:
        """Takes this level as the best, since the data is harder and the weights are no worse."""
        self.best = level
        self._high_windows = 0
