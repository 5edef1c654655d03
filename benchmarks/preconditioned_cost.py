"""The seconds and memory of PreconditionedSGD beside `Adam()`, tracing and measuring included."""

import dataclasses
import math
import time
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np

import tf_fractal
from benchmarks import common, rivals
from benchmarks.tasks import TASKS, Task

LOOKS, WIDE = 20, 50_000


def run(task: Task, ours: bool, seed: int, *callbacks: Any) -> keras.Model:
    model = task.compiled(tf_fractal.PreconditionedSGD() if ours else keras.optimizers.Adam(), seed)
    task.fit(model, seed, *[tf_fractal.AutoFractal()] * ours, *callbacks)
    return model


def clock(task: Task, ours: bool, seed: int) -> list[float]:
    """Returns the seconds from the start of `fit` to each update's end, and to its own end."""
    keras.backend.clear_session()
    times: list[float] = []

    def note(*_: Any, **__: Any) -> None:
        times.append(time.perf_counter())

    hooks = dict.fromkeys(("on_train_begin", "on_train_batch_end", "on_train_end"), note)
    run(task, ours, seed, keras.callbacks.LambdaCallback(**hooks))
    return [moment - times[0] for moment in times[1:]]


class UntilLoss(keras.callbacks.Callback):
    """Stops at the first of its looks at which the held-out loss is below `goal`."""

    def __init__(self, task: Task, goal: float) -> None:
        super().__init__()
        self._task, self._goal = task, goal
        self.updates, self.is_reached = 0, False

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        self.updates += 1
        if self.updates % math.ceil(self._task.updates / LOOKS) == 0:
            x, y = self._task.data()[1]
            loss = keras.losses.get(self.model.loss)(y, np.squeeze(self.model(x)))
            self.is_reached = self.model.stop_training = float(np.mean(loss)) < self._goal


def peak(name: str, ours: bool) -> float:
    run(dataclasses.replace(TASKS[name], epochs=1), ours, 0)
    return common.peak_megabytes()


def wide_peak() -> float:
    x = np.random.default_rng(0).random((2048, WIDE), "float32")
    model = common.compiled(common.classifier((WIDE,), [64]), tf_fractal.PreconditionedSGD())
    model.fit(
        x, x[:, :10].argmax(1), 128, epochs=2, verbose=0, callbacks=[tf_fractal.AutoFractal()]
    )
    return common.peak_megabytes()


def rows() -> Iterator[list[str]]:
    ratios = []
    clock(next(iter(TASKS.values())), True, 0)  # A process's first `fit` pays for imports.
    for name, task in TASKS.items():
        pairs = [(clock(task, False, seed), clock(task, True, seed)) for seed in rivals.SEEDS]
        adam, ours = (np.median([pair[side] for pair in pairs], axis=0) for side in (0, 1))
        ratios.append(np.median([pair[1][-1] / pair[0][-1] for pair in pairs]))
        run(task, True, 0, until := UntilLoss(task, rivals.loss(name, "Adam()", 0.001, 0)))
        reached = f"{ours[until.updates - 1]:.1f}" if until.is_reached else "not seen"
        peaks = (f"{common.in_new_process(peak, name, side):.0f}" for side in (False, True))
        times = f"{adam[-1]:.1f}", f"{ours[-1]:.1f}", f"{ratios[-1]:.2f}"
        yield [name, str(task.updates), *times, reached, *peaks]
    yield ["**Mean**", "", "", "", f"**{rivals.geometric_mean(ratios):.2f}**", "", "", ""]


if __name__ == "__main__":
    seconds = ["`Adam()`, s", "Ours, s", "Ratio", "To `Adam()`'s loss, s"]
    common.print_table(["Task", "Updates", *seconds, "`Adam()`, MB", "Ours, MB"], rows())
    print(f"\nWith {WIDE:,} columns the peak is {common.in_new_process(wide_peak):.0f} MB.")
