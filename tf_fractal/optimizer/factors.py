"""A factor evens out one side of a stack: it is the inverse root of that side's damped moments.

All kinds have one interface. They learn from stacked matrices whose columns are that side.
"""

from typing import NamedTuple

import numpy as np

from tf_fractal.optimizer import backends
from tf_fractal.optimizer.backends import Tensor, ops
from tf_fractal.optimizer.matrices import gram, mixed, total, transposed
from tf_fractal.optimizer.settings import TINY


class Whole(NamedTuple):
    moments: Tensor
    root: Tensor

    @classmethod
    def first(cls, count: int, width: int) -> "Whole":
        return cls(*np.zeros((2, count, width, width)))

    def observed(self, share: Tensor, *parts: Tensor) -> "Whole":
        sample = sum(map(gram, parts))
        trace = total(sample * backends.identity(sample))
        return Whole(mixed(self.moments, sample / (trace + TINY), share), self.root)

    def renewed(self, width: Tensor, mixes: Tensor, floor: Tensor) -> "Whole":
        """A block whose `mixes` is 0 gets what a `Diagonal` would give it."""
        identity = backends.identity(self.moments)
        values, vectors = backends.eigh(
            width * self.moments * ops.maximum(identity, mixes) + floor * identity
        )
        gains = ops.rsqrt(ops.maximum(values[:, None], floor))  # TF32 can leave a value too low.
        # Rounding must not move the row of an input that is always 0. A penalty would then give
        # it a gradient, and it would pass for a tiny input.
        is_used = ops.sign(ops.sum(self.moments * identity, 2, keepdims=True))
        linked = ops.maximum(identity, is_used * transposed(is_used))
        return Whole(self.moments, linked * ((vectors * gains) @ transposed(vectors)))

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
        return cls(*np.broadcast_to(0.0, (2, count, 1, width)))

    def observed(self, share: Tensor, *parts: Tensor) -> "Diagonal":
        sample = sum(ops.sum(x * x, 1, keepdims=True) for x in parts)
        return Diagonal(mixed(self.squares, sample / (total(sample) + TINY), share), self.gains)

    def renewed(self, width: Tensor, mixes: Tensor, floor: Tensor) -> "Diagonal":
        return Diagonal(self.squares, ops.rsqrt(width * self.squares + floor))

    def on_right(self, x: Tensor) -> Tensor:
        return x * self.gains


class Identity(NamedTuple):
    """For inputs that are too many, or that a step may not mix. They already have their units."""

    @classmethod
    def first(cls, count: int, width: int) -> "Identity":
        return cls()

    def observed(self, share: Tensor, *parts: Tensor) -> "Identity":
        return self

    def renewed(self, width: Tensor, mixes: Tensor, floor: Tensor) -> "Identity":
        return self

    def on_left(self, x: Tensor) -> Tensor:
        return x
