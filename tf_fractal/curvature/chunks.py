"""Arrays or a dataset, read a chunk at a time."""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from tf_fractal import checks

# A default chunk holds about this many input values, within these limits on its examples.
_CHUNK_VALUES = 2**20
_CHUNK_EXAMPLES = (1, 4096)
_SAMPLE_CHUNKS = 16


class Chunk(NamedTuple):
    x: Any
    y: Any
    sample_weight: Any

    @property
    def size(self) -> int:
        return int(keras.tree.flatten(self.x)[0].shape[0])

    @property
    def total_weight(self) -> float:
        if self.sample_weight is None:
            return self.size
        return float(np.sum(keras.tree.flatten(self.sample_weight)[0]))

    def rows(self, index: Any) -> "Chunk":
        return Chunk(*(_map(lambda array: array[index], part) for part in self))

    def default_size(self) -> int:
        leaves = keras.tree.flatten(self.x)
        values = sum(math.prod(size or 1 for size in leaf.shape[1:]) for leaf in leaves)
        return int(np.clip(2 ** int(math.log2(_CHUNK_VALUES / values)), *_CHUNK_EXAMPLES))

    def split(self, size: int) -> Iterator["Chunk"]:
        if self.size <= size:
            yield self
        else:
            yield from (self.rows(slice(at, at + size)) for at in range(0, self.size, size))


class Chunks:
    """Training data that can be read many times. A dataset's batches are its chunks."""

    def __init__(
        self,
        x: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        batch_size: int | None = None,
        name: str = "x",
    ) -> None:
        self._size = None if batch_size is None else checks.integer("batch_size", batch_size)
        self._name = name
        self._dataset = x if isinstance(x, tf.data.Dataset) else None
        self._parts: list[Chunk] = []
        if self._dataset is None:
            self._parts = [_from_arrays(Chunk(x, y, sample_weight), name)]
            self._size = self._size or self._parts[0].default_size()
        else:
            _check_dataset(self._dataset, y, sample_weight, name)

    def __iter__(self) -> Iterator[Chunk]:
        parts: Any = self._parts
        if self._dataset is not None:
            parts = (Chunk(*keras.utils.unpack_x_y_sample_weight(b)) for b in self._dataset)
        for part in parts:
            yield from part.split(self._size or part.size)

    @functools.cached_property
    def totals(self) -> tuple[int, float]:
        """The number of examples, and the sum of their weights."""
        sizes = [(chunk.size, chunk.total_weight) for chunk in self]
        if not sizes:
            raise ValueError(f"`{self._name}` must not be empty. Received a dataset of no batches.")
        return sum(size for size, _ in sizes), sum(weight for _, weight in sizes)

    @property
    def count(self) -> int:
        return self.totals[0]

    def sample(self, count: int, seed: int) -> "Chunks":
        """Returns a fixed share of the data: about `count` examples, fewer if they are large."""
        first = next(iter(self))
        size = self._size or first.default_size()
        count = min(count, _SAMPLE_CHUNKS * max(size, first.default_size()))
        if count >= self.count:
            return self
        generator = np.random.default_rng(seed)
        if self._dataset is None:
            parts = [self._parts[0].rows(generator.choice(self.count, count, replace=False))]
        else:
            # Batches may differ in shape, so take whole pieces, evenly spaced.
            parts, due = [], 0.0
            for piece in (piece for chunk in self for piece in chunk.split(min(size, count))):
                if due >= 0:
                    parts.append(piece)
                    due -= piece.size
                due += piece.size * count / self.count
        sample = Chunks(*parts[0], batch_size=size)
        sample._parts = parts
        return sample


def _map(function: Any, structure: Any) -> Any:
    return keras.tree.map_structure(lambda x: None if x is None else function(x), structure)


def _from_arrays(data: Chunk, name: str) -> Chunk:
    arrays = Chunk(*(_map(np.asarray, part) for part in data))
    leaves = [leaf for leaf in keras.tree.flatten(tuple(arrays)) if leaf is not None]
    if data.x is None or any(leaf.ndim == 0 for leaf in leaves):
        received = ", ".join(type(part).__name__ for part in data if part is not None)
        raise TypeError(
            f"`{name}` must be a `tf.data.Dataset` or arrays with a row for each example. "
            f"Received: {received or None}"
        )
    lengths = [len(leaf) for leaf in leaves]
    if len(set(lengths)) > 1 or not lengths[0]:
        raise ValueError(
            f"The arrays of `{name}`, its targets and its weights must have one length, above "
            f"zero. Received lengths {lengths}"
        )
    return arrays


def _check_dataset(dataset: tf.data.Dataset, y: Any, sample_weight: Any, name: str) -> None:
    if y is not None or sample_weight is not None:
        raise ValueError(
            f"`y` and `sample_weight` must be None when `{name}` is a dataset, which yields them."
        )
    if dataset.cardinality() == tf.data.INFINITE_CARDINALITY:
        raise ValueError(
            f"`{name}` must be a finite dataset. Received an endless one: "
            "pass it before `repeat()`, or after `take()`."
        )
    specs = [spec for spec in keras.tree.flatten(dataset.element_spec) if hasattr(spec, "shape")]
    if any(spec.shape.rank == 0 for spec in specs):
        raise ValueError(
            f"`{name}` must be a dataset of batches; call `batch()` on it. "
            f"Received elements {dataset.element_spec}"
        )
