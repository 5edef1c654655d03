"""A task, and how it is run."""

import dataclasses
from collections.abc import Callable
from typing import Any

import keras
import numpy as np

from benchmarks import common
from benchmarks.tasks.data import Splits


@dataclasses.dataclass(frozen=True)
class Task:
    data: Callable[[], Splits]
    network: Callable[[tuple[int, ...]], keras.Model]
    batch_size: int
    epochs: int
    held_apart: bool  # It played no part in choosing PreconditionedSGD's constants.
    adam_guess: float = 0.008  # where the search for Adam's best rate starts
    is_noise_free: bool = False  # Its loss can fall without end, so it would decide any mean.
    is_slow: bool = False  # It is run on one seed.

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

    def fit(self, model: keras.Model, seed: int, *callbacks: Any, **options: Any) -> Any:
        dataset = common.epoch(self.data()[0], self.batch_size, seed)
        options = {"epochs": self.epochs, "shuffle": False, "verbose": 0, **options}
        return model.fit(dataset, callbacks=list(callbacks), **options)

    def held_out_loss(self, model: keras.Model) -> float:
        return _or_infinity(model.evaluate(common.epoch(self.data()[1], 500), verbose=0))

    def curve(self, model: keras.Model, seed: int, *callbacks: Any) -> list[float]:
        """Trains, and returns the held-out loss after each epoch.

        The last is of the weights that `fit` leaves, which an optimizer may have averaged.
        """
        held_out, earlier = common.epoch(self.data()[1], 500), list(range(1, self.epochs))
        run = self.fit(model, seed, *callbacks, validation_data=held_out, validation_freq=earlier)
        return [*map(_or_infinity, run.history.get("val_loss", [])), self.held_out_loss(model)]

    def run(self, optimizer: Callable[[], Any], seed: int, *callbacks: Any) -> list[float]:
        """Returns the `curve` of a new model, trained by what `optimizer` returns."""
        keras.backend.clear_session()
        return self.curve(self.compiled(optimizer(), seed), seed, *callbacks)


def _or_infinity(loss: float) -> float:
    return float(np.nan_to_num(loss, nan=np.inf, posinf=np.inf))
