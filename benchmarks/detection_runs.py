"""Real training runs for the detection benchmark, recorded to their end."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import keras
import numpy as np

import tf_fractal
from benchmarks import common
from tf_fractal.fit.callback import ListeningCallback
from tf_fractal.fit.records import Step
from tf_fractal.monitor.baseline import Windows
from tf_fractal.monitor.inspector import Inspector

UPDATES = 320


@dataclasses.dataclass(frozen=True)
class Run:
    task: str
    batch_size: int
    method: str
    rate: float
    seed: int

    @property
    def name(self) -> str:
        return f"{self.task}, batch {self.batch_size}, {self.method} {self.rate:g}"

    def schedule(self) -> tf_fractal.FractalSchedule | None:
        options = SCHEDULES.get(self.method)
        return None if options is None else tf_fractal.FractalSchedule(self.rate, **options)


SCHEDULES: dict[str, dict[str, Any]] = {
    "forward": {},
    "reversed": {"min_curvature": 0.001, "cycle_length": 32, "reverse": True},
    "doubling": {"cycle_length": 4, "max_cycle_length": 32, "warmup_steps": 8},
}


def _digit_values() -> common.Data:
    x, y = common.digits()
    return x, y.astype("float32")[:, None]


def _regression() -> keras.Model:
    return keras.Sequential([keras.Input((64,)), keras.layers.Dense(1)])


def _cnn() -> keras.Model:
    convolutions = [keras.layers.Conv2D(width, 3, 2, activation="relu") for width in (8, 16)]
    head = [keras.layers.Flatten(), keras.layers.Dense(10)]
    return keras.Sequential([keras.Input((32, 32, 3)), *convolutions, *head])


# Each task has its data, its model, its batch sizes and a constant rate that trains it well.
TASKS: dict[str, tuple[Callable[[], common.Data], Callable[[], Any], tuple[int, int], float]] = {
    "MNIST logistic": (
        lambda: common.mnist(4000),
        lambda: common.classifier((784,), l2=5e-4),
        (32, 4000),
        0.4,
    ),
    "MNIST ReLU": (
        lambda: common.mnist(8000),
        lambda: common.classifier((784,), [64]),
        (32, 1000),
        0.3,
    ),
    "CIFAR-10 CNN": (lambda: common.cifar(4000), _cnn, (16, 128), 0.05),
    "digits ReLU": (common.digits, lambda: common.classifier((64,), [32, 32]), (8, 1797), 0.2),
    "digits regression": (_digit_values, _regression, (16, 1797), 0.04),
}


def all_runs() -> Iterator[Run]:
    """Rates from safe to hopeless. Each setting runs twice, at different rates and seeds."""
    generator = np.random.default_rng(0)
    for task, (_, _, batch_sizes, rate) in TASKS.items():
        settings = itertools.product(batch_sizes, ["constant", "adam", *SCHEDULES])
        for batch_size, method in settings:
            base = {"constant": rate, "adam": 0.01}.get(method, rate / 2)
            for (low, high), _ in itertools.product([(-1, 0.5), (0.5, 2.2)], range(2)):
                drawn = float(f"{base * 10 ** generator.uniform(low, high):.2g}")
                yield Run(task, batch_size, method, drawn, int(generator.integers(2**30)))


class Recorder(ListeningCallback):
    """Notes all that the monitor's detectors could ask for: each loss, and each window's vitals."""

    def __init__(self, schedule: tf_fractal.FractalSchedule | None) -> None:
        super().__init__()
        self.losses: list[float] = []
        self.vitals: dict[str, Any] = {}
        self._schedule, self._windows = schedule, Windows()

    def on_train_begin(self, logs: dict[str, Any] | None = None) -> None:
        super().on_train_begin(logs)
        self._inspector = Inspector(self.model)

    def after_step(self, step: Step) -> None:
        self.losses.append(step.loss)
        if not math.isfinite(step.loss):
            return
        self._inspector.see(step, calm=True)
        place = None if self._schedule is None else self._schedule.place(step.counter)
        if self._windows.add(step.loss, place) is not None:
            found = self._inspector.vitals()
            self.vitals[str(step.counter)] = found and dataclasses.asdict(found)


def record(run: Run) -> dict[str, Any]:
    """Trains to the end, whatever happens; also notes where `TerminateOnNaN` would stop."""
    load, build, _, _ = TASKS[run.task]
    keras.backend.clear_session()
    keras.utils.set_random_seed(run.seed)
    data, model = load(), build()
    kind = keras.optimizers.Adam if run.method == "adam" else keras.optimizers.SGD
    optimizer = kind(run.schedule() or run.rate)
    if build is _regression:
        model.compile(optimizer, "mse")
    else:
        common.compiled(model, optimizer)
    first = common.whole_loss(model, data)
    # End on a whole cycle, where a fractal run has settled.
    schedule = run.schedule()
    updates = UPDATES + (schedule.cycles.repeat_from % 32 if schedule else 0)
    dataset, recorder = common.batches(data, run.batch_size, run.seed), Recorder(schedule)
    common.fit(model, dataset, updates, recorder, keras.callbacks.TerminateOnNaN())
    return {
        "losses": recorder.losses,
        "vitals": recorder.vitals,
        "first_loss": first,
        "last_loss": common.whole_loss(model, data),
        "terminated": bool(model.stop_training),
    }
