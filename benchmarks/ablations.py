"""Patches that remove or change one part of `AutoFractal`'s cycles, each for a `with` block."""

import contextlib
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

from tf_fractal import fourth_kind_steps
from tf_fractal.auto import newton
from tf_fractal.steps.plans import Plan

Patch = contextlib.AbstractContextManager[Any]


def flat_steps() -> Patch:
    """Replaces each cycle by the best constant rate for the same bounds on the curvature."""

    def steps(plan: Plan) -> Any:
        return np.full(plan.cycle_length, 2 / (plan.min_curvature + plan.max_curvature))

    return mock.patch.object(Plan, "steps", steps)


def fourth_kind() -> Patch:
    """Uses fourth-kind steps in each cycle whose smallest curvature is guessed from its length."""
    usual_steps = Plan.steps

    def steps(plan: Plan) -> Any:
        is_guessed = plan.min_curvature * plan.cycle_length**2 <= 1.001 * plan.max_curvature
        if plan.reverse and is_guessed and plan.cycle_length > 1:
            return fourth_kind_steps(plan.max_curvature, plan.cycle_length)
        return usual_steps(plan)

    return mock.patch.object(Plan, "steps", steps)


def no_whole_hessian() -> Patch:
    """Treats every linear model as too large for its whole Hessian to be built."""
    return mock.patch.object(newton, "JOINT_ENTRIES", 0)


CONVEX: dict[str, Callable[[], Patch]] = {
    "Flat steps for cycles": flat_steps,
    "No whole Hessian": no_whole_hessian,
    "Fourth-kind steps": fourth_kind,
}
