"""The exact cycles with one part taken out. Each is a patch for a `with` block."""

import contextlib
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

from tf_fractal.auto import newton, planners

Ablation = Callable[[], contextlib.AbstractContextManager[Any]]
WHOLE = "As shipped"


def _set(owner: Any, name: str, value: Any) -> Ablation:
    return lambda: mock.patch.object(owner, name, value)


def _flat(self: planners.Plan) -> Any:
    """The best constant rate for the same bounds."""
    return np.full(self.cycle_length, 2 / (self.min_curvature + self.max_curvature))


CONVEX: dict[str, Ablation] = {
    WHOLE: contextlib.nullcontext,
    "Flat steps for cycles": _set(planners.Plan, "steps", _flat),
    "No whole Hessian": _set(newton, "JOINT_ENTRIES", 0),
}
