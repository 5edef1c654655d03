"""Reads arrays, a dataset or a list of batches in chunks that fit in memory."""

import dataclasses
import functools
import math
import sys
from collections.abc import Iterable, Iterator, Sequence, Sized
from typing import Any

import keras
import numpy as np

from tf_fractal import checks
from tf_fractal.data.batch import Batch, is_dense, map_arrays, to_numpy
from tf_fractal.lazy import IS_TENSORFLOW, is_tf, tf

_MAX_SAMPLE_CHUNKS = 16
_ROUNDING_SLACK = 1e-9  # keeps a product that should be a whole number from being rounded up


@dataclasses.dataclass(frozen=True, eq=False)
class Chunks:
    """Data that can be iterated over many times, as one `Batch` for each chunk.

    Attributes:
        parts: The data, as batches in memory.
        dataset: The data, as a finite dataset of batches. It takes the place of `parts`.
        size: The most examples in a chunk; by default, a whole batch.
        order: The order in which to read the examples, if there is only one part.
        divisible: False if the model needs each chunk whole.
        is_replicated: Whether every worker holds all of the data, and not only its own shard.
        are_batches: Whether each chunk is a batch of `fit`, whose loss counts by its size.
    """

    parts: Sequence[Batch] = ()
    dataset: Any = None
    size: int | None = None
    order: Any = None
    divisible: bool = True
    is_replicated: bool = True
    are_batches: bool = False

    def __iter__(self) -> Iterator[Batch]:
        if self.order is not None:
            size = self.size or len(self.order)
            for start in range(0, len(self.order), size):
                yield self.parts[0].take(self.order[start : start + size])
            return
        batches: Iterable[Batch] = self.parts
        if self.dataset is not None:
            batches = _read_batches(self.dataset)
        for batch in batches:
            yield from batch.split(self.size or batch.size)

    @functools.cached_property
    def sizes(self) -> list[int]:
        """The number of examples in each chunk."""
        return [chunk.size for chunk in self]

    @property
    def count(self) -> int:
        """The number of examples in all chunks."""
        return sum(self.sizes)

    def sample(self, count: int, seed: int) -> "Chunks":
        """Returns a fixed sample of the data: about `count` examples, fewer if they are large."""
        if not self.count:
            return self
        default_size = next(iter(self)).default_size()
        size = self.size or default_size
        count = min(count, _MAX_SAMPLE_CHUNKS * max(size, default_size))
        if count >= self.count:
            return self
        fraction = count / self.count
        has_few_parts = 0 < len(self.parts) <= max(1, _MAX_SAMPLE_CHUNKS * fraction)
        if not self.divisible:
            parts = self._evenly_spaced_pieces(fraction, max_size=self.count)
        elif has_few_parts:
            parts = self._random_examples(fraction, seed)
        else:  # Batches may differ in shape, so their examples cannot be mixed.
            parts = self._evenly_spaced_pieces(fraction, max_size=min(size, count))
        return dataclasses.replace(self, parts=parts, dataset=None, order=None)

    def _random_examples(self, fraction: float, seed: int) -> list[Batch]:
        """Returns a random `fraction` of each part."""
        generator = np.random.default_rng(seed)
        samples = []
        for part in self.parts:
            count = math.ceil(part.size * fraction - _ROUNDING_SLACK)
            samples.append(part.take(generator.choice(part.size, count, replace=False)))
        return samples

    def _evenly_spaced_pieces(self, fraction: float, max_size: int) -> list[Batch]:
        """Returns runs of at most `max_size` examples that make up a `fraction` of the data."""
        pieces = []
        shortfall = 0.0  # examples that the sample lacks, of its share of those read so far
        for chunk in self:
            for piece in chunk.split(max_size):
                if shortfall >= 0:
                    pieces.append(piece)
                    shortfall -= piece.size
                shortfall += piece.size * fraction
        return pieces


def given_chunks(
    x: Any,
    y: Any = None,
    sample_weight: Any = None,
    *,
    batch_size: int | None = None,
    name: str = "x",
) -> Chunks:
    """Checks the data that a user gave, and returns it as chunks.

    Args:
        x: Arrays, a `tf.data.Dataset`, a `keras.utils.PyDataset` or a PyTorch `DataLoader`.
        y: Targets, if `x` is not a dataset.
        sample_weight: Sample weights, if `x` is not a dataset.
        batch_size: The most examples in a chunk.
        name: What error messages call `x`.

    Raises:
        TypeError: If the data is of none of those kinds.
        ValueError: If the data is empty, endless, unbatched or of unequal lengths.
    """
    size = None if batch_size is None else checks.integer("batch_size", batch_size)
    if is_tf(x, "data.Dataset") or isinstance(x, keras.utils.PyDataset) or _is_data_loader(x):
        _check_dataset(x, y, sample_weight, name)
        chunks = Chunks(dataset=x, size=size)
        if next(iter(chunks), None) is None:
            raise ValueError(f"`{name}` must not be empty. Received a dataset of no batches.")
        return chunks
    arrays = _checked_arrays(Batch(x, y, sample_weight), name)
    return Chunks([arrays], size=size or arrays.default_size())


def _is_data_loader(value: Any) -> bool:
    torch_data = sys.modules.get("torch.utils.data")
    return torch_data is not None and isinstance(value, torch_data.DataLoader)


def _read_batches(dataset: Any) -> Iterator[Batch]:
    """Yields a dataset's elements as batches that the back end can use."""
    for element in _read_elements(dataset):
        batch = Batch(*keras.utils.unpack_x_y_sample_weight(element))
        if IS_TENSORFLOW and is_tf(dataset, "data.Dataset"):
            yield batch
        else:
            yield _checked_arrays(batch, "x")


def _read_elements(dataset: Any) -> Iterator[Any]:
    if isinstance(dataset, keras.utils.PyDataset):
        for index in range(dataset.num_batches):
            yield dataset[index]
    elif _is_data_loader(dataset):
        import torch

        with torch.random.fork_rng(devices=[]):  # Each pass draws from the global generator.
            yield from dataset
    else:
        yield from dataset


def _as_array(value: Any) -> Any:
    """Converts one of the user's arrays as `fit` would."""
    if is_tf(value, "RaggedTensor", "SparseTensor"):
        return value
    if hasattr(value, "tocoo"):
        return _from_scipy(value)
    if hasattr(value, "iloc"):
        return _from_pandas(value)
    return to_numpy(value) if is_dense(value) else np.asarray(value)


def _from_scipy(matrix: Any) -> Any:
    """Returns a sparse matrix in a form whose rows can be selected."""
    if not IS_TENSORFLOW:
        return matrix.tocsr()
    entries = matrix.tocoo()
    indices = np.column_stack([entries.row, entries.col])
    return tf.sparse.reorder(tf.SparseTensor(indices, entries.data, entries.shape))


def _from_pandas(frame: Any) -> Any:
    """Returns a `Series` as one column, and a `DataFrame` of mixed numeric types as floats."""
    array = np.asarray(frame)
    array = array.reshape(len(array), -1)
    if array.dtype == object and not any(isinstance(item, str) for item in array[:1].flat):
        return array.astype(keras.config.floatx())
    return array


def _checked_arrays(data: Batch, name: str) -> Batch:
    """Converts the user's arrays, and checks that they hold equally many examples."""
    arrays = Batch(*(map_arrays(_as_array, field) for field in data))
    if data.x is None or any(len(leaf.shape) == 0 for leaf in arrays.leaves):
        received = ", ".join(type(field).__name__ for field in data if field is not None)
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
    """Raises `ValueError` unless the dataset is finite, batched and given alone."""
    if y is not None or sample_weight is not None:
        raise ValueError(
            f"`y` and `sample_weight` must be None when `{name}` is a dataset, which yields them."
        )
    if _is_data_loader(dataset):
        if not isinstance(dataset.dataset, Sized):
            raise ValueError(f"`{name}` must be a finite dataset. Received one with no `__len__`.")
    elif isinstance(dataset, keras.utils.PyDataset):
        if dataset.num_batches is None:
            raise ValueError(f"`{name}` must be a finite dataset. Received: num_batches=None")
    else:
        _check_tensorflow_dataset(dataset, name)


def _check_tensorflow_dataset(dataset: Any, name: str) -> None:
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
