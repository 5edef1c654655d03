"""Measures `suggest_schedule` against the best constant rate and tuned Nesterov momentum.

Each figure is a final training loss on a randomly sampled task with a full or large batch. Stored
results are reused.

Usage: KERAS_BACKEND=jax python -m benchmarks.large_batch [FIRST_SEED COUNT]
"""

import argparse
import dataclasses
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np

import tf_fractal
from benchmarks import markdown, store
from benchmarks.rivals import tuning
from benchmarks.tasks import Runner, Task
from benchmarks.tasks.large_batch import PUBLISHED_SEEDS, large_batch_task

_MOMENTA = (0.9, 0.97)
_DIVERGED_ABOVE = 0.7  # times the first loss
_RESOLUTION = 1e-7  # Below this share of the first loss, float32 cannot tell two losses apart.


@dataclasses.dataclass(frozen=True)
class Result:
    """Holds the figures of one task. All but the first two fields are keys of stored results.

    Attributes:
        name: The task's name.
        is_noisy: Whether the gradients are noisy, from a partial batch or from dropout.
        first: The loss before training.
        suggested: The final loss under the suggested schedule.
        other_weights: The final loss under the same schedule, from another seed's weights.
        cost: The work of `suggest_schedule`, in training runs.
        constant: The final loss at the best constant rate.
        nesterov: The final loss of tuned Nesterov momentum.
    """

    name: str
    is_noisy: bool
    first: float
    suggested: float
    other_weights: float
    cost: float
    constant: float
    nesterov: float

    def over_constant(self, loss: float) -> float:
        """Returns a loss over that of the best constant rate."""
        smallest = _RESOLUTION * self.first
        return max(loss, smallest) / max(self.constant, smallest)


def tuned_loss(task: Task, momentum: float) -> float:
    """Returns the final loss of SGD at its best rate, with Nesterov's momentum unless that is 0."""
    runner = Runner(task, keras.optimizers.SGD(momentum=momentum, nesterov=momentum > 0))
    curvature = tf_fractal.estimate_curvature(runner.model, *task.train, tolerance=0.05)
    lowest_power = -3 if momentum else -2
    rates = 2.0 ** np.arange(lowest_power, 12) / curvature.largest
    return tuning.lowest_loss(lambda rate: runner.run(learning_rate=rate).loss, list(rates))


def measure_rivals(task: Task) -> dict[str, float]:
    """Returns the rivals' fields of a `Result`."""
    return {
        "constant": tuned_loss(task, momentum=0.0),
        "nesterov": min(tuned_loss(task, momentum) for momentum in _MOMENTA),
    }


def measure_ours(task: Task) -> dict[str, float]:
    """Returns the suggested schedule's fields of a `Result`."""
    schedule = tf_fractal.suggest_schedule(
        task.compiled("sgd"), *task.train, total_steps=task.updates, batch_size=task.batch_size
    )
    runner = Runner(task, keras.optimizers.SGD(schedule))
    return {
        "first": runner.loss(),
        "suggested": runner.run(seed=0).loss,
        "other_weights": runner.run(seed=1).loss,
        "cost": schedule.trial_cost / task.updates,
    }


def _result(seed: int) -> Result:
    task = large_batch_task(seed)
    ours = store.load_or_measure("large_batch_suggested", task.name, lambda: measure_ours(task))
    rivals = store.load_or_measure("large_batch_rivals", task.name, lambda: measure_rivals(task))
    keras.backend.clear_session()
    is_noisy = task.steps_per_epoch > 1 or "dropout" in task.name
    return Result(task.name, is_noisy, **ours, **rivals)


def print_tasks(seeds: range) -> list[Result]:
    """Prints a row for each task as soon as it is measured, and returns the results."""
    results = []

    def rows() -> Iterator[list[str]]:
        for result in map(_result, seeds):
            results.append(result)
            figures = [
                result.first,
                result.constant,
                result.over_constant(result.suggested),
                result.over_constant(result.nesterov),
                result.cost,
                result.other_weights,
            ]
            yield [result.name, *(f"{figure:.2g}" for figure in figures)]

    header = ["Task", "First loss", "Best constant", "Suggested, over it", "Nesterov, over it"]
    header += ["Cost", "From other weights"]
    markdown.print_table(header, rows())
    return results


def print_summary(results: list[Result]) -> None:
    """Prints our losses over the best constant rate's, with and without noise in the gradients."""
    groups = {
        "Full batch": [result for result in results if not result.is_noisy],
        "Smaller batch, or dropout": [result for result in results if result.is_noisy],
        "All": results,
    }
    header = ["Tasks", "Count", "Diverged", "Geometric mean", "Median", "Mean", "Worst"]
    header += ["Nesterov's geometric mean", "Cost in runs (most)", "Diverged from other weights"]
    rows = [_summary_row(name, group) for name, group in groups.items() if group]
    markdown.print_table(header, rows)


def _summary_row(name: str, results: list[Result]) -> list[Any]:
    ours = np.array([result.over_constant(result.suggested) for result in results])
    nesterov = np.array([result.over_constant(result.nesterov) for result in results])
    costs = np.array([result.cost for result in results])
    return [
        name,
        len(results),
        sum(result.suggested > _DIVERGED_ABOVE * result.first for result in results),
        f"{np.exp(np.log(ours).mean()):.2g}",
        f"{np.median(ours):.2g}",
        f"{ours.mean():.2g}",
        f"{ours.max():.2g}",
        f"{np.exp(np.log(nesterov).mean()):.2g}",
        f"{np.median(costs):.2g} ({costs.max():.2g})",
        sum(result.other_weights > _DIVERGED_ABOVE * result.first for result in results),
    ]


def main() -> None:
    """Prints the tables for the range of seeds on the command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first_seed", nargs="?", type=int, default=PUBLISHED_SEEDS.start)
    parser.add_argument("count", nargs="?", type=int, default=len(PUBLISHED_SEEDS))
    options = parser.parse_args()
    results = print_tasks(range(options.first_seed, options.first_seed + options.count))
    print_summary(results)


if __name__ == "__main__":
    main()
