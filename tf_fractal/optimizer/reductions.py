"""Sums and means over each matrix of a batch. They keep its three axes."""

from tf_fractal.optimizer.backends import Tensor, ops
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


def cosine(first: Tensor, second: Tensor) -> Tensor:
    """Returns the cosine between two matrices, as vectors."""
    lengths = ops.sqrt(total(first * first)) * ops.sqrt(total(second * second))
    return total(first * second) / (lengths + TINY)
