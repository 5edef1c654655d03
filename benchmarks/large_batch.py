"""`suggest_schedule` against the best constant rate and tuned Nesterov momentum.

Usage: KERAS_BACKEND=jax python -m benchmarks.large_batch [FIRST_SEED COUNT]
"""

import math
import sys
from typing import Any

import keras
import numpy as np

import tf_fractal
from benchmarks import common
from benchmarks.store import remembered
from benchmarks.tasks.large_batch import Task, task
from tf_fractal.evaluation import stateless

FIRST_SEED = 2000  # Lower seeds have been used in the design.
COUNT = 30
MOMENTA = (0.9, 0.97)
RUINED = 0.7  # of the first loss


class Runner:
    """Trains a task through `fit`, again and again from the same weights."""

    def __init__(self, chosen: Task, optimizer: keras.Optimizer, seed: int = 0) -> None:
        self.task = chosen
        self.model = chosen.compiled(optimizer, seed)
        self.model.optimizer.build(self.model.trainable_weights)
        self._variables = self.model.variables + self.model.optimizer.variables
        self._first = [variable.numpy() for variable in self._variables]
        self._batches = _Batches(chosen)

    def loss(self) -> float:
        """Returns the loss on the whole training set, with its own batch statistics."""
        with stateless.scope(self.model, ((v, v.value) for v in self.model.weights)):
            outputs = self.model(self.task.x, training="Batch" in self.task.name)
            loss = float(self.model.compute_loss(self.task.x, self.task.y, outputs))
        return loss if math.isfinite(loss) else math.inf

    def final_loss(self, rate: float | None = None) -> float:
        for variable, value in zip(self._variables, self._first, strict=True):
            variable.assign(value)
        if rate is not None:
            self.model.optimizer.learning_rate = rate
        self.model.fit(self._batches, shuffle=False, verbose=0)
        return self.loss()


class _Batches(keras.utils.PyDataset):
    """The whole run as one epoch. The examples are shuffled for each pass, alike in every run."""

    def __init__(self, chosen: Task) -> None:
        super().__init__()
        generator = np.random.default_rng(1)
        passes = math.ceil(chosen.updates * chosen.batch_size / len(chosen.x))
        order = np.concatenate([generator.permutation(len(chosen.x)) for _ in range(passes)])
        self._rows = order.reshape(-1, chosen.batch_size)
        self._task = chosen

    def __len__(self) -> int:
        return self._task.updates

    def __getitem__(self, index: int) -> tuple[Any, Any]:
        return self._task.x[self._rows[index]], self._task.y[self._rows[index]]


def tuned_loss(chosen: Task, momentum: float) -> float:
    """Doubles the rate from a small one until two in a row are worse, then tries half steps."""
    runner = Runner(chosen, keras.optimizers.SGD(momentum=momentum, nesterov=momentum > 0))
    curvature = tf_fractal.estimate_curvature(runner.model, chosen.x, chosen.y, tolerance=0.05)
    rates = 2.0 ** np.arange(-3 if momentum else -2, 12) / curvature.largest
    losses: dict[float, float] = {}
    for index, rate in enumerate(rates):
        losses[rate] = runner.final_loss(rate)
        if index >= 2 and np.argmin(list(losses.values())) <= index - 2:
            break
    best = min(losses, key=losses.__getitem__)
    while best == min(losses) and len(losses) < 16:
        losses[best / 2] = runner.final_loss(best / 2)
        best = min(losses, key=losses.__getitem__)
    return min(losses[best], *(runner.final_loss(best * 2**half) for half in (-0.5, 0.5)))


def rivals(chosen: Task) -> dict[str, float]:
    return {
        "constant": tuned_loss(chosen, 0.0),
        "nesterov": min(tuned_loss(chosen, momentum) for momentum in MOMENTA),
    }


def ours(chosen: Task) -> dict[str, float]:
    options = {"total_steps": chosen.updates, "batch_size": chosen.batch_size}
    schedule = tf_fractal.suggest_schedule(chosen.compiled("sgd"), chosen.x, chosen.y, **options)
    runner = Runner(chosen, keras.optimizers.SGD(schedule))
    return {
        "first": runner.loss(),
        "suggested": runner.final_loss(),
        "other_weights": Runner(chosen, keras.optimizers.SGD(schedule), seed=1).final_loss(),
        "cost": schedule.trial_cost / chosen.updates,
    }


def measure(number: int) -> dict[str, Any]:
    chosen = task(number)
    result: dict[str, Any] = {
        "name": chosen.name,
        "is_noisy": chosen.batch_size < len(chosen.x) or "dropout" in chosen.name,
        **remembered("large_batch_suggested", chosen.name, lambda: ours(chosen)),
        **remembered("large_batch_rivals", chosen.name, lambda: rivals(chosen)),
    }
    keras.backend.clear_session()
    # Below this, float32 cannot tell two losses apart.
    floor = 1e-7 * result["first"]
    for name in ("suggested", "nesterov"):
        result[f"{name}_ratio"] = max(result[name], floor) / max(result["constant"], floor)
    return result


def summary(name: str, results: list[dict[str, Any]]) -> list[Any]:
    def column(key: str) -> np.ndarray:
        return np.array([result[key] for result in results])

    ratios = column("suggested_ratio")
    return [
        name,
        len(results),
        int(np.sum(column("suggested") > RUINED * column("first"))),
        f"{np.exp(np.log(ratios).mean()):.2g}",
        f"{np.median(ratios):.2g}",
        f"{ratios.mean():.2g}",
        f"{ratios.max():.2g}",
        f"{np.exp(np.log(column('nesterov_ratio')).mean()):.2g}",
        f"{np.median(column('cost')):.2g} ({column('cost').max():.2g})",
        int(np.sum(column("other_weights") > RUINED * column("first"))),
    ]


def main(first_seed: int = FIRST_SEED, count: int = COUNT) -> None:
    results = []

    def row(number: int) -> list[str]:
        results.append(result := measure(number))
        keys = ("first", "constant", "suggested_ratio", "nesterov_ratio", "cost", "other_weights")
        return [result["name"], *(f"{result[key]:.2g}" for key in keys)]

    header = ["First loss", "Best constant", "Suggested, over it", "Nesterov, over it", "Cost"]
    rows = map(row, range(first_seed, first_seed + count))
    common.print_table(["Task", *header, "From other weights"], rows)
    groups = {
        "Full batch": [result for result in results if not result["is_noisy"]],
        "Smaller batch, or dropout": [result for result in results if result["is_noisy"]],
        "All": results,
    }
    header = ["Tasks", "Count", "Diverged", "Geometric mean", "Median", "Mean", "Worst"]
    header += ["Nesterov's geometric mean", "Cost in runs (most)", "Diverged from other weights"]
    common.print_table(header, (summary(name, group) for name, group in groups.items() if group))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
