"""Running summaries of the loss: what is normal for a run, and its level window by window."""

import dataclasses
import itertools
import math
import statistics

from tf_fractal.steps.cycles import Place

SMALLEST_SCALE = 1e-7  # A smaller rise is float32's rounding, whatever its ratio.

_WINDOW_UPDATES = 16
_LONGEST_WINDOW_UPDATES = 256
# The lower quartile of the changes between updates ignores overshoots. For Gaussian noise,
# this many times that quartile is 3.6 standard deviations.
_NOISE_PER_QUARTILE = 8.0
# A loss is near the best if it is within either of these shares of it.
_NEAR_SHARE_OF_BEST = 0.25
_NEAR_SHARE_OF_SCALE = 0.01


@dataclasses.dataclass
class Baseline:
    """Holds what is normal for a run's loss, against which the detectors measure a rise.

    A rise is a difference in units of `scale` and not a ratio, so losses may be zero or negative.

    Attributes:
        first: The loss with which the run began.
        level: The median of the last normal window of losses.
        best: The lowest such median.
        noise: How far noise moves the loss. It is 0 until the first normal window has ended.
        scale: The largest of the first loss's size, the progress so far and the noise.
        window: The losses of the unfinished window.
    """

    first: float
    level: float
    best: float
    noise: float = 0.0
    scale: float = SMALLEST_SCALE
    window: list[float] = dataclasses.field(default_factory=list)

    @classmethod
    def starting_at(cls, loss: float) -> "Baseline":
        """Returns the baseline of a run that begins with this loss."""
        return cls(first=loss, level=loss, best=loss, scale=max(abs(loss), SMALLEST_SCALE))

    @property
    def has_scale(self) -> bool:
        """Whether the losses so far say what size they have, which zeros do not."""
        return self.scale > SMALLEST_SCALE

    def rise(self, loss: float) -> float:
        """Returns the height of a loss above the first, in units of `scale`."""
        return (loss - self.first) / self.scale

    def is_near_best(self, loss: float) -> bool:
        """Returns whether the loss is about as low as the run has been."""
        tolerance = max(_NEAR_SHARE_OF_BEST * abs(self.best), _NEAR_SHARE_OF_SCALE * self.scale)
        return loss <= self.best + tolerance

    def add(self, loss: float) -> None:
        """Takes an update's loss, and updates the statistics if that ends a window."""
        self.window.append(loss)
        if not self.noise:  # A first loss near zero says nothing of the scale; a fall does.
            self.scale = max(self.scale, self.first - loss)
        if len(self.window) >= _WINDOW_UPDATES:
            self._learn_from(self.window)
            self.window = []

    def _learn_from(self, window: list[float]) -> None:
        """Updates the statistics from a whole window of losses."""
        second_half = window[_WINDOW_UPDATES // 2 :]
        if min(second_half) > self.first + self.scale / 2:
            return  # A window that ends far above the start shows a fault, not what is normal.
        changes = sorted(math.fabs(old - new) for old, new in itertools.pairwise(window))
        self.noise = _NOISE_PER_QUARTILE * changes[_WINDOW_UPDATES // 4]
        self.level = sorted(window)[_WINDOW_UPDATES // 2]
        self.best = min(self.level, self.best)
        progress = self.first - self.best
        self.scale = max(abs(self.first), progress, self.noise, SMALLEST_SCALE)


@dataclasses.dataclass
class Windows:
    """Groups updates into windows, and gives each window's level: its typical loss.

    A window has at least 16 updates and ends with a cycle, when the weights have settled. A very
    long cycle is cut into several windows.

    Attributes:
        losses: The losses of the unfinished window.
        starts: Those of them that began a cycle, and so are free of its planned overshoot.

    Examples:
        >>> windows = Windows()
        >>> levels = [windows.add(loss, place=None) for loss in range(40)]
        >>> [level for level in levels if level is not None]
        [7.5, 23.5]
    """

    losses: list[float] = dataclasses.field(default_factory=list)
    starts: list[float] = dataclasses.field(default_factory=list)

    def add(self, loss: float, place: Place | None) -> float | None:
        """Takes an update's loss, and returns the window's level if this update ends it."""
        self.losses.append(loss)
        if place is None or place.position == 0:
            self.starts.append(loss)
        ends_cycle = place is None or place.ends_cycle
        needed = _WINDOW_UPDATES if ends_cycle else _LONGEST_WINDOW_UPDATES
        if len(self.losses) < needed:
            return None
        level = statistics.median(self.losses)
        if place is not None and self.starts:
            level = min(level, statistics.median(self.starts))
        self.losses = []
        self.starts = []
        return level

    def updates_left(self, next_place: Place | None) -> int:
        """Returns the fewest updates that can end this window, given the next update's place."""
        missing = max(1, _WINDOW_UPDATES - len(self.losses))
        if next_place is None:
            return missing
        rest_of_cycle = -(next_place.position + missing) % next_place.length
        until_longest = _LONGEST_WINDOW_UPDATES - len(self.losses)
        return max(1, min(missing + rest_of_cycle, until_longest))
