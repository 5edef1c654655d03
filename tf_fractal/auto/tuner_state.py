"""The numbers that the tuner keeps between updates."""

import dataclasses
import math

from tf_fractal.fit.checkpoint import Comparison

_EXACT_SAMPLE = 8192
_EXACT_TOLERANCE = 1e-3  # of the scale


@dataclasses.dataclass
class Standing:
    """What a cycle is judged against, on either optimizer."""

    first_loss: float = math.nan
    accepted_loss: float = math.nan

    @property
    def scale(self) -> float:
        """What counts as a large change in the loss, also if it is zero or negative."""
        return max(abs(self.accepted_loss), self.first_loss - self.accepted_loss) or math.inf

    def accepts(self, comparison: Comparison, precision: float) -> bool:
        return not comparison.is_worse(precision * abs(self.accepted_loss))

    def is_noise(self, deviation: float) -> bool:
        """Takes the difference between a batch's loss and the whole loss."""
        return not abs(deviation) <= _EXACT_TOLERANCE * self.scale


@dataclasses.dataclass
class TunerState(Standing):
    """The tuner's numbers, apart from its planners."""

    current_loss: float = math.nan
    first_curvature: float = 1.0
    curvature: float = 1.0
    sample: int = _EXACT_SAMPLE
    stale: bool = False  # The weights have moved since the curvature was measured.
    exact: bool = True
    batch: float = 0.0
    noise: float = 0.0
    updates: int = 0
    total: float = math.inf
    position: int = 0
    peak: float = -math.inf
    chances_used: int = 0
    rejections: int = 0
    non_finite: int = 0
