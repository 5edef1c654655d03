"""Sums and means over each matrix of a batch. They keep its three axes."""

from tf_fractal.optimizer.backends import Tensor, norm, ops
from tf_fractal.optimizer.buckets import Layers
from tf_fractal.optimizer.settings import TINY


def total(x: Tensor) -> Tensor:
    """Returns the sum of each matrix."""
    return ops.sum(x, (1, 2), keepdims=True)


def row_sums(x: Tensor) -> Tensor:
    """Returns the sum of each row."""
    return ops.sum(x, 2, keepdims=True)


def column_sums(x: Tensor) -> Tensor:
    """Returns the sum of each column."""
    return ops.sum(x, 1, keepdims=True)


def length(x: Tensor) -> Tensor:
    """Returns the Frobenius norm of each matrix."""
    return norm(x, (1, 2))


def row_rms(x: Tensor, layers: Layers) -> Tensor:
    """Returns the root mean square of each row, without its padding."""
    return norm(x, (2,)) / layers.root_outputs


def cosine(first: Tensor, second: Tensor) -> Tensor:
    """Returns the cosine between two matrices, as vectors."""
    # The lengths of very faint matrices underflow before their product does.
    return ops.clip(total(first * second) / (length(first) * length(second) + TINY), -1.0, 1.0)
