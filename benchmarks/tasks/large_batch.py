"""Samples tasks whose batch is the whole training set, or a large share of it.

They test optimization alone, so they are scored on the training set. A mapping that is passed to
`Sampler.choose` gives the odds of each option.
"""

import functools
import itertools
import math
from typing import Any

import keras
import numpy as np
from keras import layers
from sklearn import datasets

from benchmarks import common
from benchmarks.tasks.sampler import Sampler
from benchmarks.tasks.task import Batching, Task

PUBLISHED_SEEDS = range(2000, 2030)  # Lower seeds have been used to design `suggest_schedule`.

_IMAGES = {"digits": 4, "MNIST": 4, "CIFAR-10": 2}
_TABLES = {"breast_cancer": 1, "wine": 1, "diabetes": 1, "spirals": 1, "teacher": 2, "Friedman": 2}
_STEPS_PER_EPOCH = {1: 6, 2: 1, 4: 2, 8: 2}
_MOST_EXAMPLES = 2000
_SMALLEST_BATCH = 100
_MOST_WORK = 6e6  # The multiplications in one forward pass. This keeps a run near a second.


def large_batch_task(seed: int) -> Task:
    """Returns the task of a seed. A sample that would take too long is replaced."""
    attempts = (_attempt(seed, attempt) for attempt in itertools.count(1))
    return next(task for task in attempts if task is not None)


def _attempt(seed: int, attempt: int) -> Task | None:
    """Samples a task, or returns None if the sample is outside the limits."""
    sampler = Sampler(seed, attempt)
    x, y = _sample_examples(sampler)
    y, loss, outputs = _sample_objective(sampler, y)
    steps_per_epoch = sampler.choose(_STEPS_PER_EPOCH)
    batch_size = len(x) // steps_per_epoch
    updates = _evenly_divisible(sampler.log_uniform(200, 1000))

    network_seed = (seed, attempt, 1)
    network_sampler = Sampler(*network_seed)
    model = _sample_network(network_sampler, x.shape[1:], outputs)
    work = batch_size * sum(math.prod(weight.shape) for weight in model.weights)
    if work > _MOST_WORK or batch_size < _SMALLEST_BATCH:
        return None
    size = steps_per_epoch * batch_size
    sizes = [f"batch {batch_size} of {size}", f"{updates} updates"]
    return Task(
        name=f"{seed}: " + ", ".join(sampler.labels + network_sampler.labels + sizes),
        train=(x[:size], y[:size]),
        held_out=None,
        network=lambda: _sample_network(Sampler(*network_seed), x.shape[1:], outputs),
        losses=[loss],
        batch_size=batch_size,
        epochs=updates // steps_per_epoch,
        batching=Batching.SINGLE_EPOCH,
    )


def _evenly_divisible(number: int) -> int:
    """Rounds down to a multiple of every possible number of steps in an epoch."""
    multiple = math.lcm(*_STEPS_PER_EPOCH)
    return number // multiple * multiple


def _sample_examples(sampler: Sampler) -> common.Data:
    name = sampler.choose(_IMAGES | _TABLES, "{}")
    if name in _IMAGES:
        x, y = _small_images(name)
    else:
        x, y = _table(name, sampler.generator)
        x = (x - x.mean(0)) / x.std(0)
    order = sampler.generator.permutation(len(x))
    chosen = order[: _evenly_divisible(sampler.log_uniform(256, _MOST_EXAMPLES))]
    return x[chosen].astype("float32"), y[chosen]


def _sample_objective(sampler: Sampler, y: Any) -> tuple[Any, keras.Loss, int]:
    """Returns the targets as the loss takes them, the loss, and the number of outputs."""
    if y.dtype.kind == "f":
        y = (y - y.mean()) / y.std()
        return y[:, None].astype("float32"), keras.losses.MeanSquaredError(), 1
    classes = int(y.max()) + 1
    if sampler.chance(0.15, "squared error"):
        return np.eye(classes, dtype="float32")[y], keras.losses.MeanSquaredError(), classes
    return y.astype("int32"), common.cross_entropy(), classes


def _sample_network(sampler: Sampler, shape: tuple[int, ...], outputs: int) -> keras.Model:
    depth = sampler.choose({0: 1, 1: 3, 2: 3, 3: 2})
    widths = [sampler.choose([16, 32, 64]) for _ in range(depth)]
    sampler.labels.append("-".join(map(str, widths)) or "linear")
    stack: list[Any] = [keras.Input(shape)]
    activation = None
    norm = None
    if widths:
        activation = sampler.choose({"relu": 6, "tanh": 2, "gelu": 2}, "{}")
        norm = sampler.choose({"": 8, "BatchNormalization": 1, "LayerNormalization": 1}, "{}")
        is_image = len(shape) == 3
        if is_image and sampler.chance(0.2, "convolution"):
            stack.append(layers.Conv2D(8, 3, strides=2, activation=activation))
    stack.append(layers.Flatten())
    penalty = keras.regularizers.L2(1e-5) if sampler.chance(0.2, "L2") else None
    for width in widths:
        stack.append(layers.Dense(width, kernel_regularizer=penalty))
        if norm:
            stack.append(getattr(layers, norm)())
        stack.append(layers.Activation(activation))
    if widths and sampler.chance(0.08, "dropout"):
        stack.append(layers.Dropout(0.1))
    stack.append(layers.Dense(outputs, kernel_regularizer=penalty))
    return keras.Sequential(stack)


@functools.cache
def _small_images(name: str) -> common.Data:
    """Returns labelled images, pooled to a side of 8 or 14 pixels."""
    if name == "digits":
        x, y = common.digits()
        return x.reshape(-1, 8, 8, 1), y
    if name == "MNIST":
        x, y = common.mnist(10_000)
        return x.reshape(-1, 14, 2, 14, 2, 1).mean((2, 4)), y
    x, y = common.cifar()
    return x.reshape(-1, 8, 4, 8, 4, 3).mean((2, 4)), y


def _table(name: str, generator: np.random.Generator) -> common.Data:
    """Returns synthetic examples, or one of scikit-learn's small data sets."""
    count = _MOST_EXAMPLES
    if name == "spirals":
        y = generator.integers(0, 3, count)
        radius = generator.uniform(0.1, 1, count)
        angle = 5 * radius + 2 * np.pi * y / 3 + generator.normal(0, 0.15, count)
        return np.column_stack([radius * np.cos(angle), radius * np.sin(angle)]), y
    if name == "teacher":
        x = generator.normal(size=(count, 16)) * np.geomspace(0.2, 1, 16)
        hidden = np.tanh(x @ generator.normal(0, 0.5, (16, 8)))
        return x, hidden @ generator.normal(size=8)
    if name == "Friedman":
        return datasets.make_friedman1(count, noise=0.1, random_state=generator.integers(2**31))
    return getattr(datasets, f"load_{name}")(return_X_y=True)
