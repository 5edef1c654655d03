"""What is normal for a run: where its loss began, how low it got, and how noisy it is."""

import dataclasses
import itertools
import math

_WINDOW = 16
# The lower quartile of the changes between updates ignores overshoots. For Gaussian noise,
# this many of it make 3.6 standard deviations.
_NOISE_SPAN = 8.0
_SMALLEST_SCALE = 1e-7  # A smaller rise is float32's rounding, whatever its ratio.


@dataclasses.dataclass
class Baseline:
    """Measures rises in units of `scale`, not as ratios, so a loss may be zero or negative."""

    first: float
    level: float  # the median of the last calm window
    best: float  # the lowest such median
    noise: float = 0.0
    best_noise: float = 0.0
    scale: float = _SMALLEST_SCALE
    window: list[float] = dataclasses.field(default_factory=list)

    @classmethod
    def starting_at(cls, loss: float) -> "Baseline":
        return cls(loss, loss, loss, scale=max(abs(loss), _SMALLEST_SCALE))

    @property
    def has_scale(self) -> bool:
        return self.scale > _SMALLEST_SCALE

    def rise(self, loss: float) -> float:
        return (loss - self.first) / self.scale

    def is_near_best(self, loss: float) -> bool:
        return loss <= self.best + max(0.25 * abs(self.best), self.best_noise, 1e-4 * self.scale)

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
        if self.level <= self.best or not self.best_noise:
            self.best, self.best_noise = min(self.level, self.best), self.noise
        self.scale = max(abs(self.first), self.first - self.best, self.noise, _SMALLEST_SCALE)
