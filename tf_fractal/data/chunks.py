"""Arrays, a dataset or a list of batches, read a chunk at a time."""

import dataclasses
import functools
import math
import sys
from collections.abc import Iterator, Sequence, Sized
from typing import Any

import keras
import numpy as np

from tf_fractal import checks
from tf_fractal.data.batch import Batch, is_dense, map_arrays, to_numpy
from tf_fractal.lazy import IS_TENSORFLOW, is_tf, tf

_SAMPLE_CHUNKS = 16


@dataclasses.dataclass(frozen=True, eq=False)
class Chunks:
    """Data that can be read many times: that of `dataset`, or else of `parts`."""

    parts: Sequence[Batch] = ()
    dataset: Any = None
    size: int | None = None  # the most rows in a chunk; by default, a whole batch
    order: Any = None  # in which to read the rows of the one part
    divisible: bool = True  # False if a model needs each chunk whole
    is_common: bool = True  # Every worker holds all of it, and not just a share.
    are_batches: bool = False  # Each chunk is a batch of `fit`, whose loss counts by its rows.

    def __iter__(self) -> Iterator[Batch]:
        if self.order is not None:
            starts = range(0, len(self.order), size := self.size or len(self.order))
            yield from (self.parts[0].take(self.order[at : at + size]) for at in starts)
            return
        for part in self.parts if self.dataset is None else _batches(self.dataset):
            yield from part.split(self.size or part.size)

    @functools.cached_property
    def sizes(self) -> list[int]:
        return [chunk.size for chunk in self]

    @property
    def count(self) -> int:
        return sum(self.sizes)

    def sample(self, count: int, seed: int) -> "Chunks":
        """Returns a fixed share of the data: about `count` examples, fewer if they are large."""
        if not self.count:
            return self
        first = next(iter(self))
        size = self.size or first.default_size()
        count = min(count, _SAMPLE_CHUNKS * max(size, first.default_size()))
        if count >= self.count:
            return self
        share, generator = count / self.count, np.random.default_rng(seed)
        if self.divisible and 0 < len(self.parts) <= max(1, _SAMPLE_CHUNKS * share):
            parts = [
                part.take(generator.choice(part.size, math.ceil(part.size * share - 1e-9), False))
                for part in self.parts
            ]
        else:
            # Batches may differ in shape, so take whole pieces, evenly spaced.
            parts, due, most = [], 0.0, min(size, count) if self.divisible else self.count
            for piece in (piece for chunk in self for piece in chunk.split(most)):
                if due >= 0:
                    parts.append(piece)
                    due -= piece.size
                due += piece.size * share
        return dataclasses.replace(self, parts=parts, dataset=None, order=None)


def given_chunks(
    x: Any,
    y: Any = None,
    sample_weight: Any = None,
    *,
    batch_size: int | None = None,
    name: str = "x",
) -> Chunks:
    """Checks the data that a user gave as the argument `name`."""
    size = None if batch_size is None else checks.integer("batch_size", batch_size)
    if is_tf(x, "data.Dataset") or isinstance(x, keras.utils.PyDataset) or _is_data_loader(x):
        _check_dataset(x, y, sample_weight, name)
        chunks = Chunks(dataset=x, size=size)
        if next(iter(chunks), None) is None:
            raise ValueError(f"`{name}` must not be empty. Received a dataset of no batches.")
        return chunks
    arrays = _from_arrays(Batch(x, y, sample_weight), name)
    return Chunks([arrays], size=size or arrays.default_size())


def _is_data_loader(value: Any) -> bool:
    torch_data = sys.modules.get("torch.utils.data")
    return torch_data is not None and isinstance(value, torch_data.DataLoader)


def _batches(dataset: Any) -> Iterator[Batch]:
    for element in _elements(dataset):
        batch = Batch(*keras.utils.unpack_x_y_sample_weight(element))
        if IS_TENSORFLOW and is_tf(dataset, "data.Dataset"):
            yield batch
        else:
            yield _from_arrays(batch, "x")


def _elements(dataset: Any) -> Iterator[Any]:
    if isinstance(dataset, keras.utils.PyDataset):
        yield from (dataset[index] for index in range(dataset.num_batches))
    elif _is_data_loader(dataset):
        import torch

        with torch.random.fork_rng(devices=[]):  # Each pass draws from the global generator.
            yield from dataset
    else:
        yield from dataset


def _as_array(value: Any) -> Any:
    """Reads an array as `fit` does."""
    if is_tf(value, "RaggedTensor", "SparseTensor"):
        return value
    if hasattr(value, "tocoo"):
        if not IS_TENSORFLOW:
            return value.tocsr()
        entries = value.tocoo()
        indices = np.column_stack([entries.row, entries.col])
        return tf.sparse.reorder(tf.SparseTensor(indices, entries.data, entries.shape))
    array = to_numpy(value) if is_dense(value) else np.asarray(value)
    if hasattr(value, "iloc"):  # pandas: a Series is a column, and mixed columns become floats
        array = array.reshape(len(array), -1)
        if array.dtype == object and not any(isinstance(item, str) for item in array[:1].flat):
            array = array.astype(keras.config.floatx())
    return array


def _from_arrays(data: Batch, name: str) -> Batch:
    arrays = Batch(*(map_arrays(_as_array, part) for part in data))
    if data.x is None or any(len(leaf.shape) == 0 for leaf in arrays.leaves):
        received = ", ".join(type(part).__name__ for part in data if part is not None)
        raise TypeError(
            f"`{name}` must be a `tf.data.Dataset`, a `PyDataset`, a `DataLoader` or arrays with "
            f"a row for each example. Received: {received or None}"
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
    if _is_data_loader(dataset):
        if not isinstance(dataset.dataset, Sized):
            raise ValueError(f"`{name}` must be a finite dataset. Received one with no `__len__`.")
        return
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
