"""Measures PreconditionedSGD beside `Adam()` on small, ordinary tasks that are hard for it.

Each figure is the median held-out loss of three seeds, through `fit`.

Usage: KERAS_BACKEND=jax python -m benchmarks.hard_cases
"""

import warnings

import keras
import numpy as np

import tf_fractal
from benchmarks import markdown, methods
from benchmarks.tasks import Runner, Task
from benchmarks.tasks.hard import hard_tasks


def median_loss(runner: Runner, method: str) -> float:
    """Returns the median final loss of the seeds, with the method's callbacks."""
    losses = [runner.run(seed, methods.callbacks(method)).loss for seed in methods.SEEDS]
    return float(np.median(losses))


def row(task: Task) -> list[str]:
    """Returns the task's name, and each method's loss on it."""
    ours = Runner(task, tf_fractal.PreconditionedSGD())
    losses = [median_loss(ours, method) for method in methods.OURS]
    adam = Runner(task, keras.optimizers.Adam())
    losses.append(median_loss(adam, methods.DEFAULT_ADAM))
    return [task.name, *(f"{loss:.2g}" for loss in losses)]


def main() -> None:
    """Prints a row for each task."""
    warnings.simplefilter("ignore")
    markdown.print_table(["Case", *methods.OURS, methods.DEFAULT_ADAM], map(row, hard_tasks()))


if __name__ == "__main__":
    main()
