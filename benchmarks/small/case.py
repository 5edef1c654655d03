"""A small model with its data, and the data sets that the cases share."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
from sklearn import datasets

from benchmarks import common

ENTROPY = keras.losses.SparseCategoricalCrossentropy(from_logits=True)


@dataclasses.dataclass(frozen=True)
class Case:
    """`layers` returns a list of layers, or a function of the input. A quarter is held out."""

    data: Callable[[], common.Data]
    layers: Callable[[], Any]
    loss: Any = ENTROPY
    epochs: int = 8
    batch_size: int = 32
    overfits: bool = False  # Then every optimizer gets `EarlyStopping`.

    def network(self, seed: int) -> keras.Model:
        keras.utils.set_random_seed(seed)
        x, parts = self.data()[0], self.layers()
        inputs = keras.Input(x.shape[1:], dtype=x.dtype)
        return (
            keras.Model(inputs, parts(inputs))
            if callable(parts)
            else keras.Sequential([inputs, *parts])
        )

    def splits(self) -> tuple[common.Data, common.Data]:
        x, y = self.data()
        train, test = np.split(np.random.default_rng(0).permutation(len(x)), [len(x) * 3 // 4])
        return (x[train], y[train]), (x[test], y[test])


def floats(*arrays: Any) -> Any:
    return tuple(np.asarray(array, "float32") for array in arrays)


def digits(*shape: int) -> Callable[[], common.Data]:
    return functools.cache(lambda: (common.digits()[0].reshape(-1, *shape), common.digits()[1]))


def table(name: str, standardised: bool = False) -> Callable[[], common.Data]:
    """One of scikit-learn's, in its own units."""

    def load() -> common.Data:
        options = {"scaled": False} if name == "diabetes" else {}
        x, y = getattr(datasets, f"load_{name}")(return_X_y=True, **options)
        x = (x - x.mean(0)) / x.std(0) if standardised else x
        return x.astype("float32"), y.astype("float32")[:, None]

    return load


def function(scale: float = 1.0, offset: float = 0.0) -> Callable[[], common.Data]:
    def make() -> common.Data:
        x, y = datasets.make_friedman1(1600, noise=0.5, random_state=0)
        return floats(x, (y[:, None] - 14) / 5 * scale + offset)

    return make


@functools.cache
def sentences() -> common.Data:
    """The label is the sign of a sum of word scores, and a tenth are flipped."""
    generator, shares = np.random.default_rng(0), 1 / np.arange(1, 2001)
    x = generator.choice(2000, (4000, 20), p=shares / shares.sum()).astype("int32")
    scores = generator.normal(size=2000)[x].sum(1, keepdims=True)
    return x, floats((scores > np.median(scores)) ^ (generator.random((4000, 1)) < 0.1))[0]
