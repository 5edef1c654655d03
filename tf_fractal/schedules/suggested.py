"""The schedule that `suggest_schedule` returns."""

import dataclasses
import textwrap
from collections.abc import Sequence
from typing import Any

import keras
from keras.optimizers.schedules import LearningRateSchedule

from tf_fractal import checks
from tf_fractal.checks import Floats
from tf_fractal.schedules.table import TableSchedule
from tf_fractal.steps.cycles import Cycles
from tf_fractal.steps.plans import Plan


@keras.saving.register_keras_serializable(package="tf_fractal")
class SuggestedSchedule(TableSchedule):
    """Runs Chebyshev cycles one after another, each with its own bounds. The last one repeats.

    `suggest_schedule` makes it. The other arguments are those of `FractalSchedule`.

    Args:
        base_learning_rate: A factor on all the rates. The suggestion is 1.
        plans: For each stretch of the run, `(min_curvature, max_curvature, cycle_length, reverse,
            repeats)`.
        reasons: The sentences that `summary()` prints.
        trial_cost: What finding it cost, in updates.

    >>> SuggestedSchedule(1.0, [(4, 4, 1, False, 2), (1, 1, 1, False, 1)]).rates(4).tolist()
    [0.25, 0.25, 1.0, 1.0]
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
        self.plans = [plan if isinstance(plan, Plan) else Plan(*plan) for plan in plans]
        self.reasons = list(reasons)
        self.trial_cost = checks.between("trial_cost", trial_cost, 0)
        updates = sum(plan.updates for plan in self.plans)
        if not 0 < updates <= 2 * checks.CYCLE_LIMIT:
            raise ValueError(
                f"`plans` must hold from 1 to {2 * checks.CYCLE_LIMIT} updates. Received: {updates}"
            )
        steps = []
        stable_limits = []
        for plan in self.plans:
            repeats = checks.integer("repeats", plan.repeats)
            steps += [plan.steps()] * repeats
            stable_limits += [plan.min_curvature + plan.max_curvature] * repeats
        cycles = Cycles(steps, 0, 1 / stable_limits[0], stable_limits)
        super().__init__(base_learning_rate, cycles, accumulation_steps, initial_step, total_steps)

    def __str__(self) -> str:
        rates = self.outline()
        longest = max(plan.cycle_length for plan in self.plans)
        heading = f"SuggestedSchedule: {len(rates)} updates of plain SGD"
        if longest > 1:
            heading += f", in cycles of up to {longest}"
        lines = [
            heading,
            f"  smallest rate  {rates.min():.6g}",
            f"  mean rate      {rates.mean():.6g}",
            f"  largest rate   {rates.max():.6g}",
        ]
        for reason in self.reasons:
            lines += textwrap.wrap(reason, 98, initial_indent="- ", subsequent_indent="  ")
        return "\n".join(lines)

    def summary(self) -> None:
        """Prints the run's smallest, mean and largest rate, and the reasons for them."""
        print(self)

    def curvature_range(self) -> tuple[float, float]:
        lowest = min(plan.min_curvature for plan in self.plans)
        return lowest, max(plan.max_curvature for plan in self.plans)

    def get_options(self) -> dict[str, Any]:
        return {
            **super().get_options(),
            "plans": [list(dataclasses.astuple(plan)) for plan in self.plans],
            "reasons": self.reasons,
            "trial_cost": self.trial_cost,
        }

    def _shorter_cycle(self, updates: int) -> Floats:
        return dataclasses.replace(self.plans[-1], cycle_length=updates).steps()
