"""Small, ordinary tasks that are hard for PreconditionedSGD, beside `Adam()`.

Each figure is the median held-out loss of three seeds, through `fit`.

Usage: KERAS_BACKEND=jax python -m benchmarks.hard_cases
"""

import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import keras
import numpy as np
from keras import layers

import tf_fractal
from benchmarks import common
from benchmarks.jobs import Job

_SEEDS = range(3)
_MSE = keras.losses.MeanSquaredError()
_BINARY = keras.losses.BinaryCrossentropy()
_LABELS = keras.losses.SparseCategoricalCrossentropy(from_logits=True)


def network(
    inputs: int, widths: Sequence[int], outputs: int, activation: str | None, has_norm: bool
) -> keras.Model:
    stack = [keras.Input((inputs,))]
    for width in widths:
        stack.append(layers.Dense(width))
        if has_norm:
            stack.append(layers.BatchNormalization(momentum=0.9))
        stack.append(layers.ReLU())
    return keras.Sequential([*stack, layers.Dense(outputs, activation)])


def case(
    name: str,
    x: Any,
    y: Any,
    widths: Sequence[int] = (32,),
    loss: keras.Loss = _MSE,
    epochs: int = 12,
    batch_size: int = 32,
    has_norm: bool = False,
) -> Job:
    """Returns a task that trains on the first three quarters of the examples."""
    x = np.float32(x)
    y = np.float32(y)
    cut = len(x) * 3 // 4
    outputs = int(y.max()) + 1 if loss is _LABELS else 1
    activation = "sigmoid" if loss is _BINARY else None
    build = functools.partial(network, x.shape[1], widths, outputs, activation, has_norm)
    return Job(name, (x[:cut], y[:cut]), (x[cut:], y[cut:]), build, [loss], 0, batch_size, epochs)


def cases() -> Iterator[Job]:
    generator = np.random.default_rng(0)
    x = generator.normal(size=(4000, 10))
    y = x[:, :1] + np.abs(x[:, 1:2]) + generator.normal(0, 0.1, (4000, 1))
    unscaled = (x + 2) * np.geomspace(0.1, 1000, 10)
    total = x.sum(1, keepdims=True) + generator.normal(0, 0.2, y.shape)
    classes = np.digitize(total[:, 0] + generator.normal(size=4000), [3, 5.5])
    yield case("For comparison: standardized features, noise of 0.01", x, y)
    yield case("Features from 0.1 to 1,000; the smallest matter", unscaled, y)
    yield case("The same features; all matter alike", unscaled, total, epochs=5)
    yield case("The same, with a batch norm", unscaled, total, epochs=5, has_norm=True)
    yield case("The same, with a linear model", unscaled, total, widths=(), epochs=8)
    exact = x.sum(1, keepdims=True) + generator.normal(0, 1e-3, y.shape)
    yield case("The same, linear, with a noise of 10⁻⁶", unscaled, exact, widths=(), epochs=8)
    yield case("The same, with three classes", unscaled, classes, loss=_LABELS, epochs=5)
    yield case("A feature that matters, 10,000 times smaller", x * [1e-4, *[1] * 9], y)
    yield case("A feature near 500", x + 500 * np.eye(10)[2], y, epochs=4)
    yield case("Features of 3,000 before a sigmoid", 3000 * x, x[:, :1] > 0, loss=_BINARY, epochs=2)
    yield case("Targets near 2,000", x, y + 2000)
    yield case("Targets times 10⁶", x, 1e6 * (y + 3))
    yield case("Targets times 10⁻⁵", x, 1e-5 * y)

    radius = generator.uniform(0.1, 1, (600, 1))
    side = generator.integers(0, 2, (600, 1))
    angle = np.pi * (3 * radius + side) + generator.normal(0, 0.2, side.shape)
    spirals = radius * np.c_[np.cos(angle), np.sin(angle)]
    yield case("Two spirals, 450 examples", spirals, side, (64, 64), _BINARY, epochs=100)

    pixels, digits = common.mnist(1707)
    yield case("1,280 MNIST digits, 30 epochs", pixels, digits, (64,), _LABELS, 30, 128)


def median_losses(job: Job, optimizer: keras.Optimizer, *ways: Callable[[], list]) -> list[float]:
    """Returns a loss for each way, which makes the callbacks. One compiled model serves all."""
    model = job.compiled(optimizer)
    optimizer.build(model.trainable_variables)
    fresh = [variable.numpy() for variable in optimizer.variables]

    def loss(seed: int, callbacks: list[Any]) -> float:
        variables = model.variables + optimizer.variables
        for variable, value in zip(variables, job.start(seed) + fresh, strict=True):
            variable.assign(value)
        job.fit(model, seed, *callbacks)
        return model.evaluate(*job.held_out, batch_size=4000, verbose=0)

    return [float(np.median([loss(seed, way()) for seed in _SEEDS])) for way in ways]


def row(job: Job) -> list[str]:
    optimizer = tf_fractal.PreconditionedSGD()
    ours = median_losses(job, optimizer, lambda: [tf_fractal.AutoFractal()], list)
    adam = median_losses(job, keras.optimizers.Adam(), list)
    return [job.name, *(f"{loss:.2g}" for loss in ours + adam)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    common.print_table(["Case", "With AutoFractal()", "Alone", "Adam()"], map(row, cases()))
