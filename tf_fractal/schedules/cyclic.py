"""A schedule that repeats any multipliers."""

from typing import Any

import keras
import numpy as np
from keras.optimizers.schedules import LearningRateSchedule
from numpy.typing import ArrayLike

from tf_fractal import checks, theory
from tf_fractal.schedules.table import TableSchedule
from tf_fractal.steps.cycles import Cycles
from tf_fractal.theory.computed import STEP_LIMIT


@keras.saving.register_keras_serializable(package="tf_fractal")
class CyclicSchedule(TableSchedule):
    """Multiplies a base rate by `multipliers`, one for each update, over and over.

    The warm-up uses the smallest multiplier, and so do the updates between the last whole cycle
    and `total_steps`. The other arguments are those of `FractalSchedule`.

    >>> CyclicSchedule(0.5, [4, 1, 2], warmup_steps=1).rates(5).tolist()
    [0.5, 2.0, 0.5, 1.0, 2.0]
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
        cycles = Cycles([self.multipliers], warmup_steps, smallest, 2 / smallest)
        super().__init__(base_learning_rate, cycles, accumulation_steps, initial_step, total_steps)

    def curvature_range(self) -> tuple[float, float]:
        return 1 / float(self.multipliers.max()), 1 / float(self.multipliers.min())

    def get_options(self) -> dict[str, Any]:
        return {
            **super().get_options(),
            "multipliers": self.multipliers.tolist(),
            "warmup_steps": self.cycles.warmup_steps,
        }

    def _shorter_cycle(self, updates: int) -> checks.Floats:
        return np.full(updates, self.multipliers.min())

    def _contraction(self) -> str:
        if len(self.multipliers) > STEP_LIMIT:
            return f"not computed above {STEP_LIMIT} steps"
        return f"{theory.worst_case_factor(self.multipliers, *self.curvature_range()):.6g}"
