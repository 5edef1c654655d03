"""One batch of inputs, targets and weights, and ways to take and join its rows."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import keras
import numpy as np
from numpy.typing import NDArray

from tf_fractal.lazy import IS_TENSORFLOW, components, is_tf, tf

# A default chunk holds about this many input values, within these limits on its examples.
_CHUNK_VALUES = 2**20
_CHUNK_EXAMPLES = (1, 4096)


class Batch(NamedTuple):
    """Arrays or tensors of any back end: dense, ragged, sparse or strings."""

    x: Any
    y: Any
    sample_weight: Any

    @property
    def leaves(self) -> list[Any]:
        return [leaf for leaf in keras.tree.flatten(tuple(self)) if leaf is not None]

    @property
    def size(self) -> int:
        return count_examples(tuple(self))

    @property
    def nbytes(self) -> int:
        return sum(map(_count_bytes, components(self.leaves)))

    def take(self, index: Any) -> "Batch":
        return Batch(*take_examples(tuple(self), index, self.size))

    def default_size(self) -> int:
        leaves = [leaf for leaf in keras.tree.flatten(self.x) if leaf is not None]
        values = sum(math.prod(size or 1 for size in leaf.shape[1:]) for leaf in leaves)
        return int(np.clip(2 ** int(math.log2(_CHUNK_VALUES / values)), *_CHUNK_EXAMPLES))

    def split(self, size: int) -> Iterator["Batch"]:
        if self.size <= size:
            yield self
        else:
            yield from (self.take(slice(at, at + size)) for at in range(0, self.size, size))


def count_examples(structure: Any) -> int:
    shapes: Iterator[Any] = (getattr(leaf, "shape", ()) for leaf in keras.tree.flatten(structure))
    return next((int(shape[0]) for shape in shapes if len(shape)), 0)


def take_examples(structure: Any, index: Any, size: int) -> Any:
    """Indexes each array that has `size` rows. A custom step's data may hold others."""
    return map_arrays(lambda x: _take(x, index) if count_examples(x) == size else x, structure)


def joined(batches: Sequence[Batch]) -> Batch:
    """Puts batches of one shape together."""

    def join(*leaves: Any) -> Any:
        if len(leaves) == 1 or not count_examples(leaves[0]):
            return leaves[0]
        return tf.concat(leaves, 0) if IS_TENSORFLOW else keras.ops.concatenate(leaves)

    return keras.tree.map_structure(join, *batches)


def map_arrays(function: Any, structure: Any) -> Any:
    return keras.tree.map_structure(lambda x: None if x is None else function(x), structure)


def as_tensors(structure: Any) -> Any:
    """Gives each array to the back end, which on PyTorch also moves it to the model's device."""
    if IS_TENSORFLOW:
        return tf.nest.map_structure(_as_tensorflow_tensor, structure)
    return map_arrays(_as_dense_tensor, structure)


def _as_tensorflow_tensor(leaf: Any) -> Any:
    return tf.convert_to_tensor(leaf) if isinstance(leaf, np.ndarray | np.generic) else leaf


def _as_dense_tensor(leaf: Any) -> Any:
    if hasattr(leaf, "toarray"):  # A SciPy matrix is made dense a chunk at a time.
        leaf = leaf.toarray()
    return keras.ops.convert_to_tensor(leaf)


def to_numpy(tensor: Any) -> NDArray[Any]:
    """Returns a tensor's values. If JAX has spread it over processes, all of them must ask."""
    if not getattr(tensor, "is_fully_addressable", True) and not tensor.is_fully_replicated:
        from jax.experimental import multihost_utils

        return np.asarray(multihost_utils.process_allgather(tensor, tiled=True))
    if isinstance(tensor, np.ndarray):
        return tensor
    return np.asarray(keras.ops.convert_to_numpy(tensor))


def is_dense(leaf: Any) -> bool:
    """Whether it is an ordinary array or tensor, and neither ragged nor sparse."""
    if IS_TENSORFLOW:
        return isinstance(leaf, tf.Tensor | np.ndarray)
    return isinstance(leaf, np.ndarray) or (
        keras.ops.is_tensor(leaf) and not hasattr(leaf, "todense")
    )


def _count_bytes(leaf: Any) -> int:
    if not is_tf(leaf, "Tensor"):
        return int(getattr(leaf, "nbytes", 0))
    if leaf.dtype == tf.string:
        return int(tf.reduce_sum(tf.strings.length(leaf)))
    return int(math.prod(leaf.shape) * leaf.dtype.size)


def _take(array: Any, index: Any) -> Any:
    if is_tf(array, "SparseTensor"):
        rows = np.arange(array.shape[0])[index]
        places = np.full(array.shape[0], -1)
        places[rows] = np.arange(len(rows))
        indices = array.indices.numpy()
        indices[:, 0] = places[indices[:, 0]]
        kept = indices[:, 0] >= 0
        shape = [len(rows), *array.shape[1:]]
        return tf.sparse.reorder(tf.SparseTensor(indices[kept], array.values[kept], shape))
    if isinstance(index, slice) or not is_tf(array, "Tensor", "RaggedTensor"):
        return array[index]
    return tf.gather(array, index)
