"""A task, and how it is run."""

import dataclasses
from collections.abc import Callable
from typing import Any

import keras
import numpy as np

from benchmarks import common
from benchmarks.tasks.fixed.data import Splits


@dataclasses.dataclass(frozen=True)
class Task:
    data: Callable[[], Splits]
    network: Callable[[tuple[int, ...]], keras.Model]
    batch_size: int
    epochs: int
    adam_guess: float = 0.008  # where the search for Adam's best rate starts
    is_slow: bool = False  # It is run on one seed.
    has_soap: bool = True  # False spares the slowest rival.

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

    def run(self, optimizer: Callable[[], Any], seed: int, *callbacks: Any) -> float:
        """Returns the held-out loss of a new model, trained by what `optimizer` returns."""
        keras.backend.clear_session()
        (train, held_out), model = self.data(), self.compiled(optimizer(), seed)
        batches = common.epoch(train, self.batch_size, seed)
        model.fit(batches, epochs=self.epochs, shuffle=False, verbose=0, callbacks=list(callbacks))
        loss = model.evaluate(common.epoch(held_out, 500), verbose=0)
        return float(np.nan_to_num(loss, nan=np.inf, posinf=np.inf))
