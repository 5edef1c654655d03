"""Varies the optimizer's settings on design jobs, in the harness. Each job is compiled once.

Usage: KERAS_BACKEND=jax python -m benchmarks.jobs.search (ablate | tune) [jobs] [rounds]

`tune` moves all settings at once by random signs, runs that and its opposite, and steps towards
the better. A loss to `Adam()` counts three times, so that the worst jobs decide.
"""

import math
import os
import sys
from collections.abc import Callable, Iterator

import keras
import numpy as np

from benchmarks import common
from benchmarks.jobs import DESIGN, job, measure, report, rivals
from benchmarks.tasks import harness
from tf_fractal.optimizer.clock import TrainingPlan
from tf_fractal.optimizer.settings import Settings

ABLATIONS = {
    "1. Clip": {"clip_factor": 1e6},
    "2. Standardize: a unit for each input": {"unit_damping": 1e6},
    "3. Whiten": {"damping": 1e6},
    "4. Size: the gain's warm-up": {"first_gain": 1.0},
    "5. Bound": {"trust_ratio": 1e6},
    "6. Decay": {"weight_decay": 0.0, "repeat_decay": 0.0},
    "7. Rescale": {"rescale_rate": 0.0},
    "8. Average": {"average_steps": 1.0},
}
FIXED = {"beta_1", "beta_2"}  # A factor could take them past 1.
_SPREAD, _SPEED, _LARGEST_DIFFERENCE = 0.35, 0.03, 0.4

Run = Callable[[Settings, bool, int], float]


def runner(number: int) -> Run:
    """Returns a function from settings, a plan or none, and a seed, to the loss over `Adam()`'s."""
    compiled = harness.Harness(drawn := job(number))
    variables, rates = compiled.model.trainable_variables, np.full(drawn.updates, 0.001, "float32")
    adam = compiled.runner(harness.keras_method(keras.optimizers.Adam(), variables))
    usual = np.median([adam(rates, seed)[-1] for seed in rivals.SEEDS])
    ours = compiled.runner(harness.our_method(variables))

    def run(settings: Settings, is_planned: bool, seed: int) -> float:
        plan = harness.training_plan(drawn, compiled.model) if is_planned else TrainingPlan()
        return min(ours((settings, plan), seed)[-1] / usual, 1e3)

    return run


def ablation_rows(runs: list[Run]) -> Iterator[list[str]]:
    def losses(changes: dict[str, float]) -> np.ndarray:
        return np.array([[run(Settings(**changes), x, 0) for run in runs] for x in (True, False)])

    whole = losses({})
    for name, changes in ABLATIONS.items():
        ratios = losses(changes) / whole
        yield [name, *map(report.mean_ratio, ratios), f"{ratios.max():.2f}"]


def tuned(runs: list[Run], rounds: int) -> Settings:
    def score(ratio: float) -> float:
        return math.log(ratio) + 2 * np.clip(math.log(ratio), 0, 0.5)

    generator, logs = np.random.default_rng(0), np.log(Settings())
    is_free = np.array([name not in FIXED for name in Settings._fields])
    for run in runs * rounds:
        signs = is_free * generator.choice([-1, 1], len(logs))
        how = bool(generator.integers(2)), int(generator.choice(rivals.SEEDS))
        up, down = (
            score(run(Settings(*np.exp(logs + way * signs).tolist()), *how))
            for way in (_SPREAD, -_SPREAD)
        )
        logs -= _SPEED * np.clip(up - down, -_LARGEST_DIFFERENCE, _LARGEST_DIFFERENCE) * signs
    return Settings(*(float(f"{value:.2g}") for value in np.exp(logs)))


if __name__ == "__main__":
    os.environ.setdefault("XLA_FLAGS", measure.QUICK_COMPILING)
    action, *numbers = sys.argv[1:] or ["ablate"]
    count, rounds = (*map(int, numbers), *(40, 20)[len(numbers) :])
    runs = list(map(runner, DESIGN[:count]))
    if action == "tune":
        print(tuned(runs, rounds))
    else:
        header = ["Stage taken away", "With the run's length", "Alone", "Worst run"]
        common.print_table(header, ablation_rows(runs))
