"""What is normal for a run: where its loss began, how low it got, and how noisy it is."""

import dataclasses
import itertools
import math
import statistics

from tf_fractal.steps.cycles import Place

_WINDOW, _LONGEST_WINDOW = 16, 256
# The lower quartile of the changes between updates ignores overshoots. For Gaussian noise,
# this many of it make 3.6 standard deviations.
_NOISE_SPAN = 8.0
SMALLEST_SCALE = 1e-7  # A smaller rise is float32's rounding, whatever its ratio.


@dataclasses.dataclass
class Baseline:
    """Measures rises in units of `scale`, not as ratios, so a loss may be zero or negative."""

    first: float
    level: float  # the median of the last calm window
    best: float  # the lowest such median
    noise: float = 0.0
    scale: float = SMALLEST_SCALE
    window: list[float] = dataclasses.field(default_factory=list)

    @classmethod
    def starting_at(cls, loss: float) -> "Baseline":
        return cls(loss, loss, loss, scale=max(abs(loss), SMALLEST_SCALE))

    @property
    def has_scale(self) -> bool:
        return self.scale > SMALLEST_SCALE

    def rise(self, loss: float) -> float:
        return (loss - self.first) / self.scale

    def is_near_best(self, loss: float) -> bool:
        return loss <= self.best + max(0.25 * abs(self.best), 0.01 * self.scale)

    def add(self, loss: float) -> None:
        window = self.window
        window.append(loss)
        if not self.noise:  # A first loss near zero says nothing of the scale; a fall does.
            self.scale = max(self.scale, self.first - loss)
        if len(window) < _WINDOW:
            return
        self.window = []
        # A window that ends far above the start shows a fault, not the run's nature.
        if min(window[_WINDOW // 2 :]) > self.first + self.scale / 2:
            return
        changes = sorted(math.fabs(a - b) for a, b in itertools.pairwise(window))
        self.noise = _NOISE_SPAN * changes[_WINDOW // 4]
        self.level = sorted(window)[_WINDOW // 2]
        self.best = min(self.level, self.best)
        self.scale = max(abs(self.first), self.first - self.best, self.noise, SMALLEST_SCALE)


@dataclasses.dataclass
class Windows:
    """Cuts a run where its weights have settled: after whole cycles, or part of a very long one.

    >>> windows = Windows()
    >>> [level for step in range(40) if (level := windows.add(step, None)) is not None]
    [7.5, 23.5]
    """

    losses: list[float] = dataclasses.field(default_factory=list)
    starts: list[float] = dataclasses.field(default_factory=list)

    def add(self, loss: float, place: Place | None) -> float | None:
        """Returns the window's usual loss, planned overshoots aside, if this update ends it."""
        self.losses.append(loss)
        if place is None or place.position == 0:
            self.starts.append(loss)
        ends_cycle = place is None or place.position == place.length - 1
        if len(self.losses) < (_WINDOW if ends_cycle else _LONGEST_WINDOW):
            return None
        level = statistics.median(self.losses)
        if place is not None and self.starts:
            level = min(level, statistics.median(self.starts))
        self.losses, self.starts = [], []
        return level

    def room(self, place: Place | None) -> int:
        """Takes the coming update's place, and returns how many can end this window at soonest."""
        missing = max(1, _WINDOW - len(self.losses))
        if place is None:
            return missing
        to_cycle_end = missing + -(place.position + missing) % place.length
        return max(1, min(to_cycle_end, _LONGEST_WINDOW - len(self.losses)))
