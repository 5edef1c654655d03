"""PreconditionedSGD with one part taken out, or one added. Each is a patch for a `with` block."""

import contextlib
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

from tf_fractal.auto import paced, pacer, planners, preconditioned
from tf_fractal.optimizer import adaptive, moments, starting, survey
from tf_fractal.steps import fractal_steps

Ablation = Callable[[], contextlib.AbstractContextManager[Any]]
WHOLE = "As shipped"


def _set(owner: Any, name: str, value: Any) -> Ablation:
    return lambda: mock.patch.object(owner, name, value)


def _unwhitened(self: moments.Moments, *_: Any) -> moments.Whitening:
    return moments.Whitening.identity(len(self.variance) + self.centred)


def _as_drawn(self: starting.Starter, variables: Any, reading: Any) -> list[Any]:
    return [variable.numpy() for variable in variables]


def _cycled(self: pacer.Pacer, remaining: float, rate: Any = pacer.Pacer.rate) -> float:
    steps = fractal_steps(0.25, 1.0, 8)
    return float(rate(self, remaining) * steps[self.updates % 8] / steps.mean())


def _flat(self: planners.Plan) -> Any:
    """The best constant rate for the same bounds."""
    return np.full(self.cycle_length, 2 / (self.min_curvature + self.max_curvature))


def _cycles(allowed: bool) -> Ablation:
    return _set(preconditioned.PreconditionedDriver, "_may_cycle", lambda self: allowed)


CONVEX: dict[str, Ablation] = {
    WHOLE: contextlib.nullcontext,
    "Flat steps for cycles": _set(planners.Plan, "steps", _flat),
    "No whole Hessian": _set(survey, "JOINT_ENTRIES", 0),
    "Whitening alone": _set(survey, "NEWTON_OUTPUTS", 0),
}

NETWORKS: dict[str, Ablation] = {
    "No whitening": _set(moments.Moments, "whitening", _unwhitened),
    "No rotation": _set(survey, "ROTATED_WIDTH", 0),
    "No momentum": _set(adaptive, "MOMENTUM", 0.0),
    "No averaging": _set(paced, "AVERAGED_SHARE", 0.0),
    "No rescaled start": _set(starting.Starter, "weights", _as_drawn),
    "Cycles added": _set(pacer.Pacer, "rate", _cycled),
}

FULL_BATCH: dict[str, Ablation] = {WHOLE: contextlib.nullcontext, "Cycles": _cycles(True)}
