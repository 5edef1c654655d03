"""Real training runs for the detection benchmark, recorded to their end."""

import contextlib
import dataclasses
import io
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import keras
import numpy as np
import tensorflow as tf

import tf_fractal
from benchmarks import common

UPDATES = 320
ORDERED_BATCH = 32
# Each has a constant rate that trains it well.
ORDERED_TASKS = {
    "in time order": 0.003,
    "sorted by class": 0.02,
    "drifting": 0.005,
    "curriculum": 0.002,
}


@dataclasses.dataclass(frozen=True)
class Run:
    task: str
    batch_size: int
    method: str
    rate: float
    seed: int
    label: str | None = None  # By default it follows from the final loss.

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


def _ordered_data(task: str, seed: int) -> common.Data:
    """Returns examples in an order that makes some batches far harder than others."""
    generator = np.random.default_rng(seed)
    if task == "sorted by class":
        x, y = common.mnist(4000)
        order = np.argsort(y, kind="stable")
        return x[order], y[order]
    count = 1920 if task == "in time order" else ORDERED_BATCH * UPDATES
    x = generator.normal(size=(count, 8))
    time = np.linspace(0, 1, count)
    if task == "in time order":
        x[:, 0] = time
        y = 20 * np.maximum(time - 0.2, 0) + 0.3 * generator.normal(size=count)
    elif task == "drifting":  # The function turns, and grows twentyfold.
        y = (1 + 20 * time**2) * (np.cos(3 * time) * x[:, 0] + np.sin(3 * time) * x[:, 1])
    else:  # A curriculum in four stages, each with three times the last one's inputs.
        x *= 0.2 * 3 ** np.minimum(4 * time, 3.5).astype(int)[:, None]
        y = np.abs(x[:, 0]) + x[:, 1] + x.std(1) * generator.normal(size=count) / 2
    return x.astype("float32"), y.astype("float32")[:, None]


def ordered_runs() -> Iterator[Run]:
    """For each order and method, three safe rates, and one 300 to 3,000 times too high."""
    generator = np.random.default_rng(1)
    for task, rate in ORDERED_TASKS.items():
        for method in ("constant", "adam", "forward"):
            base = {"constant": rate, "adam": 0.003}.get(method, rate / 4)
            for label, low, high in [("healthy", -1, 0)] * 3 + [("diverged", 2.5, 3.5)]:
                drawn = float(f"{base * 10 ** generator.uniform(low, high):.2g}")
                seed = int(generator.integers(2**30))
                yield Run(task, ORDERED_BATCH, method, drawn, seed, label)


def _set_up(run: Run) -> tuple[common.Data, keras.Model, tf.data.Dataset]:
    if run.task in TASKS:
        load, build, _, _ = TASKS[run.task]
        return load(), build(), common.batches(load(), run.batch_size, run.seed)
    data = _ordered_data(run.task, run.seed)
    stream = tf.data.Dataset.from_tensor_slices(data).batch(run.batch_size).repeat()
    if run.task == "drifting":  # A model of a stream is judged on its latest examples.
        data = data[0][-512:], data[1][-512:]
    if run.task == "sorted by class":
        return data, common.classifier((784,), [64]), stream
    layers = [keras.Input((8,)), keras.layers.Dense(32, "relu"), keras.layers.Dense(1)]
    return data, keras.Sequential(layers), stream


def record(run: Run) -> dict[str, Any]:
    """Trains to the end under a monitor that only warns, or until `TerminateOnNaN` stops it."""
    keras.backend.clear_session()
    keras.utils.set_random_seed(run.seed)
    data, model, dataset = _set_up(run)
    kind = keras.optimizers.Adam if run.method == "adam" else keras.optimizers.SGD
    optimizer = kind(run.schedule() or run.rate)
    if model.output_shape[-1] == 1:
        model.compile(optimizer, "mse")
    else:
        common.compiled(model, optimizer)
    first = common.whole_loss(model, data)
    # End on a whole cycle, where a fractal run has settled.
    schedule = run.schedule()
    updates = UPDATES + (schedule.cycles.repeat_from % 32 if schedule else 0)
    monitor = tf_fractal.InstabilityMonitor(on_divergence="warn")
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        common.fit(model, dataset, updates, monitor, keras.callbacks.TerminateOnNaN())
    return {
        "losses": monitor.history["loss"].tolist(),
        "events": [(event.kind, event.step) for event in monitor.events],
        "first_loss": first,
        "last_loss": common.whole_loss(model, data),
        "terminated": bool(model.stop_training),
    }
