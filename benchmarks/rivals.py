"""Held-out losses of other optimizers, tuned on each task. Each run is made once.

Usage: python -m benchmarks.rivals [rival ...]

A tuned rival warms up over 5% of the updates, and then its rate falls as a cosine. Its setting is
the one with the lowest final loss on the first seed.
"""

import functools
import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from benchmarks.soap import SOAP
from benchmarks.store import remembered
from benchmarks.tasks import TASKS

SEEDS = range(3)
UNTUNED, ADAM, ADAMW = "Adam()", "tuned Adam", "tuned AdamW"
TUNED: dict[str, Callable[..., keras.optimizers.Optimizer]] = {
    ADAM: keras.optimizers.Adam,
    ADAMW: keras.optimizers.AdamW,
    "Muon": keras.optimizers.Muon,
    "SOAP": SOAP,
}
_MOST_RATES = 14
_WARM_UP = 0.05
# AdamW's decays are those that alone would shrink the weights by e to these powers over the run.
_SHRINKAGES = (0.1, 1.0)


class Setting(NamedTuple):
    rate: float
    decay: float = 0.0


def _optimizer(rival: str, peak: Any, decay: float, updates: int) -> keras.optimizers.Optimizer:
    if rival == UNTUNED:
        return keras.optimizers.Adam()
    warm = max(1, round(_WARM_UP * updates))
    schedule = keras.optimizers.schedules.CosineDecay(
        0.0, updates - warm, warmup_target=peak, warmup_steps=warm
    )
    if rival != ADAMW:
        return TUNED[rival](schedule)
    optimizer = TUNED[rival](schedule, weight_decay=decay)
    optimizer.exclude_from_weight_decay(var_names=["bias", "beta", "gamma"])
    return optimizer


@functools.lru_cache(maxsize=1)
def _runner(name: str, rival: str, decay: float) -> Callable[[float, int], list[float]]:
    """Runs every rate and seed in one model, since tracing can take as long as a run."""
    keras.backend.clear_session()
    task, peak = TASKS[name], tf.Variable(0.0)
    model = task.compiled(_optimizer(rival, peak, decay, task.updates), SEEDS[0])
    model.steps_per_execution = 1 if task.is_slow else 1000  # The same updates, with less Python.
    model.optimizer.build(model.trainable_variables)
    at_start = [variable.numpy() for variable in model.optimizer.variables]

    def run(rate: float, seed: int) -> list[float]:
        fresh = task.compiled(keras.optimizers.SGD(), seed)
        variables = [
            *model.variables,
            *model.optimizer.variables,
        ]  # Dropout's seeds are among them.
        for variable, value in zip(variables, [*fresh.variables, *at_start], strict=True):
            variable.assign(value)
        peak.assign(rate)
        return [float(f"{loss:.6g}") for loss in task.curve(model, seed)]

    return run


def _key(name: str, rival: str, setting: Setting, seed: int) -> str:
    decay = f", decay {setting.decay:.3g}" if setting.decay else ""
    return f"{name} | {rival} | {setting.rate:.3g}{decay} | {seed}"


def curve(name: str, rival: str, setting: Setting, seed: int) -> list[float]:
    """The held-out loss after each epoch."""
    key = _key(name, rival, setting, seed)
    return remembered(
        "rivals_curves", key, lambda: _runner(name, rival, setting.decay)(setting.rate, seed)
    )


def loss(name: str, rival: str, rate: float, seed: int, decay: float = 0.0) -> float:
    """The final held-out loss, which is stored for some runs whose curves are not."""
    run = name, rival, Setting(rate, decay), seed
    return remembered("rivals", _key(*run), lambda: curve(*run)[-1])


def best_rate(name: str, rival: str) -> float:
    """Widens the grid until its best rate has a worse one on each side."""
    task = TASKS[name]
    ratio = 2 if rival == ADAM and not task.is_slow else 3
    powers = [-1, 0]
    while True:
        best = min(powers, key=lambda p: loss(name, rival, task.adam_guess * ratio**p, SEEDS[0]))
        if powers[0] < best < powers[-1]:
            return task.adam_guess * ratio**best
        if len(powers) == _MOST_RATES:
            raise RuntimeError(f"{rival} has no best rate inside its grid on {name}.")
        powers = sorted([*powers, best - 1 if best == powers[0] else best + 1])


def best_setting(name: str, rival: str) -> Setting:
    if rival != ADAMW:
        return Setting(0.001 if rival == UNTUNED else best_rate(name, rival))
    task, rate = TASKS[name], best_rate(name, ADAM)
    shrinkages = _SHRINKAGES[:1] if task.is_slow else _SHRINKAGES
    settings = (Setting(rate, 2 * shrinkage / (rate * task.updates)) for shrinkage in shrinkages)
    return min(settings, key=lambda setting: loss(name, rival, rate, SEEDS[0], setting.decay))


def seeds(name: str) -> range:
    return SEEDS[:1] if TASKS[name].is_slow else SEEDS


def median_loss(name: str, rival: str) -> float:
    rate, decay = best_setting(name, rival)
    return float(np.median([loss(name, rival, rate, seed, decay) for seed in seeds(name)]))


def median_best_epoch(name: str, rival: str) -> float:
    """The loss that early stopping would leave, in the runs of `median_loss`."""
    setting = best_setting(name, rival)
    return float(np.median([min(curve(name, rival, setting, seed)) for seed in seeds(name)]))


def geometric_mean(values: Any) -> float:
    return math.exp(np.mean(np.log(list(values))))


if __name__ == "__main__":
    for chosen in sys.argv[1:] or [UNTUNED, *TUNED]:
        for task_name in TASKS:
            print(chosen, task_name, median_loss(task_name, chosen), sep=" | ", flush=True)
