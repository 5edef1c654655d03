"""The seconds and the state of PreconditionedSGD beside `Adam()`'s, tracing included.

Usage: python -m benchmarks.preconditioned_cost [task ...]
"""

import dataclasses
import math
import sys
import time
from collections.abc import Iterator

import keras

import tf_fractal
from benchmarks import common, preconditioned, rivals
from benchmarks.tasks import ORIGINAL_TEN, TASKS, Task


def measure(task: Task, is_ours: bool) -> tuple[list[float], float]:
    """Returns the seconds to each epoch's end, and the optimizer's state over the weights."""
    model = task.compiled(tf_fractal.PreconditionedSGD() if is_ours else keras.optimizers.Adam(), 0)
    times = [time.perf_counter()]
    clock = keras.callbacks.LambdaCallback(
        on_epoch_begin=lambda epoch, logs: times.append(time.perf_counter())
    )
    task.fit(model, 0, clock, *[tf_fractal.AutoFractal()] * is_ours)
    ends = [*times[2:], time.perf_counter()]
    parts = model.optimizer.variables, model.trainable_weights
    state, weights = (sum(math.prod(variable.shape) for variable in part) for part in parts)
    return [end - times[0] for end in ends], state / weights


def first_fit_cost() -> float:
    """The update's parts are traced once in a process, by the first model that needs them."""
    task = dataclasses.replace(TASKS["MLP, batch 4096"], epochs=1)
    measure(task, False)
    return measure(task, True)[0][-1] - measure(task, True)[0][-1]


def rows(names: list[str]) -> Iterator[list[str]]:
    ratios = []
    for name in names:
        (adam, _), (ours, state) = (measure(TASKS[name], is_ours) for is_ours in (False, True))
        ratios.append(ours[-1] / adam[-1])
        curve = preconditioned.curve(name, preconditioned.OURS, 0)
        goal = rivals.median_loss(name, rivals.ADAM)
        reached = [seconds for seconds, loss in zip(ours, curve, strict=True) if loss <= goal]
        to_goal = f"{reached[0] / adam[-1]:.2f}" if reached else "never"
        cells = f"{adam[-1]:.1f}", f"{ratios[-1]:.2f}", to_goal, f"{state:.1f}"
        yield [name, str(TASKS[name].updates), *cells]
    yield ["**Geometric mean**", "", "", f"**{rivals.geometric_mean(ratios):.2f}**", "", ""]


if __name__ == "__main__":
    print(f"A process's first `fit` takes {first_fit_cost():.1f} s more.")
    header = [
        "Task",
        "Updates",
        "`Adam()`, s",
        "Ours over that",
        "To tuned Adam's loss",
        "State over weights",
    ]
    common.print_table(header, rows(sys.argv[1:] or list(ORIGINAL_TEN)))
