"""Randomly sampled tasks whose batch is the whole training set, or a large share of it."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
from keras import layers
from sklearn import datasets

from benchmarks import common
from benchmarks.tasks.sampler import Draw

_MOST_WORK = 6e6  # multiplications in an update's forward pass, which keeps a run near a second
_SMALLEST_BATCH = 100


@dataclasses.dataclass(frozen=True)
class Task:
    name: str
    x: Any
    y: Any
    network: Callable[[], keras.Model]
    loss: keras.Loss
    batch_size: int
    updates: int

    def compiled(self, optimizer: Any, seed: int = 0) -> keras.Model:
        """Returns a fresh model, whose first weights follow from the seed."""
        keras.utils.set_random_seed(seed)
        model = self.network()
        model.compile(optimizer, self.loss)
        return model


@functools.cache
def _images(name: str) -> common.Data:
    if name == "digits":
        x, y = common.digits()
        return x.reshape(-1, 8, 8, 1), y
    if name == "MNIST":
        x, y = common.mnist(10_000)
        return x.reshape(-1, 14, 2, 14, 2, 1).mean((2, 4)), y
    x, y = common.cifar()
    return x.reshape(-1, 8, 4, 8, 4, 3).mean((2, 4)), y


def _table(name: str, generator: np.random.Generator) -> common.Data:
    if name == "spirals":
        y = generator.integers(0, 3, 2000)
        radius = generator.uniform(0.1, 1, 2000)
        angle = 5 * radius + 2 * np.pi * y / 3 + generator.normal(0, 0.15, 2000)
        return np.column_stack([radius * np.cos(angle), radius * np.sin(angle)]), y
    if name == "teacher":
        x = generator.normal(size=(2000, 16)) * np.geomspace(0.2, 1, 16)
        return x, np.tanh(x @ generator.normal(0, 0.5, (16, 8))) @ generator.normal(size=8)
    if name == "Friedman":
        return datasets.make_friedman1(2000, noise=0.1, random_state=generator.integers(2**31))
    return getattr(datasets, f"load_{name}")(return_X_y=True)


def _data(draw: Draw) -> tuple[Any, Any, keras.Loss, int]:
    """Returns inputs, targets, their loss and the number of outputs."""
    images = {"digits": 4, "MNIST": 4, "CIFAR-10": 2}
    tables = {
        "breast_cancer": 1,
        "wine": 1,
        "diabetes": 1,
        "spirals": 1,
        "teacher": 2,
        "Friedman": 2,
    }
    name = draw.pick(images | tables, "{}")
    if name in images:
        x, y = _images(name)
    else:
        x, y = _table(name, draw.generator)
        x = (x - x.mean(0)) / x.std(0)
    chosen = draw.generator.permutation(len(x))[: draw.size(256, 2000) // 8 * 8]
    x, y = x[chosen].astype("float32"), y[chosen]
    if y.dtype.kind == "f":
        y = (y - y.mean()) / y.std()
        return x, y[:, None].astype("float32"), keras.losses.MeanSquaredError(), 1
    classes = int(y.max()) + 1
    if draw.chance(0.15, "squared error"):
        return x, np.eye(classes, dtype="float32")[y], keras.losses.MeanSquaredError(), classes
    return x, y.astype("int32"), keras.losses.SparseCategoricalCrossentropy(True), classes


def _network(draw: Draw, shape: tuple[int, ...], outputs: int) -> keras.Model:
    depth = draw.pick({0: 1, 1: 3, 2: 3, 3: 2})
    widths = [draw.pick([16, 32, 64]) for _ in range(depth)]
    draw.words.append("-".join(map(str, widths)) or "linear")
    stack: list[Any] = [keras.Input(shape)]
    activation = norm = None
    if widths:
        activation = draw.pick({"relu": 6, "tanh": 2, "gelu": 2}, "{}")
        norm = draw.pick({"": 8, "BatchNormalization": 1, "LayerNormalization": 1}, "{}")
    if widths and len(shape) == 3 and draw.chance(0.2, "convolution"):
        stack.append(layers.Conv2D(8, 3, strides=2, activation=activation))
    stack.append(layers.Flatten())
    penalty = keras.regularizers.L2(1e-5) if draw.chance(0.2, "L2") else None
    for width in widths:
        stack.append(layers.Dense(width, kernel_regularizer=penalty))
        if norm:
            stack.append(getattr(layers, norm)())
        stack.append(layers.Activation(activation))
    if widths and draw.chance(0.08, "dropout"):
        stack.append(layers.Dropout(0.1))
    stack.append(layers.Dense(outputs, kernel_regularizer=penalty))
    return keras.Sequential(stack)


def _attempt(number: int, attempt: int) -> Task | None:
    draw = Draw(number, attempt)
    x, y, loss, outputs = _data(draw)
    batch_size = len(x) // draw.pick({1: 6, 2: 1, 4: 2, 8: 2})
    updates = draw.size(200, 1000) // 8 * 8
    naming = Draw(number, attempt, 1)
    model = _network(naming, x.shape[1:], outputs)
    work = batch_size * sum(math.prod(weight.shape) for weight in model.weights)
    if work > _MOST_WORK or batch_size < _SMALLEST_BATCH:
        return None
    used = len(x) // batch_size * batch_size
    run = [f"batch {batch_size} of {used}", f"{updates} updates"]
    return Task(
        name=f"{number}: " + ", ".join([*draw.words, *naming.words, *run]),
        x=x[:used],
        y=y[:used],
        network=lambda: _network(Draw(number, attempt, 1), x.shape[1:], outputs),
        loss=loss,
        batch_size=batch_size,
        updates=updates,
    )


def task(number: int) -> Task:
    """Returns the task of this seed. A sample that would take too long is drawn again."""
    attempts = (_attempt(number, attempt) for attempt in itertools.count(1))
    return next(each for each in attempts if each is not None)
