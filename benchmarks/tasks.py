"""Real tasks on which optimizers are compared, written as a user would write them."""

import dataclasses
import functools
from collections.abc import Callable
from pydoc_data import topics
from typing import Any

import keras
import numpy as np
from keras import layers

from benchmarks import common

Splits = tuple[common.Data, common.Data]
_CONTEXT, _ALPHABET = 32, 96


@dataclasses.dataclass(frozen=True)
class Task:
    data: Callable[[], Splits]
    network: Callable[[tuple[int, ...]], keras.Model]
    batch_size: int
    epochs: int
    held_apart: bool  # It played no part in choosing PreconditionedSGD's constants.
    adam_guess: float = 0.008  # where the search for Adam's best rate starts

    @property
    def updates(self) -> int:
        return self.epochs * -(-len(self.data()[0][0]) // self.batch_size)

    def compiled(self, optimizer: keras.optimizers.Optimizer, seed: int) -> keras.Model:
        (x, y), _ = self.data()
        keras.utils.set_random_seed(seed)
        model = self.network(x.shape[1:])
        entropy = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
        model.compile(optimizer, "mse" if y.dtype.kind == "f" else entropy)
        return model

    def fit(self, model: keras.Model, seed: int, *callbacks: Any) -> None:
        dataset = common.epoch(self.data()[0], self.batch_size, seed)
        model.fit(dataset, epochs=self.epochs, shuffle=False, verbose=0, callbacks=list(callbacks))

    def held_out_loss(self, model: keras.Model) -> float:
        loss = model.evaluate(common.epoch(self.data()[1], 500), verbose=0)
        return float(np.nan_to_num(loss, nan=np.inf, posinf=np.inf))


def _split(x: Any, y: Any, count: int, held_out: int) -> Splits:
    x, y = np.asarray(x, "float32"), np.asarray(y, "float32")
    rows = np.random.default_rng(0).permutation(len(x))
    train, test = rows[:count], rows[count : count + held_out]
    return (x[train], y[train]), (x[test], y[test])


@functools.cache
def randhie() -> Splits:
    """Doctor's visits in the RAND Health Insurance Experiment, from statsmodels."""
    from statsmodels.datasets import randhie as source

    table = source.load_pandas()
    return _split(table.exog, table.endog, 16000, 4000)


@functools.cache
def diamonds() -> Splits:
    """Prices in dollars, from ggplot2's table as plotnine ships it; grades are one-hot."""
    import pandas as pd
    from plotnine.data import diamonds as table

    # A few stones have mistyped sizes, which would decide the held-out loss alone.
    table = table[table[["x", "y", "z"]].gt(0).all(axis=1) & (table.y < 12) & (table.z < 12)]
    return _split(pd.get_dummies(table.drop(columns="price")), table.price, 16000, 10000)


@functools.cache
def mnist(count: int, shape: tuple[int, ...]) -> Splits:
    x, y = common.mnist()
    x = x.reshape(-1, *shape)
    return (x[:count], y[:count]), (x[-5000:], y[-5000:])


@functools.cache
def small_cifar() -> Splits:
    """The CIFAR-10 subset at 16 × 16 pixels, which keeps a run short."""
    with np.load(common.data_file("cifar10_subset.npz")) as file:
        train, test = (
            (
                (file[f"x_{part}"].reshape(-1, 16, 2, 16, 2, 3).mean((2, 4)) / 255).astype("f4"),
                file[f"y_{part}"].ravel().astype("int32"),
            )
            for part in ("train", "test")
        )
    return train, test


@functools.cache
def characters() -> Splits:
    """The next character of Python's own help pages."""
    text = " ".join(" ".join(topics.topics.values()).split()).encode("ascii", "ignore")
    codes = np.frombuffer(text, np.uint8).astype("int32") - 32
    lines = codes[: len(codes) // (_CONTEXT + 1) * (_CONTEXT + 1)].reshape(-1, _CONTEXT + 1)
    lines = np.random.default_rng(0).permutation(lines)
    train, test = lines[:9600], lines[9600:11600]
    return (train[:, :-1], train[:, 1:]), (test[:, :-1], test[:, 1:])


def regressor(shape: tuple[int, ...]) -> keras.Model:
    hidden = [layers.Dense(64, "relu"), layers.Dense(64, "relu")]
    return keras.Sequential([keras.Input(shape), *hidden, layers.Dense(1)])


def mlp(shape: tuple[int, ...]) -> keras.Model:
    return common.classifier(shape, [128, 64])


def cnn(shape: tuple[int, ...]) -> keras.Model:
    stack = [keras.Input(shape)]
    for filters in (8, 16):
        stack += [layers.Conv2D(filters, 3, activation="relu"), layers.MaxPooling2D()]
    return keras.Sequential([*stack, layers.Flatten(), layers.Dropout(0.25), layers.Dense(10)])


def resnet(shape: tuple[int, ...]) -> keras.Model:
    from tf_fractal.trainers.training import models

    return models.resnet(shape, width=8)


class Positions(layers.Layer):
    def build(self, shape: tuple[int, ...]) -> None:
        self.table = self.add_weight(shape=shape[1:], initializer="uniform")

    def call(self, x: Any) -> Any:
        return x + self.table


def transformer(shape: tuple[int, ...]) -> keras.Model:
    inputs = keras.Input(shape, dtype="int32")
    x = Positions()(layers.Embedding(_ALPHABET, 48)(inputs))
    normal = layers.LayerNormalization()(x)
    x = x + layers.MultiHeadAttention(2, 24)(normal, normal, use_causal_mask=True)
    x = x + layers.Dense(48)(layers.Dense(96, "relu")(layers.LayerNormalization()(x)))
    return keras.Model(inputs, layers.Dense(_ALPHABET)(layers.LayerNormalization()(x)))


def lstm(shape: tuple[int, ...]) -> keras.Model:
    return keras.Sequential([keras.Input(shape), layers.LSTM(48), layers.Dense(10)])


_flat = functools.partial(mnist, 20000, (784,))
_images = functools.partial(mnist, 12800, (28, 28, 1))
_rows = functools.partial(mnist, 10000, (28, 28))

TASKS = {
    "diamonds, batch 32": Task(diamonds, regressor, 32, 4, False, 0.032),
    "randhie, batch 1024": Task(randhie, regressor, 1024, 20, False, 0.016),
    "MLP, batch 64": Task(_flat, mlp, 64, 3, False),
    "CNN, batch 128": Task(_images, cnn, 128, 3, False, 0.016),
    "transformer, batch 32": Task(characters, transformer, 32, 2, False, 0.016),
    "diamonds, batch 1024": Task(diamonds, regressor, 1024, 30, True, 0.064),
    "randhie, batch 32": Task(randhie, regressor, 32, 4, True),
    "MLP, batch 4096": Task(_flat, mlp, 4096, 20, True, 0.016),
    "ResNet, batch 100": Task(small_cifar, resnet, 100, 2, True),
    "LSTM, batch 64": Task(_rows, lstm, 64, 3, True, 0.016),
}
