"""Lists the training runs of the detection benchmark, and records each to its end."""

import contextlib
import dataclasses
import io
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

import tf_fractal
from benchmarks import common

_UPDATES = 320
_LONGEST_CYCLE = 32
# Each fractal method has its arguments for `FractalSchedule`.
_SCHEDULES: dict[str, dict[str, Any]] = {
    "forward": {},
    "reversed": {"min_curvature": 0.001, "cycle_length": _LONGEST_CYCLE, "reverse": True},
    "doubling": {"cycle_length": 4, "max_cycle_length": _LONGEST_CYCLE, "warmup_steps": 8},
}


@dataclasses.dataclass(frozen=True)
class Run:
    """Holds the settings of one training run.

    Attributes:
        problem: The name of the data and the model.
        batch_size: The number of examples in an update.
        method: "constant" or "adam", or the name of a fractal schedule for SGD.
        rate: The learning rate, or the schedule's base rate.
        seed: Sets the initial weights and the data's order.
        label: What is known to happen. With None, the final loss decides.
    """

    problem: str
    batch_size: int
    method: str
    rate: float
    seed: int
    label: str | None = None

    @property
    def name(self) -> str:
        """A description of the settings, without the seed."""
        return f"{self.problem}, batch {self.batch_size}, {self.method} {self.rate:g}"

    def schedule(self) -> tf_fractal.FractalSchedule | None:
        """Returns a new schedule for the run, or None if its rate is constant."""
        if self.method not in _SCHEDULES:
            return None
        return tf_fractal.FractalSchedule(self.rate, **_SCHEDULES[self.method])


class _Problem(NamedTuple):
    """Data and a model, with two batch sizes and a constant rate that trains the model well."""

    data: Callable[[], common.Data]
    network: Callable[[], keras.Model]
    batch_sizes: tuple[int, int]
    good_rate: float


def _digit_values() -> common.Data:
    x, y = common.digits()
    return x, y.astype("float32")[:, None]


def _linear_regression() -> keras.Model:
    return keras.Sequential([keras.Input((64,)), keras.layers.Dense(1)])


def _cnn() -> keras.Model:
    convolutions = [keras.layers.Conv2D(width, 3, 2, activation="relu") for width in (8, 16)]
    head = [keras.layers.Flatten(), keras.layers.Dense(10)]
    return keras.Sequential([keras.Input((32, 32, 3)), *convolutions, *head])


_SHUFFLED_PROBLEMS = {
    "MNIST logistic": _Problem(
        lambda: common.mnist(4000), lambda: common.classifier((784,), l2=5e-4), (32, 4000), 0.4
    ),
    "MNIST ReLU": _Problem(
        lambda: common.mnist(8000), lambda: common.classifier((784,), [64]), (32, 1000), 0.3
    ),
    "CIFAR-10 CNN": _Problem(lambda: common.cifar(4000), _cnn, (16, 128), 0.05),
    "digits ReLU": _Problem(
        common.digits, lambda: common.classifier((64,), [32, 32]), (8, 1797), 0.2
    ),
    "digits regression": _Problem(_digit_values, _linear_regression, (16, 1797), 0.04),
}
# Each order of data has a constant rate that trains its model well.
_ORDERED_PROBLEMS = {
    "in time order": 0.003,
    "sorted by class": 0.02,
    "drifting": 0.005,
    "curriculum": 0.002,
}
_ORDERED_BATCH_SIZE = 32


def shuffled_runs() -> Iterator[Run]:
    """Yields, for each setting, two runs at about a good rate and two at rates far above it."""
    generator = np.random.default_rng(0)
    near = (-1, 0.5)  # in powers of ten
    far_above = (0.5, 2.2)
    for name, problem in _SHUFFLED_PROBLEMS.items():
        base_rates = {"constant": problem.good_rate, "adam": 0.01}
        base_rates |= dict.fromkeys(_SCHEDULES, problem.good_rate / 2)
        for batch_size, method in itertools.product(problem.batch_sizes, base_rates):
            for powers in (near, near, far_above, far_above):
                rate, seed = _sample_rate_and_seed(generator, base_rates[method], powers)
                yield Run(name, batch_size, method, rate, seed)


def ordered_runs() -> Iterator[Run]:
    """Yields, for each order and method, three safe rates and one 300 to 3,000 times too high."""
    generator = np.random.default_rng(1)
    safe = ("healthy", (-1, 0))  # the label, and the range in powers of ten
    too_high = ("diverged", (2.5, 3.5))
    for name, good_rate in _ORDERED_PROBLEMS.items():
        base_rates = {"constant": good_rate, "adam": 0.003, "forward": good_rate / 4}
        for method, base_rate in base_rates.items():
            for label, powers in (safe, safe, safe, too_high):
                rate, seed = _sample_rate_and_seed(generator, base_rate, powers)
                yield Run(name, _ORDERED_BATCH_SIZE, method, rate, seed, label)


def _sample_rate_and_seed(
    generator: np.random.Generator, base_rate: float, powers: tuple[float, float]
) -> tuple[float, int]:
    rate = base_rate * 10 ** generator.uniform(*powers)
    return float(f"{rate:.2g}"), int(generator.integers(2**30))


def _ordered_data(problem: str, seed: int) -> common.Data:
    """Returns examples in an order that makes some batches far harder than others."""
    generator = np.random.default_rng(seed)
    if problem == "sorted by class":
        x, y = common.mnist(4000)
        order = np.argsort(y, kind="stable")
        return x[order], y[order]
    count = 1920 if problem == "in time order" else _ORDERED_BATCH_SIZE * _UPDATES
    x = generator.normal(size=(count, 8))
    time = np.linspace(0, 1, count)
    if problem == "in time order":
        x[:, 0] = time
        y = 20 * np.maximum(time - 0.2, 0) + 0.3 * generator.normal(size=count)
    elif problem == "drifting":  # The function rotates, and grows twentyfold.
        y = (1 + 20 * time**2) * (np.cos(3 * time) * x[:, 0] + np.sin(3 * time) * x[:, 1])
    else:  # A curriculum in four stages, each with inputs three times as large as the last.
        stage = np.minimum(4 * time, 3.5).astype(int)
        x *= 0.2 * 3 ** stage[:, None]
        y = np.abs(x[:, 0]) + x[:, 1] + x.std(1) * generator.normal(size=count) / 2
    return x.astype("float32"), y.astype("float32")[:, None]


def _set_up(run: Run) -> tuple[common.Data, keras.Model, tf.data.Dataset]:
    """Returns the examples that a run is judged on, its model, and its endless batches."""
    if run.problem in _SHUFFLED_PROBLEMS:
        problem = _SHUFFLED_PROBLEMS[run.problem]
        data = problem.data()
        return data, problem.network(), common.batches(data, run.batch_size, run.seed)
    x, y = _ordered_data(run.problem, run.seed)
    batches = tf.data.Dataset.from_tensor_slices((x, y)).batch(run.batch_size).repeat()
    if run.problem == "sorted by class":
        return (x, y), common.classifier((784,), [64]), batches
    layers = [keras.Input((8,)), keras.layers.Dense(32, "relu"), keras.layers.Dense(1)]
    model = keras.Sequential(layers)
    if run.problem == "drifting":  # A model of a stream is judged on its latest examples.
        return (x[-512:], y[-512:]), model, batches
    return (x, y), model, batches


def record(run: Run) -> dict[str, Any]:
    """Trains under a monitor that only warns, to the end or until `TerminateOnNaN` stops the run.

    Returns:
        The batches' "losses", the monitor's "events", the "first_loss" and "last_loss" on all of
        the data, and whether the run was "terminated".
    """
    keras.backend.clear_session()
    keras.utils.set_random_seed(run.seed)
    data, model, batches = _set_up(run)
    schedule = run.schedule()
    updates = _UPDATES
    if schedule is not None:
        optimizer = keras.optimizers.SGD(schedule)
        # The run ends on a whole cycle, where it has settled.
        updates += schedule.cycles.repeat_from % _LONGEST_CYCLE
    elif run.method == "adam":
        optimizer = keras.optimizers.Adam(run.rate)
    else:
        optimizer = keras.optimizers.SGD(run.rate)
    is_regression = model.output_shape[-1] == 1
    model.compile(optimizer, "mse" if is_regression else common.cross_entropy())

    first_loss = common.whole_loss(model, data)
    monitor = tf_fractal.InstabilityMonitor(on_divergence="warn")
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        common.fit(model, batches, updates, monitor, keras.callbacks.TerminateOnNaN())
    return {
        "losses": monitor.history["loss"].tolist(),
        "events": [(event.kind, event.step) for event in monitor.events],
        "first_loss": first_loss,
        "last_loss": common.whole_loss(model, data),
        "terminated": bool(model.stop_training),
    }
