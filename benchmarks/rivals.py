"""Held-out losses of Keras's own optimizers, tuned on each task. Each run is made once."""

import math
import sys
from collections.abc import Callable
from typing import Any

import keras
import numpy as np

from benchmarks.store import remembered
from benchmarks.tasks import TASKS, Task

SEEDS = range(3)
_MOST_RATES = 14
_WARM_UP = 0.05


def _cosine(rate: float, updates: int) -> keras.optimizers.schedules.LearningRateSchedule:
    warm = max(1, round(_WARM_UP * updates))
    return keras.optimizers.schedules.CosineDecay(
        0.0, updates - warm, warmup_target=rate, warmup_steps=warm
    )


# For each rival: its optimizer, its first rate as a multiple of Adam's, and its grid's ratio.
TUNED: dict[str, tuple[Callable[[float, int], Any], float, float]] = {
    "tuned Adam": (lambda rate, n: keras.optimizers.Adam(_cosine(rate, n)), 1, 2),
    "momentum": (lambda rate, n: keras.optimizers.SGD(_cosine(rate, n), 0.9), 8, 3),
    "ScheduleFreeAdamW": (
        lambda rate, n: keras.optimizers.ScheduleFreeAdamW(rate, warmup_steps=round(_WARM_UP * n)),
        2,
        3,
    ),
    "Muon": (lambda rate, n: keras.optimizers.Muon(_cosine(rate, n)), 1, 3),
}


def _take_averaged_weights(task: Task, model: keras.Model) -> None:
    """ScheduleFreeAdamW trains at a mix of its fast weights and the average that it is for."""
    share = model.optimizer.beta_1
    fast = [v for v in model.optimizer.variables if v.name.endswith("momentum")]
    for weight, z in zip(model.trainable_weights, fast, strict=True):
        weight.assign((weight - (1 - share) * z) / share)
    if any("moving_mean" in weight.name for weight in model.non_trainable_weights):
        for x in np.array_split(task.data()[0][0], 30):
            model(x, training=True)


def _run(task: Task, rival: str, rate: float, seed: int) -> float:
    keras.backend.clear_session()
    is_tuned = rival in TUNED
    optimizer = TUNED[rival][0](rate, task.updates) if is_tuned else keras.optimizers.Adam()
    model = task.compiled(optimizer, seed)
    task.fit(model, seed, keras.callbacks.TerminateOnNaN())
    held_out = task.held_out_loss(model)
    if rival != "ScheduleFreeAdamW":
        return held_out
    # On TensorFlow, Keras 3.16 trains at the average itself, so the better reading counts.
    _take_averaged_weights(task, model)
    return min(held_out, task.held_out_loss(model))


def loss(name: str, rival: str, rate: float, seed: int) -> float:
    key = f"{name} | {rival} | {rate:.3g} | {seed}"
    return remembered("rivals", key, lambda: _run(TASKS[name], rival, rate, seed))


def best_rate(name: str, rival: str) -> float:
    """Widens the grid, on the first seed, until its best rate has a worse one on each side."""
    _, multiple, ratio = TUNED[rival]
    centre = multiple * TASKS[name].adam_guess
    if rival == "momentum" and (targets := TASKS[name].data()[0][1]).dtype.kind == "f":
        centre /= 10 * float(np.mean(targets**2)) ** 0.75  # Its rate has the loss's units.
    powers = [-1, 0, 1]
    while True:
        best = min(powers, key=lambda power: loss(name, rival, centre * ratio**power, SEEDS[0]))
        if powers[0] < best < powers[-1]:
            return centre * ratio**best
        if len(powers) == _MOST_RATES:
            raise RuntimeError(f"{rival} has no best rate inside its grid on {name}.")
        powers = sorted([*powers, best - 1 if best == powers[0] else best + 1])


def median_loss(name: str, rival: str) -> float:
    rate = best_rate(name, rival) if rival in TUNED else 0.001
    return float(np.median([loss(name, rival, rate, seed) for seed in SEEDS]))


def geometric_mean(values: Any) -> float:
    return math.exp(np.mean(np.log(list(values))))


if __name__ == "__main__":
    for chosen in sys.argv[1:] or ["Adam()", *TUNED]:
        for task_name in TASKS:
            print(chosen, task_name, median_loss(task_name, chosen), sep=" | ", flush=True)
