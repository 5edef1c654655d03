"""The numbers that the tuner keeps between updates. Saved states hold the fields by name."""

import dataclasses
import math

from tf_fractal.fit.checkpoint import Comparison

_EXACT_SAMPLE = 8192  # examples
# Gradients count as exact while a batch's loss is within this share of the scale of the whole loss.
_EXACT_TOLERANCE = 1e-3


@dataclasses.dataclass
class LossReference:
    """Holds the losses that a cycle is judged against, on plain or preconditioned SGD.

    Attributes:
        first_loss: The loss before any training.
        accepted_loss: The loss that a cycle must match to be accepted.
    """

    first_loss: float = math.nan
    accepted_loss: float = math.nan

    @property
    def scale(self) -> float:
        """The size of a large change in the loss, even if the loss is near zero or negative."""
        fall_so_far = self.first_loss - self.accepted_loss
        scale = max(abs(self.accepted_loss), fall_so_far)
        if scale == 0:
            return math.inf
        return scale

    def accepts(self, comparison: Comparison, precision: float) -> bool:
        """Returns whether the current weights are no worse than the kept ones, up to rounding."""
        rounding_error = precision * abs(self.accepted_loss)
        return not comparison.is_worse(rounding_error)

    def is_noise(self, deviation: float) -> bool:
        """Returns whether a gap between a batch's loss and the whole loss shows noisy gradients."""
        is_negligible = abs(deviation) <= _EXACT_TOLERANCE * self.scale
        return not is_negligible  # So NaN counts as noise.


@dataclasses.dataclass
class TunerState(LossReference):
    """Holds all of the tuner's state but its planners and its plan.

    Attributes:
        current_loss: The loss at the weights from which the plan began, or NaN if it is unknown.
        first_curvature: The curvature that set the first rate. Later rates stay in a range of it.
        curvature: The largest curvature, as last measured.
        sample: The number of examples to measure the curvature on.
        stale: Whether the curvature must be measured again before the next plan.
        exact: Whether every gradient so far has been that of the whole loss.
        batch: The most examples that an update has used.
        noise: A moving average of the gap between a batch's loss and the whole loss.
        updates: The number of updates so far in this run.
        total: The number of updates expected in the whole run.
        position: The number of updates so far in the plan.
        peak: The highest batch loss so far in the plan.
        chances_used: The second chances given since the last acceptance or rejection.
        rejections: The number of plans rejected since the last acceptance.
        non_finite: How often the loss has been non-finite since the last acceptance.
    """

    current_loss: float = math.nan
    first_curvature: float = 1.0
    curvature: float = 1.0
    sample: int = _EXACT_SAMPLE
    stale: bool = False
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
