"""The fractal Chebyshev schedule."""

import dataclasses
import math
from typing import Any

import keras
from keras.optimizers.schedules import LearningRateSchedule

from tf_fractal import theory
from tf_fractal.checks import Floats
from tf_fractal.schedules.table import TableSchedule
from tf_fractal.steps.cycles import FractalOptions


@keras.saving.register_keras_serializable(package="tf_fractal")
class FractalSchedule(TableSchedule):
    """Multiplies a base rate by the reciprocals of Chebyshev nodes, in fractal order.

    The multipliers lie between 1/M and 1/m. With plain SGD on a quadratic, a cycle shrinks the
    error by `theory.contraction(m, M, T)` if the base rate times each curvature lies in [m, M].

    Args:
        base_learning_rate: A number, or a schedule, which sees the optimizer's own counter.
        min_curvature: m.
        max_curvature: M.
        cycle_length: T, any positive integer up to 2**20.
        reverse: Take the largest step last. This suits full batches.
        max_cycle_length: Double the cycle until it has this length, then repeat it.
        slow_step_every: Add a step of 1/M after every so many steps of a cycle; 2 is the waltz.
        warmup_steps: Updates at 1/M before the first cycle.
        accumulation_steps: The optimizer's `gradient_accumulation_steps`.
        initial_step: Added to the optimizer's counter, which counts batches.
        total_steps: The updates in the whole run, any before `initial_step` included. The last
            cycle is shortened to end there, so that the run ends on settled weights.

    >>> FractalSchedule(0.1, cycle_length=4).rates(6).round(2).tolist()
    [1.16, 0.1, 0.29, 0.14, 1.16, 0.1]
    """

    def __init__(
        self,
        base_learning_rate: float | LearningRateSchedule,
        *,
        min_curvature: float = 0.05,
        max_curvature: float = 1.0,
        cycle_length: int = 8,
        reverse: bool = False,
        max_cycle_length: int | None = None,
        slow_step_every: int | None = None,
        warmup_steps: int = 0,
        accumulation_steps: int = 1,
        initial_step: int = 0,
        total_steps: int | None = None,
    ) -> None:
        self.options = FractalOptions(
            min_curvature,
            max_curvature,
            cycle_length,
            reverse,
            max_cycle_length,
            slow_step_every,
            warmup_steps,
        )
        cycles = self.options.cycles()
        super().__init__(base_learning_rate, cycles, accumulation_steps, initial_step, total_steps)

    def curvature_range(self) -> tuple[float, float]:
        return self.options.min_curvature, self.options.max_curvature

    def get_options(self) -> dict[str, Any]:
        return {**super().get_options(), **dataclasses.asdict(self.options)}

    def _shorter_cycle(self, updates: int) -> Floats:
        return self.options.shorter_cycle(updates)

    def _contraction(self) -> str:
        logarithm = theory.log_contraction(*self.curvature_range(), self.options.final_length)
        if -math.inf < logarithm < -700:
            return f"10^{logarithm / math.log(10):.0f}"
        return f"{math.exp(logarithm):.6g}"
