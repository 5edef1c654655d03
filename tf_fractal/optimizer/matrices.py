"""A bucket's matrices at one update, and the sums and norms that the stages take of them.

Each reduction takes an array of shape (layers, rows, columns), and keeps all three axes.
"""

from typing import NamedTuple

from tf_fractal.optimizer.backends import Tensor, norm, ops
from tf_fractal.optimizer.buckets import Shapes
from tf_fractal.optimizer.clock import Tick
from tf_fractal.optimizer.layouts import Kind
from tf_fractal.optimizer.settings import TINY


class Weights(NamedTuple):
    """Holds a bucket's weights, and what several stages read from them.

    Attributes:
        values: W, the matrices.
        row_rms: The root mean square of each row.
        is_unpruned: False for each entry that something else, such as pruning, keeps at exactly 0.
            It is None unless the matrices are kernels.
    """

    values: Tensor
    row_rms: Tensor
    is_unpruned: Tensor | None

    @classmethod
    def of(cls, values: Tensor, shapes: Shapes, now: Tick) -> "Weights":
        """Returns the record for a batch of matrices."""
        sizes = row_rms(values, shapes)
        if shapes.kind is not Kind.KERNEL:
            return cls(values, sizes, None)
        # At the first update, and in a kernel that is all 0, the zeros are the initializer's.
        has_moved = total(sizes[:, 1:]) * (now.age - 1) > 0
        is_input = shapes.is_input > ops.zeros_like(sizes)
        may_be_pruned = has_moved & is_input
        return cls(values, sizes, (abs(values) > 0) | ~may_be_pruned)

    def mask(self, x: Tensor) -> Tensor:
        """Returns `x` with zeros where the weights are pruned."""
        if self.is_unpruned is None:
            return x
        return ops.where(self.is_unpruned, x, 0.0)


class Matrices(NamedTuple):
    """Holds the arrays from which a bucket's step is computed.

    Attributes:
        gradient: G, after clipping, and 0 where the weights are pruned.
        momentum: M, from before this update, in the same unit as the gradient.
        weights: W.
    """

    gradient: Tensor
    momentum: Tensor
    weights: Weights


def total(x: Tensor) -> Tensor:
    """Returns the sum of each matrix."""
    return ops.sum(x, (1, 2), keepdims=True)


def row_sums(x: Tensor) -> Tensor:
    """Returns the sum of each row."""
    return ops.sum(x, 2, keepdims=True)


def column_sums(x: Tensor) -> Tensor:
    """Returns the sum of each column."""
    return ops.sum(x, 1, keepdims=True)


def frobenius_norm(x: Tensor) -> Tensor:
    """Returns the Frobenius norm of each matrix."""
    return norm(x, (1, 2))


def row_rms(x: Tensor, shapes: Shapes) -> Tensor:
    """Returns the root mean square of each row, without its padding."""
    return norm(x, (2,)) / shapes.sqrt_outputs


def cosine(x: Tensor, y: Tensor) -> Tensor:
    """Returns the cosine of the angle between each pair of matrices, taken as vectors."""
    ratio = total(x * y) / (frobenius_norm(x) * frobenius_norm(y) + TINY)
    # The norm of a very faint matrix can underflow while its product with another does not.
    return ops.clip(ratio, -1.0, 1.0)
