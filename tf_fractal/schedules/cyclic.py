"""A schedule that repeats any multipliers."""

from typing import Any

import keras
import numpy as np
from keras.optimizers.schedules import LearningRateSchedule
from numpy.typing import ArrayLike

from tf_fractal import checks, theory
from tf_fractal.checks import Floats
from tf_fractal.schedules.table import TableSchedule
from tf_fractal.steps.cycles import Cycles
from tf_fractal.theory.computed import MAX_STEPS


@keras.saving.register_keras_serializable(package="tf_fractal")
class CyclicSchedule(TableSchedule):
    """A learning-rate schedule that multiplies a base rate by a repeating cycle of any multipliers.

    After the warm-up, update t has the rate

        base_learning_rate · multipliers[t mod len(multipliers)]

    Use it to train with any sequence from `tf_fractal.steps`, or with your own. `summary()` prints
    the range of the rates, `rates(n)` returns the first n, and `plot_schedule` draws them.

    Args:
        base_learning_rate: A positive number or any Keras schedule. A schedule is called with the
            optimizer's own counter. Pass 1 if the multipliers are already rates.
        multipliers: From 1 to 2**20 positive numbers, one for each update of the cycle.
        warmup_steps: The number of updates at the smallest multiplier before the first cycle.
        accumulation_steps: The optimizer's `gradient_accumulation_steps`, if it has any.
        initial_step: The number of batches already done, to resume with a new optimizer. It is
            added to the optimizer's counter.
        total_steps: The number of updates in the whole run, any before `initial_step` included.
            If given, the updates after the last whole cycle use the smallest multiplier.

    Attributes:
        multipliers: The cycle, as a float64 array.

    Raises:
        TypeError: If an argument has the wrong type.
        ValueError: If an argument is out of range, or the rates do not fit float32.

    Examples:
        >>> import keras
        >>> import tf_fractal
        >>> tf_fractal.CyclicSchedule(0.5, [4, 1, 2], warmup_steps=1).rates(5).tolist()
        [0.5, 2.0, 0.5, 1.0, 2.0]

        Plain SGD on silver steps, for a loss whose curvature is at most 10:

        >>> steps = tf_fractal.silver_steps(10.0, 63)
        >>> optimizer = keras.optimizers.SGD(tf_fractal.CyclicSchedule(1.0, steps))
    """

    def __init__(
        self,
        base_learning_rate: float | LearningRateSchedule,
        multipliers: ArrayLike,
        *,
        warmup_steps: int = 0,
        accumulation_steps: int = 1,
        initial_step: int = 0,
        total_steps: int | None = None,
    ) -> None:
        self.multipliers = checks.positive_sequence("multipliers", multipliers)
        smallest = float(self.multipliers.min())
        # Past a curvature of 2 / smallest, every step of the cycle makes the error grow.
        cycles = Cycles([self.multipliers], warmup_steps, smallest, max_curvature=2 / smallest)
        super().__init__(base_learning_rate, cycles, accumulation_steps, initial_step, total_steps)

    def curvature_range(self) -> tuple[float, float]:
        """Returns the reciprocals of the largest and the smallest multiplier."""
        return 1 / float(self.multipliers.max()), 1 / float(self.multipliers.min())

    def get_options(self) -> dict[str, Any]:
        """Returns every argument of the constructor but the base rate."""
        return {
            **super().get_options(),
            "multipliers": self.multipliers.tolist(),
            "warmup_steps": self.cycles.warmup_steps,
        }

    def _shorter_cycle(self, updates: int) -> Floats:
        return np.full(updates, self.multipliers.min())

    def _contraction_text(self) -> str:
        if len(self.multipliers) > MAX_STEPS:
            return f"not computed above {MAX_STEPS} steps"
        low, high = self.curvature_range()
        return f"{theory.worst_case_factor(self.multipliers, low, high):.6g}"
