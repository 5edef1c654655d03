"""The exact cycles with one part taken out or changed. Each is a patch for a `with` block."""

import contextlib
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

from tf_fractal import fourth_kind_steps
from tf_fractal.auto import newton
from tf_fractal.steps.plans import Plan

Ablation = Callable[[], contextlib.AbstractContextManager[Any]]


def _set(owner: Any, name: str, value: Any) -> Ablation:
    return lambda: mock.patch.object(owner, name, value)


def _flat(self: Plan) -> Any:
    """The best constant rate for the same bounds."""
    return np.full(self.cycle_length, 2 / (self.min_curvature + self.max_curvature))


def _fourth_kind(self: Plan, usual: Callable[[Plan], Any] = Plan.steps) -> Any:
    """Where the length alone has set m, the steps that need none."""
    is_guessed = self.min_curvature * self.cycle_length**2 <= 1.001 * self.max_curvature
    if self.reverse and is_guessed and self.cycle_length > 1:
        return fourth_kind_steps(self.max_curvature, self.cycle_length)
    return usual(self)


FLAT = _set(Plan, "steps", _flat)
FOURTH_KIND = _set(Plan, "steps", _fourth_kind)
CONVEX: dict[str, Ablation] = {
    "Flat steps for cycles": FLAT,
    "No whole Hessian": _set(newton, "JOINT_ENTRIES", 0),
    "Fourth-kind steps": FOURTH_KIND,
}
