"""Held-out losses of other optimizers on the fixed tasks, through `fit`. Each run is made once.

A tuned rival warms up over 5% of the updates, and then its rate falls as a cosine. Its rate is
the one with the lowest final loss on the first seed.
"""

import functools

import keras
import numpy as np

from benchmarks.rivals.soap import SOAP
from benchmarks.store import remembered
from benchmarks.tasks.fixed.suite import TASKS

SEEDS = range(3)
UNTUNED, ADAM = "Adam()", "tuned Adam"
TUNED = {ADAM: keras.optimizers.Adam, "SOAP": SOAP}
_MOST_RATES = 14
_WARM_UP = 0.05


def _optimizer(rival: str, peak: float, updates: int) -> keras.optimizers.Optimizer:
    if rival == UNTUNED:
        return keras.optimizers.Adam()
    warm = max(1, round(_WARM_UP * updates))
    cosine = keras.optimizers.schedules.CosineDecay
    return TUNED[rival](cosine(0.0, updates - warm, warmup_target=peak, warmup_steps=warm))


def loss(name: str, rival: str, rate: float, seed: int) -> float:
    task = TASKS[name]
    optimizer = functools.partial(_optimizer, rival, rate, task.updates)
    key = f"{name} | {rival} | {rate:.3g} | {seed}"
    return remembered("rivals", key, lambda: task.run(optimizer, seed))


def best_rate(name: str, rival: str) -> float:
    """Widens the grid until its best rate has a worse one on each side."""
    task = TASKS[name]
    if rival == UNTUNED:
        return 0.001
    ratio = 2 if rival == ADAM and not task.is_slow else 3
    powers = [-1, 0]
    while True:
        best = min(powers, key=lambda p: loss(name, rival, task.adam_guess * ratio**p, SEEDS[0]))
        if powers[0] < best < powers[-1]:
            return task.adam_guess * ratio**best
        if len(powers) == _MOST_RATES:
            raise RuntimeError(f"{rival} has no best rate inside its grid on {name}.")
        powers = sorted([*powers, best - 1 if best == powers[0] else best + 1])


def seeds(name: str, rival: str = ADAM) -> range:
    """Returns one seed for a slow run, unless a few held-out images can make most of its loss."""
    is_slow = TASKS[name].is_slow and ("ResNet" not in name or rival != ADAM)
    return SEEDS[:1] if is_slow or rival == "SOAP" else SEEDS


def median_loss(name: str, rival: str) -> float:
    rate = best_rate(name, rival)
    return float(np.median([loss(name, rival, rate, seed) for seed in seeds(name, rival)]))
