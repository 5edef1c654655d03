"""The rivals' held-out losses on a job, from the harness.

A tuned rival warms up over 5% of the updates, and then its rate falls as a cosine. Its peak rate is
the one with the lowest final loss on the first seed.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np

from benchmarks.rivals.soap import SOAP
from benchmarks.tasks.harness import Harness, keras_method

SEEDS = range(3)
UNTUNED, TUNED_ADAM, TUNED_SOAP = "Adam()", "tuned Adam", "tuned SOAP"
_FIRST_RATE, _WARM_UP, _MOST_DOUBLINGS = 0.008, 0.05, 16


def cosine(peak: float, updates: int) -> Any:
    warm, done = max(1, round(_WARM_UP * updates)), np.arange(updates)
    falling = (1 + np.cos(np.pi * (done - warm) / (updates - warm))) / 2
    return np.float32(peak * np.where(done < warm, (done + 1) / warm, falling))


def best_rate(
    loss: Callable[[float], float], first: float = _FIRST_RATE, strides: Sequence[int] = (2, 1)
) -> float:
    """Searches in steps of 2**stride, until the best rate has a worse one on each side."""
    best = 0
    for stride in strides:
        while abs(best) < _MOST_DOUBLINGS:
            losses = {
                power: loss(first * 2.0**power) for power in (best, best - stride, best + stride)
            }
            lowest = min(losses, key=losses.__getitem__)
            if np.isfinite(losses[best]) and lowest == best:
                break
            best = lowest if np.isfinite(losses[lowest]) else best - stride
    return first * 2.0**best


def adam(harness: Harness) -> dict[str, Any]:
    curve = _runner(harness, keras.optimizers.Adam())
    constant = np.full(harness.job.updates, 0.001, "float32")
    untuned = _summary([curve(constant, seed) for seed in SEEDS])
    return {UNTUNED: untuned, TUNED_ADAM: _tuned(curve, harness.job.updates)}


def soap(harness: Harness) -> dict[str, Any]:
    return {TUNED_SOAP: _tuned(_runner(harness, SOAP()), harness.job.updates)}


def _runner(harness: Harness, optimizer: keras.Optimizer) -> Callable[[Any, int], list[float]]:
    return harness.runner(keras_method(optimizer, harness.model.trainable_variables))


def _tuned(curve: Callable[[Any, int], list[float]], updates: int) -> dict[str, Any]:
    run = functools.cache(lambda peak, seed: curve(cosine(peak, updates), seed))
    rate = best_rate(lambda peak: run(peak, SEEDS[0])[-1])
    return {"rate": rate} | _summary([run(rate, seed) for seed in SEEDS])


def _summary(curves: list[list[float]]) -> dict[str, Any]:
    ends = {"last": [curve[-1] for curve in curves], "best": [min(curve) for curve in curves]}
    return {name: [float(f"{loss:.5g}") for loss in losses] for name, losses in ends.items()}
