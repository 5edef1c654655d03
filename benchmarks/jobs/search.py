"""Measures how PreconditionedSGD's loss depends on its settings, on the tasks kept for design.

`ablate` turns off each stage of the update in turn. `tune` searches for better settings by
simultaneous perturbation (SPSA): it moves all of them by random signs, runs that and its opposite,
and steps towards the better. Both run in the harness, which compiles each task once.

Usage: KERAS_BACKEND=jax python -m benchmarks.jobs.search (ablate | tune) [tasks] [rounds]
"""

import argparse
import math
import os
from collections.abc import Iterator

import keras
import numpy as np

from benchmarks import markdown, methods
from benchmarks.jobs import measure
from benchmarks.rivals import tuning
from benchmarks.tasks import harness
from benchmarks.tasks.small import DESIGN_SEEDS, small_task
from tf_fractal.optimizer.clock import TrainingPlan
from tf_fractal.optimizer.settings import Settings

# Each stage has the settings that turn it off.
_ABLATIONS = {
    "1. Clip": {"clip_factor": 1e6},
    "2. Standardize: a unit for each input": {"unit_damping": 1e6},
    "3. Whiten": {"damping": 1e6},
    "4. Size: the gain's warm-up": {"first_gain": 1.0},
    "5. Bound": {"trust_ratio": 1e6},
    "6. Decay": {"weight_decay": 0.0, "repeat_decay": 0.0},
    "7. Rescale": {"rescale_rate": 0.0},
    "8. Average": {"average_steps": 1.0},
}
_NOT_TUNED = {"beta_1", "beta_2"}  # A factor could take them past 1.
_LARGEST_RATIO = 1e3

# The search works on the logarithms of the settings.
_PERTURBATION = 0.35
_SEARCH_RATE = 0.03
_LARGEST_DIFFERENCE = 0.4


class CompiledTask:
    """One task, compiled for our optimizer under any settings."""

    def __init__(self, seed: int) -> None:
        task = small_task(seed)
        compiled = harness.Harness(task)
        adam = compiled.keras_curves(keras.optimizers.Adam())
        curves = tuning.default_adam_curves(adam, task.updates, methods.SEEDS)
        self._adam_loss = np.median([curve[-1] for curve in curves])
        optimizer = harness.preconditioned_sgd(compiled.model.trainable_variables)
        self._curve = compiled.curves(optimizer)
        self._plan = harness.training_plan(task, compiled.model)

    def ratio(self, settings: Settings, has_plan: bool, seed: int = 0) -> float:
        """Returns the final loss over `Adam()`'s, with or without `AutoFractal`'s training plan."""
        plan = self._plan if has_plan else TrainingPlan()
        loss = self._curve((settings, plan), seed)[-1]
        return min(loss / self._adam_loss, _LARGEST_RATIO)


def ablation_rows(tasks: list[CompiledTask]) -> Iterator[list[str]]:
    """Yields, for each stage, the loss without it over the loss of the whole update."""

    def losses(settings: Settings) -> np.ndarray:
        with_plan = [task.ratio(settings, has_plan=True) for task in tasks]
        alone = [task.ratio(settings, has_plan=False) for task in tasks]
        return np.array([with_plan, alone])

    baseline = losses(Settings())
    for name, changes in _ABLATIONS.items():
        ratios = losses(Settings(**changes)) / baseline
        yield [name, *map(markdown.geometric_mean, ratios), f"{ratios.max():.2f}"]


def tuned_settings(tasks: list[CompiledTask], rounds: int) -> Settings:
    """Returns the settings that the search reaches after so many rounds over the tasks."""
    generator = np.random.default_rng(0)
    logs = np.log(Settings())
    is_tuned = [name not in _NOT_TUNED for name in Settings._fields]
    for task in tasks * rounds:
        signs = np.where(is_tuned, generator.choice([-1, 1], len(logs)), 0)
        has_plan = bool(generator.integers(2))
        seed = int(generator.choice(methods.SEEDS))
        costs = []
        for offset in (_PERTURBATION, -_PERTURBATION):
            settings = Settings(*np.exp(logs + offset * signs).tolist())
            costs.append(_cost(task.ratio(settings, has_plan, seed)))
        difference = np.clip(costs[0] - costs[1], -_LARGEST_DIFFERENCE, _LARGEST_DIFFERENCE)
        logs -= _SEARCH_RATE * difference * signs
    return Settings(*(float(f"{value:.2g}") for value in np.exp(logs)))


def _cost(ratio: float) -> float:
    """Returns the log ratio. Being behind `Adam()` counts three times, so bad cases decide."""
    return math.log(ratio) + 2 * np.clip(math.log(ratio), 0, 0.5)


def main() -> None:
    """Runs the action that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", nargs="?", default="ablate", choices=["ablate", "tune"])
    parser.add_argument("tasks", nargs="?", type=int, default=40)
    parser.add_argument("rounds", nargs="?", type=int, default=20)
    options = parser.parse_args()
    os.environ.setdefault("XLA_FLAGS", measure.QUICK_COMPILING)
    tasks = [CompiledTask(seed) for seed in DESIGN_SEEDS[: options.tasks]]
    if options.action == "tune":
        print(tuned_settings(tasks, options.rounds))
    else:
        header = ["Stage taken away", "With the run's length", "Alone", "Worst run"]
        markdown.print_table(header, ablation_rows(tasks))


if __name__ == "__main__":
    main()
