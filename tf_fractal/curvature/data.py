"""One batch; and arrays, a dataset or a list of batches, read a chunk at a time."""

import copy
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from tf_fractal import checks

# A default chunk holds about this many input values, within these limits on its examples.
_CHUNK_VALUES = 2**20
_CHUNK_EXAMPLES = (1, 4096)
_SAMPLE_CHUNKS = 16


class Batch(NamedTuple):
    """Arrays or tensors of any back end: dense, ragged, sparse or strings."""

    x: Any
    y: Any
    sample_weight: Any

    @property
    def leaves(self) -> list[Any]:
        return [leaf for leaf in tf.nest.flatten(tuple(self)) if leaf is not None]

    @property
    def size(self) -> int:
        return count_rows(tuple(self))

    @property
    def nbytes(self) -> int:
        return sum(map(_count_bytes, tf.nest.flatten(self.leaves, expand_composites=True)))

    def rows(self, index: Any) -> "Batch":
        return Batch(*take_rows(tuple(self), index, self.size))

    def default_size(self) -> int:
        leaves = [leaf for leaf in tf.nest.flatten(self.x) if leaf is not None]
        values = sum(math.prod(size or 1 for size in leaf.shape[1:]) for leaf in leaves)
        return int(np.clip(2 ** int(math.log2(_CHUNK_VALUES / values)), *_CHUNK_EXAMPLES))

    def split(self, size: int) -> Iterator["Batch"]:
        if self.size <= size:
            yield self
        else:
            yield from (self.rows(slice(at, at + size)) for at in range(0, self.size, size))


class Chunks:
    """Data that can be read many times. A dataset's batches are its chunks.

    Attributes:
        are_batches: Whether each chunk is a batch of `fit`, whose loss counts by its rows alone.
        is_common: Whether every worker holds all of it, and not just a share.
        divisible: False if a model needs each chunk whole.
    """

    are_batches, is_common, divisible = False, True, True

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
        self._dataset = x if isinstance(x, tf.data.Dataset | keras.utils.PyDataset) else None
        self._parts: list[Batch] = []
        self._order: Any = None
        if self._dataset is None:
            self._parts = [_from_arrays(Batch(x, y, sample_weight), name)]
            self._size = self._size or self._parts[0].default_size()
        else:
            _check_dataset(self._dataset, y, sample_weight, name)

    @classmethod
    def of_batches(
        cls, batches: Sequence[Batch], batch_size: int | None, divisible: bool = True
    ) -> "Chunks":
        """Refers to this worker's share of some batches, without copying them."""
        chunks = cls.__new__(cls)
        chunks._size = batch_size if divisible else None
        chunks._name, chunks._dataset, chunks._order = "x", None, None
        chunks._parts = [batch for batch in batches if batch.size]
        chunks.are_batches = all(part.size <= (chunks._size or part.size) for part in chunks._parts)
        chunks.is_common, chunks.divisible = False, divisible
        return chunks

    def __iter__(self) -> Iterator[Batch]:
        if self._order is not None:
            starts = range(0, len(self._order), size := self._size or len(self._order))
            yield from (self._parts[0].rows(self._order[at : at + size]) for at in starts)
            return
        for part in self._parts if self._dataset is None else _batches(self._dataset):
            yield from part.split(self._size or part.size)

    @functools.cached_property
    def sizes(self) -> list[int]:
        sizes = [chunk.size for chunk in self]
        if not sizes and self.is_common:
            raise ValueError(f"`{self._name}` must not be empty. Received a dataset of no batches.")
        return sizes

    @property
    def count(self) -> int:
        return sum(self.sizes)

    def for_model(self, fixed_size: int | None, mixed: bool, seed: int) -> "Chunks":
        """Returns arrays cut to a stateful model's batch, or `mixed` so that chunks are alike."""
        if not self.is_common or not (fixed_size or (mixed and self._parts and self.sizes[1:])):
            return self
        chunks = self._with_parts(self._parts)
        chunks._dataset = self._dataset
        if fixed_size:
            chunks._size, chunks.divisible = fixed_size, False
        if mixed and self._parts:
            chunks._order = np.random.default_rng(seed).permutation(self.count)
        return chunks

    def sample(self, count: int, seed: int) -> "Chunks":
        """Returns a fixed share of the data: about `count` examples, fewer if they are large."""
        if not self.count:
            return self
        first = next(iter(self))
        size = self._size or first.default_size()
        count = min(count, _SAMPLE_CHUNKS * max(size, first.default_size()))
        if count >= self.count:
            return self
        share, generator = count / self.count, np.random.default_rng(seed)
        if self.divisible and 0 < len(self._parts) <= max(1, _SAMPLE_CHUNKS * share):
            parts = [
                part.rows(generator.choice(part.size, math.ceil(part.size * share - 1e-9), False))
                for part in self._parts
            ]
        else:
            # Batches may differ in shape, so take whole pieces, evenly spaced.
            parts, due, most = [], 0.0, min(size, count) if self.divisible else self.count
            for piece in (piece for chunk in self for piece in chunk.split(most)):
                if due >= 0:
                    parts.append(piece)
                    due -= piece.size
                due += piece.size * share
        return self._with_parts(parts)

    def _with_parts(self, parts: list[Batch]) -> "Chunks":
        chunks = copy.copy(self)
        vars(chunks).pop("sizes", None)
        chunks._parts, chunks._dataset, chunks._order = parts, None, None
        return chunks


def count_rows(structure: Any) -> int:
    shapes: Iterator[Any] = (getattr(leaf, "shape", ()) for leaf in tf.nest.flatten(structure))
    return next((int(shape[0]) for shape in shapes if len(shape)), 0)


def take_rows(structure: Any, index: Any, size: int) -> Any:
    """Indexes each array that has `size` rows. A custom step's data may hold others."""
    return _map(lambda leaf: _take(leaf, index) if count_rows(leaf) == size else leaf, structure)


def joined(batches: Sequence[Batch]) -> Batch:
    """Puts batches of one shape together."""

    def join(*leaves: Any) -> Any:
        if len(leaves) == 1 or not count_rows(leaves[0]):
            return leaves[0]
        return tf.concat(leaves, 0) if tf.is_tensor(leaves[0]) else keras.ops.concatenate(leaves)

    return tf.nest.map_structure(join, *batches)


def _count_bytes(leaf: Any) -> int:
    if not isinstance(leaf, tf.Tensor):
        return int(getattr(leaf, "nbytes", 0))
    if leaf.dtype == tf.string:
        return int(tf.reduce_sum(tf.strings.length(leaf)))
    return int(math.prod(leaf.shape) * leaf.dtype.size)


def _map(function: Any, structure: Any) -> Any:
    return tf.nest.map_structure(lambda x: None if x is None else function(x), structure)


def _take(array: Any, index: Any) -> Any:
    if isinstance(array, tf.SparseTensor):
        rows = np.arange(array.shape[0])[index]
        places = np.full(array.shape[0], -1)
        places[rows] = np.arange(len(rows))
        indices = array.indices.numpy()
        indices[:, 0] = places[indices[:, 0]]
        kept = indices[:, 0] >= 0
        shape = [len(rows), *array.shape[1:]]
        return tf.sparse.reorder(tf.SparseTensor(indices[kept], array.values[kept], shape))
    if isinstance(index, slice) or not tf.is_tensor(array):
        return array[index]
    return tf.gather(array, index)


def _batches(dataset: Any) -> Iterator[Batch]:
    if isinstance(dataset, tf.data.Dataset):
        return (Batch(*keras.utils.unpack_x_y_sample_weight(batch)) for batch in dataset)
    batches = (dataset[index] for index in range(dataset.num_batches))
    return (_from_arrays(Batch(*keras.utils.unpack_x_y_sample_weight(b)), "x") for b in batches)


def _as_array(value: Any) -> Any:
    """Reads an array as `fit` does."""
    if isinstance(value, tf.RaggedTensor | tf.SparseTensor):
        return value
    if hasattr(value, "tocoo"):
        entries = value.tocoo()
        indices = np.column_stack([entries.row, entries.col])
        return tf.sparse.reorder(tf.SparseTensor(indices, entries.data, entries.shape))
    array = np.asarray(value)
    if hasattr(value, "iloc"):  # pandas: a Series is a column, and mixed columns become floats
        array = array.reshape(len(array), -1)
        if array.dtype == object and not any(isinstance(item, str) for item in array[:1].flat):
            array = array.astype(keras.config.floatx())
    return array


def _from_arrays(data: Batch, name: str) -> Batch:
    arrays = Batch(*(_map(_as_array, part) for part in data))
    if data.x is None or any(len(leaf.shape) == 0 for leaf in arrays.leaves):
        received = ", ".join(type(part).__name__ for part in data if part is not None)
        raise TypeError(
            f"`{name}` must be a `tf.data.Dataset`, a `PyDataset` or arrays with a row for each "
            f"example. Received: {received or None}"
        )
    lengths = [leaf.shape[0] for leaf in arrays.leaves]
    if len(set(lengths)) > 1 or not lengths[0]:
        raise ValueError(
            f"The arrays of `{name}`, its targets and its weights must have one length, above "
            f"zero. Received lengths {lengths}"
        )
    return arrays


def _check_dataset(dataset: Any, y: Any, sample_weight: Any, name: str) -> None:
    if y is not None or sample_weight is not None:
        raise ValueError(
            f"`y` and `sample_weight` must be None when `{name}` is a dataset, which yields them."
        )
    if isinstance(dataset, keras.utils.PyDataset):
        if dataset.num_batches is None:
            raise ValueError(f"`{name}` must be a finite dataset. Received: num_batches=None")
        return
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
