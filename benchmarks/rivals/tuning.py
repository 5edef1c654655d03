"""Finds a rival's best learning rate.

Unless it is plain SGD, a tuned rival warms up over 5% of the updates, and then its rate falls as a
cosine. Its peak rate is the one with the lowest final loss on the first seed. Each family of tasks
has its own search, on whose exact rates the stored results depend.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np

LossFunction = Callable[[float], float]  # Maps a learning rate to a final loss.
CurveFunction = Callable[[Any, int], list[float]]  # Maps settings and a seed to a learning curve.

DEFAULT_ADAM_RATE = 0.001
_FIRST_RATE = 0.008
_WARMUP_SHARE = 0.05
_MOST_DOUBLINGS = 16
_LARGEST_GRID = 14
_LONGEST_SWEEP = 16


def cosine_schedule(peak: float, updates: int) -> keras.optimizers.schedules.CosineDecay:
    """Returns a tuned rival's schedule, for a run through `fit`."""
    warmup = _warmup_steps(updates)
    return keras.optimizers.schedules.CosineDecay(
        0.0, updates - warmup, warmup_target=peak, warmup_steps=warmup
    )


def cosine_rates(peak: float, updates: int) -> Any:
    """Returns a tuned rival's rate at each update, for a run in the harness."""
    warmup = _warmup_steps(updates)
    steps = np.arange(updates)
    rising = (steps + 1) / warmup
    falling = (1 + np.cos(np.pi * (steps - warmup) / (updates - warmup))) / 2
    return np.float32(peak * np.where(steps < warmup, rising, falling))


def _warmup_steps(updates: int) -> int:
    return max(1, round(_WARMUP_SHARE * updates))


def default_adam_curves(
    adam_curve: CurveFunction, updates: int, seeds: Sequence[int]
) -> list[list[float]]:
    """Returns the learning curve of each seed at Adam's default, constant rate."""
    rates = np.full(updates, DEFAULT_ADAM_RATE, "float32")
    return [adam_curve(rates, seed) for seed in seeds]


def tuned_curves(
    curve: CurveFunction, updates: int, seeds: Sequence[int], **search: Any
) -> tuple[float, list[list[float]]]:
    """Returns the best peak rate on the first seed, and the learning curve of each seed at it.

    Args:
        curve: Maps the rate of each update, and a seed, to the rival's learning curve.
        updates: The length of a run.
        seeds: The seeds to run.
        **search: Arguments for `best_rate`.
    """

    @functools.cache
    def run(peak: float, seed: int) -> list[float]:
        return curve(cosine_rates(peak, updates), seed)

    best = best_rate(lambda peak: run(peak, seeds[0])[-1], **search)
    return best, [run(best, seed) for seed in seeds]


def best_rate(
    loss: LossFunction, first_rate: float = _FIRST_RATE, strides: Sequence[int] = (2, 1)
) -> float:
    """Returns a rate that has a worse one on each side, found by factors of 2**stride.

    Where all three rates diverge, the search moves down.
    """
    best = 0
    for stride in strides:
        while abs(best) < _MOST_DOUBLINGS:
            powers = (best, best - stride, best + stride)
            losses = {power: loss(first_rate * 2.0**power) for power in powers}
            lowest = min(losses, key=losses.__getitem__)
            if not np.isfinite(losses[lowest]):
                best -= stride
            elif lowest == best:
                break
            else:
                best = lowest
    return first_rate * 2.0**best


def best_rate_on_grid(loss: LossFunction, first_rate: float, ratio: int) -> float:
    """Returns the best rate on a geometric grid, which is widened until that rate is inside it.

    Raises:
        RuntimeError: If the best rate is still at an end of the largest grid.
    """
    powers = [-1, 0]
    while len(powers) <= _LARGEST_GRID:
        best = min(powers, key=lambda power: loss(first_rate * ratio**power))
        if best == powers[0]:
            powers.insert(0, best - 1)
        elif best == powers[-1]:
            powers.append(best + 1)
        else:
            return first_rate * ratio**best
    raise RuntimeError(f"No best rate lies inside a grid of {_LARGEST_GRID} around {first_rate}.")


def lowest_loss(loss: LossFunction, doubling_rates: Sequence[float]) -> float:
    """Returns the lowest loss of a sweep over rates, each twice the last.

    The sweep stops when two rates in a row are worse than an earlier one. It goes on downwards if
    the lowest rate is the best, and ends with the rates a factor of √2 to each side of the best.
    """
    losses: dict[float, float] = {}
    for index, rate in enumerate(doubling_rates):
        losses[rate] = loss(rate)
        if np.argmin(list(losses.values())) <= index - 2:
            break
    best = min(losses, key=losses.__getitem__)
    while best == min(losses) and len(losses) < _LONGEST_SWEEP:
        losses[best / 2] = loss(best / 2)
        best = min(losses, key=losses.__getitem__)
    return min(losses[best], loss(best * 2**-0.5), loss(best * 2**0.5))
