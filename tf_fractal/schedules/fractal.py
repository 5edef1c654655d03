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

_LOG_UNDERFLOW = -700  # The exponential of anything lower is too near the end of float64's range.


@keras.saving.register_keras_serializable(package="tf_fractal")
class FractalSchedule(TableSchedule):
    """A learning-rate schedule that multiplies a base rate by Chebyshev steps in fractal order.

    This is the schedule of Agarwal, Goel and Zhang, *Acceleration via Fractal Learning Rate
    Schedules* (arXiv:2103.01338). It speeds up plain SGD with no momentum, by a repeating cycle of
    many small rates and a few very large ones. For t from 1 to T, the rates of a cycle are

        η / ((M + m)/2 − (M − m)/2 · cos((t − ½)π / T))

    They are taken in the order of `fractal_order(T)`, in which the small steps repair what the
    large ones overshoot. So the loss jumps within a cycle, and settles at its end. On a quadratic
    whose curvatures lie between m/η and M/η, a cycle multiplies the distance to the optimum by at
    most `theory.contraction(m, M, T)`.

    Use it with large batches and without momentum. With the defaults, start from a quarter of your
    best constant rate, or let `suggest_schedule` find the numbers. `summary()` prints the range of
    the rates, `rates(n)` returns the first n, and `plot_schedule` draws them.

    Args:
        base_learning_rate: η, a positive number or any Keras schedule. A schedule is called with
            the optimizer's own counter.
        min_curvature: m. The largest rate is near η/m, so a lower m is faster and less stable.
        max_curvature: M. The smallest rate is near η/M. If M equals m, the rate is constant.
        cycle_length: T, the number of updates in a cycle, from 1 to 2**20.
        reverse: Whether to take the largest step last instead of first. That suits full batches,
            but not noisy gradients.
        max_cycle_length: If given, each cycle is twice as long as the last, up to this length.
        slow_step_every: If given, an extra update at the rate η/M follows every so many steps of a
            cycle. The paper's "waltz" is 2.
        warmup_steps: The number of updates at the rate η/M before the first cycle.
        accumulation_steps: The optimizer's `gradient_accumulation_steps`, if it has any.
        initial_step: The number of batches already done, to resume with a new optimizer. It is
            added to the optimizer's counter.
        total_steps: The number of updates in the whole run, any before `initial_step` included.
            If given, the last cycle is shortened to end there, so that the run ends settled.

    Raises:
        TypeError: If an argument has the wrong type.
        ValueError: If an argument is out of range, or the rates do not fit float32.

    Examples:
        >>> import keras
        >>> import tf_fractal
        >>> schedule = tf_fractal.FractalSchedule(0.1, cycle_length=4)
        >>> schedule.rates(6).round(2).tolist()
        [1.16, 0.1, 0.29, 0.14, 1.16, 0.1]
        >>> optimizer = keras.optimizers.SGD(schedule)

        A run of six updates ends on a whole cycle of two:

        >>> schedule = tf_fractal.FractalSchedule(0.1, cycle_length=4, total_steps=6)
        >>> schedule.rates(6).round(2).tolist()
        [1.16, 0.1, 0.29, 0.14, 0.53, 0.12]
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
            min_curvature=min_curvature,
            max_curvature=max_curvature,
            cycle_length=cycle_length,
            reverse=reverse,
            max_cycle_length=max_cycle_length,
            slow_step_every=slow_step_every,
            warmup_steps=warmup_steps,
        )
        cycles = self.options.cycles()
        super().__init__(base_learning_rate, cycles, accumulation_steps, initial_step, total_steps)

    def curvature_range(self) -> tuple[float, float]:
        """Returns m and M, the curvatures that the cycle covers at a base rate of 1."""
        return self.options.min_curvature, self.options.max_curvature

    def get_options(self) -> dict[str, Any]:
        """Returns every argument of the constructor but the base rate."""
        return {**super().get_options(), **dataclasses.asdict(self.options)}

    def _shorter_cycle(self, updates: int) -> Floats:
        return self.options.shorter_cycle(updates)

    def _contraction_text(self) -> str:
        low, high = self.curvature_range()
        logarithm = theory.log_contraction(low, high, self.options.final_length)
        if -math.inf < logarithm < _LOG_UNDERFLOW:
            return f"10^{logarithm / math.log(10):.0f}"
        return f"{math.exp(logarithm):.6g}"
