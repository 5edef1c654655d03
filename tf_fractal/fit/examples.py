"""Rows of a batch, whatever its tensors: dense, ragged, sparse or strings."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tf_fractal.fit.records import Batch

# A replay holds every layer's output, and a batch may be one that trains only in micro-batches.
_PIECE_VALUES, _FEWEST_ROWS = 2**19, 16


class Examples(NamedTuple):
    x: Any
    y: Any
    sample_weight: Any

    @classmethod
    def in_shares(cls, batch: Batch) -> list["Examples"]:
        """Returns the rows of each of this worker's replicas that has any."""
        shares = [cls(share.x, share.y, share.sample_weight) for share in batch.shares]
        # A custom step may use the third place for something that is not one value a row.
        shares = [
            share if count_rows(share.sample_weight) else share._replace(sample_weight=None)
            for share in shares
        ]
        return [share for share in shares if share.size]

    @property
    def size(self) -> int:
        return count_rows(self.x)

    def rows(self, start: int, stop: int) -> "Examples":
        return Examples(*slice_rows(tuple(self), start, stop, self.size))

    def spread(self, count: int) -> "Examples":
        """Returns at most `count` rows from all over the batch, which may be sorted by class."""
        if self.size <= count or any(isinstance(a, tf.SparseTensor) for a in tf.nest.flatten(self)):
            return self.rows(0, min(count, self.size))
        return take_rows(self, np.random.default_rng(0).choice(self.size, count, False), self.size)

    def pieces(self) -> Iterator["Examples"]:
        """Cuts a large batch into even pieces that are safe to replay."""
        values = sum(map(_count_values, tf.nest.flatten(self.x, expand_composites=True)))
        count = max(1, min(-(-values // _PIECE_VALUES), self.size // _FEWEST_ROWS))
        for index in range(count):
            yield self.rows(index * self.size // count, (index + 1) * self.size // count)


def joined(examples: Sequence[Examples]) -> Examples:
    """Puts batches together; if their shapes differ, it returns the first."""

    def join(*leaves: Any) -> Any:
        return tf.concat(leaves, axis=0) if count_rows(leaves[0]) else leaves[0]

    try:
        return tf.nest.map_structure(join, *examples) if len(examples) > 1 else examples[0]
    except (tf.errors.InvalidArgumentError, TypeError, ValueError):
        return examples[0]


def count_rows(structure: Any) -> int:
    shapes: Iterator[Any] = (getattr(leaf, "shape", ()) for leaf in tf.nest.flatten(structure))
    return next((int(shape[0]) for shape in shapes if len(shape)), 0)


def count_bytes(batch: Batch) -> int:
    leaves = tf.nest.flatten(batch.data, expand_composites=True)
    tensors = (leaf for leaf in leaves if isinstance(leaf, tf.Tensor))
    return sum(
        int(tf.reduce_sum(tf.strings.length(tensor)))
        if tensor.dtype == tf.string
        else _count_values(tensor) * tensor.dtype.size
        for tensor in tensors
    )


def slice_rows(structure: Any, start: int, stop: int, size: int) -> Any:
    """Cuts each tensor that has `size` rows."""

    def cut(leaf: Any) -> Any:
        if stop - start == size or count_rows(leaf) != size:
            return leaf
        if isinstance(leaf, tf.SparseTensor):
            rest = list(leaf.shape[1:])
            return tf.sparse.slice(leaf, [start] + [0] * len(rest), [stop - start, *rest])
        return leaf[start:stop]

    return tf.nest.map_structure(cut, structure)


def take_rows(structure: Any, rows: Any, size: int) -> Any:
    return tf.nest.map_structure(
        lambda leaf: tf.gather(leaf, rows) if count_rows(leaf) == size else leaf, structure
    )


def non_finite_rows(structure: Any, size: int) -> list[int]:
    """Returns the rows that hold NaN or infinity, among the tensors that have `size` rows."""
    rows: set[int] = set()
    for leaf in tf.nest.flatten(structure):
        if not tf.is_tensor(leaf) or not leaf.dtype.is_floating or count_rows(leaf) != size:
            continue
        if isinstance(leaf, tf.SparseTensor):
            found = leaf.indices[:, 0][~tf.math.is_finite(leaf.values)]
        else:
            bad = ~tf.math.is_finite(leaf)
            found = np.flatnonzero(tf.reduce_any(bad, axis=list(range(1, len(leaf.shape)))))
        rows.update(np.asarray(found).tolist())
    return sorted(rows)


def _count_values(leaf: Any) -> int:
    return int(leaf.shape.num_elements()) if isinstance(leaf, tf.Tensor) else 0
