"""The schedule that `suggest_schedule` returns."""

import dataclasses
import textwrap
from collections.abc import Sequence
from typing import Any

import keras
from keras.optimizers.schedules import LearningRateSchedule

from tf_fractal import checks
from tf_fractal.checks import Floats
from tf_fractal.schedules.table import TableSchedule, format_summary
from tf_fractal.steps.cycles import Cycles
from tf_fractal.steps.plans import Plan

_MAX_UPDATES = 2 * checks.CYCLE_LIMIT
_SUMMARY_WIDTH = 98


@keras.saving.register_keras_serializable(package="tf_fractal")
class SuggestedSchedule(TableSchedule):
    """A learning-rate schedule that runs a series of fractal cycles, each with its own bounds.

    `suggest_schedule` returns one, so you rarely build it yourself. Each plan stands for the rates
    `fractal_steps(min_curvature, max_curvature, cycle_length, reverse)`, taken `repeats` times.
    The last plan goes on repeating. `summary()` or `print` shows the range of the rates and the
    reasons for them, `rates(n)` returns the first n, and `plot_schedule` draws them.

    Args:
        base_learning_rate: A factor on all the rates, as a positive number or any Keras schedule.
            `suggest_schedule` makes it 1.
        plans: A tuple `(min_curvature, max_curvature, cycle_length, reverse, repeats)` for each
            stretch of the run. If its two curvatures are equal, the rate is their reciprocal.
        reasons: The sentences that `summary()` prints.
        trial_cost: The work that it took to find the schedule, in updates.
        accumulation_steps: The optimizer's `gradient_accumulation_steps`, if it has any.
        initial_step: The number of batches already done, to resume with a new optimizer. It is
            added to the optimizer's counter.
        total_steps: The number of updates in the whole run, any before `initial_step` included.
            If given, the last cycle is shortened to end there.

    Attributes:
        plans: The plans, as objects with the five fields named above.
        reasons: The sentences that explain the rates.
        trial_cost: The work that it took to find the schedule, in updates.

    Raises:
        ValueError: If the plans hold no update or more than 2**21, or an argument is out of range.

    Examples:
        Two updates at a rate of 1/4, and then a repeating cycle of two:

        >>> import tf_fractal
        >>> plans = [(4.0, 4.0, 1, False, 2), (0.5, 4.0, 2, True, 1)]
        >>> tf_fractal.SuggestedSchedule(1.0, plans).rates(6).round(2).tolist()
        [0.25, 0.25, 0.29, 0.99, 0.29, 0.99]
    """

    def __init__(
        self,
        base_learning_rate: float | LearningRateSchedule,
        plans: Sequence[Plan | Sequence[Any]],
        *,
        reasons: Sequence[str] = (),
        trial_cost: float = 0.0,
        accumulation_steps: int = 1,
        initial_step: int = 0,
        total_steps: int | None = None,
    ) -> None:
        self.plans = [_as_plan(plan) for plan in plans]
        self.reasons = list(reasons)
        self.trial_cost = checks.between("trial_cost", trial_cost, 0)
        cycles = _cycles_of(self.plans)
        super().__init__(base_learning_rate, cycles, accumulation_steps, initial_step, total_steps)

    def __str__(self) -> str:
        return self._summary_text()

    def curvature_range(self) -> tuple[float, float]:
        """Returns the smallest and largest curvature that any plan covers at a base rate of 1."""
        low = min(plan.min_curvature for plan in self.plans)
        high = max(plan.max_curvature for plan in self.plans)
        return low, high

    def get_options(self) -> dict[str, Any]:
        """Returns every argument of the constructor but the base rate."""
        return {
            **super().get_options(),
            "plans": [list(dataclasses.astuple(plan)) for plan in self.plans],
            "reasons": self.reasons,
            "trial_cost": self.trial_cost,
        }

    def _shorter_cycle(self, updates: int) -> Floats:
        return dataclasses.replace(self.plans[-1], cycle_length=updates).steps()

    def _summary_text(self) -> str:
        rates = self.outline()
        heading = f"SuggestedSchedule: {len(rates)} updates of plain SGD"
        longest_cycle = max(plan.cycle_length for plan in self.plans)
        if longest_cycle > 1:
            heading += f", in cycles of up to {longest_cycle}"
        notes = []
        for reason in self.reasons:
            notes += textwrap.wrap(
                reason, _SUMMARY_WIDTH, initial_indent="- ", subsequent_indent="  "
            )
        return format_summary(heading, rates, notes)


def _as_plan(plan: Plan | Sequence[Any]) -> Plan:
    """Returns a `Plan`, given one or the values of its fields."""
    if isinstance(plan, Plan):
        return plan
    return Plan(*plan)


def _cycles_of(plans: Sequence[Plan]) -> Cycles:
    """Checks the plans, and returns their cycles one after another."""
    updates = sum(plan.updates for plan in plans)
    if not 0 < updates <= _MAX_UPDATES:
        raise ValueError(f"`plans` must hold from 1 to {_MAX_UPDATES} updates. Received: {updates}")
    cycles = []
    stable_curvatures = []
    for plan in plans:
        repeats = checks.integer("repeats", plan.repeats)
        cycles += [plan.steps()] * repeats
        # A Chebyshev cycle shrinks the error at every curvature below m + M.
        stable_curvatures += [plan.min_curvature + plan.max_curvature] * repeats
    slow_step = 1 / stable_curvatures[0]
    return Cycles(cycles, warmup_steps=0, slow_step=slow_step, max_curvature=stable_curvatures)
