"""A drawn job, and how `fit` runs it."""

import dataclasses
import functools
import hashlib
import math
import pathlib
from collections.abc import Callable
from typing import Any

import keras
import numpy as np

Rows = tuple[Any, Any]  # inputs and targets: each an array, or a tuple of them

CACHE = pathlib.Path(__file__).resolve().parents[2] / "build" / "jobs"
_MOST_LOOKS = 20
_EARLIER_SEED = 99


def taken(rows: Rows, places: Any) -> Rows:
    x, y = (
        tuple(a[places] for a in part) if isinstance(part, tuple) else part[places] for part in rows
    )
    return x, y


def count(rows: Rows) -> int:
    return len(keras.tree.flatten(rows)[0])


class Batches(keras.utils.PyDataset):
    """Serves `order`, which holds the places of each epoch's batches."""

    def __init__(self, rows: Rows, order: Any) -> None:
        super().__init__()
        self.rows, self.order, self.epoch = rows, order, 0

    def __len__(self) -> int:
        return self.order.shape[1]

    def __getitem__(self, index: int) -> Rows:
        return taken(self.rows, self.order[self.epoch, index])


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    name: str
    train: Rows
    held_out: Rows
    network: Callable[[], keras.Model]
    losses: list[keras.Loss]
    least_loss: float  # that of a perfect prediction, which Poisson's loss does not put at zero
    batch_size: int
    epochs: int
    earlier: Rows | None = None  # what Adam has trained the model on, if it is not fresh

    @property
    def updates(self) -> int:
        return self.epochs * (count(self.train) // self.batch_size)

    @property
    def looks(self) -> list[int]:
        """The epochs, from 1, after which the held-out loss is taken."""
        return sorted({math.ceil(self.epochs * (n + 1) / _MOST_LOOKS) for n in range(_MOST_LOOKS)})

    def order(self, seed: int, rows: Rows | None = None) -> Any:
        """Each epoch's whole batches, so that a step has one shape and is compiled once."""
        generator, size = np.random.default_rng(seed), count(rows or self.train)
        used = size // self.batch_size * self.batch_size
        places = [generator.permutation(size)[:used] for _ in range(self.epochs)]
        return np.array(places, "int32").reshape(self.epochs, -1, self.batch_size)

    def compiled(self, optimizer: Any, seed: int = 0) -> keras.Model:
        keras.utils.set_random_seed(seed)
        model = self.network()
        model.compile(optimizer, self.losses if self.losses[1:] else self.losses[0])
        return model

    def start(self, seed: int) -> list[Any]:
        """The first values of the model's variables, dropout's seeds among them."""
        keras.utils.set_random_seed(seed)
        model = self.network()
        if self.earlier is not None:
            is_kept = self.earlier is self.train
            for weight, value in zip(model.weights, self._trained_weights, strict=True):
                if is_kept or "head_" not in weight.path:
                    weight.assign(value)
        return [variable.numpy() for variable in model.variables]

    def fit(self, model: keras.Model, seed: int, *callbacks: Any, **options: Any) -> Any:
        return self._fit(model, self.train, seed, callbacks, options)

    def curve(self, model: keras.Model, seed: int, *callbacks: Any) -> list[float]:
        """Trains, and returns the held-out loss at each look. The last is of what `fit` leaves."""
        whole = Batches(self.held_out, np.arange(count(self.held_out))[None, None])
        options = {"validation_data": whole, "validation_freq": self.looks[:-1]}
        losses = self.fit(model, seed, *callbacks, **options).history.get("val_loss", [])
        last = model.evaluate(whole, verbose=0, return_dict=True)["loss"]
        return [self.excess(loss) for loss in (*losses, last)]

    def excess(self, loss: Any) -> float:
        return float(loss) - self.least_loss if np.isfinite(loss) else math.inf

    def _fit(self, model: keras.Model, rows: Rows, seed: int, callbacks: Any, options: Any) -> Any:
        batches = Batches(rows, self.order(seed, rows))
        turn = keras.callbacks.LambdaCallback(
            on_epoch_end=lambda epoch, _: setattr(batches, "epoch", (epoch + 1) % self.epochs)
        )
        callbacks = [turn, *callbacks]
        return model.fit(
            batches, epochs=self.epochs, shuffle=False, verbose=0, callbacks=callbacks, **options
        )

    @functools.cached_property
    def _trained_weights(self) -> list[Any]:
        path = CACHE / f"{hashlib.sha256(self.name.encode()).hexdigest()[:16]}.npz"
        if not path.exists():
            assert self.earlier is not None
            model = self.compiled(keras.optimizers.Adam(0.003), _EARLIER_SEED)
            self._fit(model, self.earlier, _EARLIER_SEED, (), {})
            CACHE.mkdir(parents=True, exist_ok=True)
            np.savez(path, *model.get_weights())
        with np.load(path) as file:
            return list(file.values())
