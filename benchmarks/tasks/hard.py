"""Small, ordinary tasks that are hard for `PreconditionedSGD`, most of them badly scaled."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import keras
import numpy as np
from keras import layers

from benchmarks import common
from benchmarks.tasks.task import Task

_MSE = keras.losses.MeanSquaredError()
_BINARY = keras.losses.BinaryCrossentropy()
_MULTICLASS = common.cross_entropy()


def hard_tasks() -> Iterator[Task]:
    """Yields the tasks, always with the same data."""
    generator = np.random.default_rng(0)
    yield from _badly_scaled_tasks(generator)

    radius = generator.uniform(0.1, 1, (600, 1))
    arm = generator.integers(0, 2, (600, 1))
    angle = np.pi * (3 * radius + arm) + generator.normal(0, 0.2, arm.shape)
    spirals = radius * np.c_[np.cos(angle), np.sin(angle)]
    yield _task("Two spirals, 450 examples", spirals, arm, (64, 64), _BINARY, epochs=100)

    pixels, digits = common.mnist(1707)
    name = "1,280 MNIST digits, 30 epochs"
    yield _task(name, pixels, digits, (64,), _MULTICLASS, epochs=30, batch_size=128)


def _badly_scaled_tasks(generator: np.random.Generator) -> Iterator[Task]:
    x = generator.normal(size=(4000, 10))
    y = x[:, :1] + np.abs(x[:, 1:2]) + generator.normal(0, 0.1, (4000, 1))
    total = x.sum(1, keepdims=True) + generator.normal(0, 0.2, y.shape)
    classes = np.digitize(total[:, 0] + generator.normal(size=4000), [3, 5.5])
    exact = x.sum(1, keepdims=True) + generator.normal(0, 1e-3, y.shape)
    unscaled = (x + 2) * np.geomspace(0.1, 1000, 10)
    is_positive = x[:, :1] > 0

    yield _task("For comparison: standardized features, noise of 0.01", x, y)
    yield _task("Features from 0.1 to 1,000; the smallest matter", unscaled, y)
    yield _task("The same features; all matter alike", unscaled, total, epochs=5)
    yield _task("The same, with a batch norm", unscaled, total, epochs=5, has_norm=True)
    yield _task("The same, with a linear model", unscaled, total, widths=(), epochs=8)
    yield _task("The same, linear, with a noise of 10⁻⁶", unscaled, exact, widths=(), epochs=8)
    yield _task("The same, with three classes", unscaled, classes, loss=_MULTICLASS, epochs=5)
    yield _task("A feature that matters, 10,000 times smaller", x * [1e-4, *[1] * 9], y)
    yield _task("A feature near 500", x + 500 * np.eye(10)[2], y, epochs=4)
    yield _task("Features of 3,000 before a sigmoid", 3000 * x, is_positive, loss=_BINARY, epochs=2)
    yield _task("Targets near 2,000", x, y + 2000)
    yield _task("Targets times 10⁶", x, 1e6 * (y + 3))
    yield _task("Targets times 10⁻⁵", x, 1e-5 * y)


def _task(
    name: str,
    x: Any,
    y: Any,
    widths: Sequence[int] = (32,),
    loss: keras.Loss = _MSE,
    epochs: int = 12,
    batch_size: int = 32,
    has_norm: bool = False,
) -> Task:
    """Returns a task that trains a ReLU network on the first three quarters of the examples."""
    x = np.float32(x)
    y = np.float32(y)
    size = len(x) * 3 // 4
    outputs = int(y.max()) + 1 if loss is _MULTICLASS else 1
    activation = "sigmoid" if loss is _BINARY else None
    return Task(
        name=name,
        train=(x[:size], y[:size]),
        held_out=(x[size:], y[size:]),
        network=functools.partial(_network, x.shape[1], widths, outputs, activation, has_norm),
        losses=[loss],
        batch_size=batch_size,
        epochs=epochs,
    )


def _network(
    inputs: int, widths: Sequence[int], outputs: int, activation: str | None, has_norm: bool
) -> keras.Model:
    stack = [keras.Input((inputs,))]
    for width in widths:
        stack.append(layers.Dense(width))
        if has_norm:
            stack.append(layers.BatchNormalization(momentum=0.9))
        stack.append(layers.ReLU())
    return keras.Sequential([*stack, layers.Dense(outputs, activation)])
