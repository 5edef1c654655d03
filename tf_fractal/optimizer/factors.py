"""A factor evens out one side of a stack: it is the inverse root of that side's damped moments.

All kinds have one interface. They learn from stacked matrices whose rows are that side.
"""

from typing import Any, NamedTuple

import numpy as np

from tf_fractal.optimizer import backends
from tf_fractal.optimizer.backends import Tensor, ops
from tf_fractal.optimizer.settings import TINY


def total(x: Tensor) -> Tensor:
    return ops.sum(x, (1, 2), keepdims=True)


def by_row(x: Tensor) -> Tensor:
    return ops.sum(x, 2, keepdims=True)


def transposed(x: Tensor) -> Tensor:
    return ops.transpose(x, (0, 2, 1))


def mixed(old: Any, new: Any, share: Any) -> Any:
    """A running mean. Unlike old + share · (new − old), it keeps a new value far below the old."""
    return (1 - share) * old + share * new


class Whole(NamedTuple):
    moments: Tensor
    root: Tensor

    @classmethod
    def first(cls, count: int, width: int) -> "Whole":
        return cls(*np.zeros((2, count, width, width)))

    def observed(self, rows: Tensor, share: Tensor) -> "Whole":
        sample = rows @ transposed(rows) / (total(rows * rows) + TINY)
        return Whole(mixed(self.moments, sample, share), self.root)

    def renewed(self, width: Tensor, mixes: Tensor, floor: Tensor) -> "Whole":
        """A block whose `mixes` is 0 gets what a `Diagonal` would give it."""
        places = ops.cumsum(ops.ones_like(self.moments[:, :, :1]), 1)
        identity = ops.cast(ops.equal(places, transposed(places)), places.dtype)
        values, vectors = backends.eigh(
            width * self.moments * ops.maximum(identity, mixes) + floor * identity
        )
        gains = ops.rsqrt(ops.maximum(values[:, None], floor))  # TF32 can leave a value too low.
        return Whole(self.moments, (vectors * gains) @ transposed(vectors))

    def on_left(self, x: Tensor) -> Tensor:
        return self.root @ x

    def on_right(self, x: Tensor) -> Tensor:
        return x @ self.root


class Diagonal(NamedTuple):
    """For outputs that are too many, or that a step may not mix."""

    squares: Tensor
    gains: Tensor

    @classmethod
    def first(cls, count: int, width: int) -> "Diagonal":
        return cls(*np.broadcast_to(0.0, (2, count, width, 1)))

    def observed(self, rows: Tensor, share: Tensor) -> "Diagonal":
        sample = by_row(rows * rows)
        return Diagonal(mixed(self.squares, sample / (total(sample) + TINY), share), self.gains)

    def renewed(self, width: Tensor, mixes: Tensor, floor: Tensor) -> "Diagonal":
        return Diagonal(self.squares, ops.rsqrt(width * self.squares + floor))

    def on_right(self, x: Tensor) -> Tensor:
        return x * transposed(self.gains)


class Identity(NamedTuple):
    """For inputs that are too many, or that a step may not mix. They already have their units."""

    @classmethod
    def first(cls, count: int, width: int) -> "Identity":
        return cls()

    def observed(self, rows: Tensor, share: Tensor) -> "Identity":
        return self

    def renewed(self, width: Tensor, mixes: Tensor, floor: Tensor) -> "Identity":
        return self

    def on_left(self, x: Tensor) -> Tensor:
        return x
