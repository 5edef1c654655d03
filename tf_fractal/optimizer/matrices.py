"""Arithmetic on a shelf of blocks.

Its matrices are a list with an array for each stack, of shape (blocks, inputs, outputs). What has
a number for each row, each column or each block is one array for the whole shelf, padded with
zeros. So only the few operations on whole matrices are repeated for each stack, and a model of
many shapes compiles quickly.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Annotated, Any, NamedTuple

from tf_fractal.optimizer import backends
from tf_fractal.optimizer.backends import Tensor, ops

Matrices = list[Tensor]
Numbers = Annotated[Tensor, "of shape (blocks, 1, 1)"]
Rows = Annotated[Tensor, "of shape (blocks, inputs, 1)"]
Columns = Annotated[Tensor, "of shape (blocks, 1, outputs)"]


class Pair(NamedTuple):
    kernel: Matrices
    bias: Columns


def each(function: Callable[..., Any], matrices: Matrices, *others: Any) -> list[Any]:
    """Calls it for each stack, on that stack's item of each list and its part of each array."""
    parts = (x if isinstance(x, list) else _cut(x, matrices) for x in others)
    return [function(*own) for own in zip(matrices, *parts, strict=True)]


def both(function: Callable[..., Tensor], *pairs: Pair) -> Pair:
    kernels, biases = zip(*pairs, strict=True)
    return Pair(each(function, *kernels), function(*biases))


def stacked(parts: Sequence[Tensor]) -> Tensor:
    """Pads arrays of three axes to one shape, and joins them along the first."""
    rows, columns = (max(x.shape[axis] for x in parts) for axis in (1, 2))
    runs = (_joined(list(run)) for _, run in itertools.groupby(parts, lambda x: x.shape[1:]))
    return _joined([backends.padded(x, rows - x.shape[1], columns - x.shape[2]) for x in runs])


def row_dots(first: Matrices, second: Matrices) -> Rows:
    return stacked(each(lambda a, b: ops.sum(a * b, 2, keepdims=True), first, second))


def weighted_sum(shares: Rows, matrices: Matrices) -> Columns:
    return stacked(each(lambda x, own: transposed(own) @ x, matrices, shares))


def gram(x: Tensor) -> Tensor:
    return ops.einsum("nij,nik->njk", x, x)


def total(x: Tensor) -> Numbers:
    return ops.sum(x, (1, 2), keepdims=True)


def transposed(x: Tensor) -> Tensor:
    return ops.transpose(x, (0, 2, 1))


def mixed(old: Any, new: Any, share: Any) -> Any:
    """A running mean. Unlike old + share · (new − old), it keeps a new value far below the old."""
    return (1 - share) * old + share * new


def _joined(parts: list[Tensor]) -> Tensor:
    return ops.concatenate(parts) if parts[1:] else parts[0]


def _cut(array: Tensor, matrices: Matrices) -> Iterator[Tensor]:
    first = 0
    for count, inputs, outputs in (x.shape for x in matrices):
        shape = count, min(inputs, array.shape[1]), min(outputs, array.shape[2])
        yield backends.part(array, first, shape)
        first += count
