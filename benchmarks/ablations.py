"""PreconditionedSGD with one part taken out, or one added. Each is a patch for a `with` block."""

import contextlib
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

from tf_fractal.auto import newton, planners
from tf_fractal.optimizer import factors, sizes, start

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

NETWORKS: dict[str, Ablation] = {
    "No decorrelating of inputs": _set(factors, "INPUT_POWER", 0.0),
    "No evening of outputs": _set(factors, "OUTPUT_POWER", 0.0),
    "No pull to zero": lambda: mock.patch.multiple(
        sizes, SHRINKAGE=0.0, TABLE_SHRINKAGE=0.0, REPEAT_SHRINKAGE=0.0
    ),
    "No scaling along axes": _set(sizes, "LEAST_FLOOR", 1e4),
    "No refitting to raw inputs": _set(start, "RAW_INPUT", 1e15),
}
