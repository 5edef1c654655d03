"""Defines a batch of data, and functions on the arrays and tensors that it may hold."""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import keras
import numpy as np
from numpy.typing import NDArray

from tf_fractal.lazy import IS_TENSORFLOW, components, is_tf, tf

# A default chunk holds about this many input values, and at most this many examples.
_CHUNK_VALUES = 2**20
_MAX_CHUNK_SIZE = 4096


class Batch(NamedTuple):
    """Inputs, targets and sample weights, as `fit` takes them.

    Each is None, or a structure of arrays or tensors: dense, ragged, sparse or strings.
    """

    x: Any
    y: Any
    sample_weight: Any

    @property
    def leaves(self) -> list[Any]:
        """All of the batch's arrays and tensors."""
        return [leaf for leaf in keras.tree.flatten(tuple(self)) if leaf is not None]

    @property
    def size(self) -> int:
        """The number of examples."""
        return count_examples(tuple(self))

    @property
    def nbytes(self) -> int:
        """The memory that the batch's values take."""
        return sum(map(_count_bytes, components(self.leaves)))

    def take(self, index: Any) -> "Batch":
        """Returns the examples that a slice or an array of positions selects."""
        return Batch(*take_examples(tuple(self), index, self.size))

    def default_size(self) -> int:
        """Returns how many examples like these to evaluate at once: a power of two."""
        values_per_example = 0
        for leaf in keras.tree.flatten(self.x):
            if leaf is not None:
                # A ragged axis has no length.
                values_per_example += math.prod(length or 1 for length in leaf.shape[1:])
        size = 2 ** int(math.log2(_CHUNK_VALUES / values_per_example))
        return int(np.clip(size, 1, _MAX_CHUNK_SIZE))

    def split(self, size: int) -> Iterator["Batch"]:
        """Yields consecutive batches of at most `size` examples."""
        if self.size <= size:
            yield self
            return
        for start in range(0, self.size, size):
            yield self.take(slice(start, start + size))


def count_examples(structure: Any) -> int:
    """Returns the length of the first array in a structure, or 0 if it holds only scalars."""
    for leaf in keras.tree.flatten(structure):
        shape: Any = getattr(leaf, "shape", ())
        if len(shape):
            return int(shape[0])
    return 0


def take_examples(structure: Any, index: Any, size: int) -> Any:
    """Indexes each array of length `size`. A custom step's data may hold others, which stay."""

    def take(array: Any) -> Any:
        return _take(array, index) if count_examples(array) == size else array

    return map_arrays(take, structure)


def joined(batches: Sequence[Batch]) -> Batch:
    """Concatenates batches whose examples have the same shape."""

    def join(*leaves: Any) -> Any:
        if len(leaves) == 1 or not count_examples(leaves[0]):
            return leaves[0]
        return tf.concat(leaves, 0) if IS_TENSORFLOW else keras.ops.concatenate(leaves)

    return keras.tree.map_structure(join, *batches)


def map_arrays(function: Callable[[Any], Any], structure: Any) -> Any:
    """Applies a function to each leaf of a structure that is not None."""
    return keras.tree.map_structure(
        lambda leaf: None if leaf is None else function(leaf), structure
    )


def float_tensors(structure: Any) -> list[Any]:
    """Returns each floating-point array or tensor, and the values of ragged and sparse ones."""
    return [
        leaf
        for leaf in components(structure)
        if (keras.ops.is_tensor(leaf) or isinstance(leaf, np.ndarray))
        and "float" in str(leaf.dtype)
    ]


def is_dense(leaf: Any) -> bool:
    """Whether a value is an ordinary array or tensor, and neither ragged nor sparse."""
    if isinstance(leaf, np.ndarray):
        return True
    if IS_TENSORFLOW:
        return isinstance(leaf, tf.Tensor)
    return keras.ops.is_tensor(leaf) and not hasattr(leaf, "todense")


def as_tensors(structure: Any) -> Any:
    """Converts each array to a tensor, which on PyTorch also moves it to the model's device."""
    if IS_TENSORFLOW:
        return tf.nest.map_structure(_as_tensorflow_tensor, structure)
    return map_arrays(_as_dense_tensor, structure)


def to_numpy(tensor: Any) -> NDArray[Any]:
    """Returns a tensor's values. If JAX has spread it over processes, all of them must ask."""
    if not getattr(tensor, "is_fully_addressable", True) and not tensor.is_fully_replicated:
        from jax.experimental import multihost_utils

        return np.asarray(multihost_utils.process_allgather(tensor, tiled=True))
    if isinstance(tensor, np.ndarray):
        return tensor
    # Keras would copy these two kinds through an `__array__` method that NumPy 2 deprecates.
    if IS_TENSORFLOW and isinstance(tensor, tf.Variable):
        tensor = tf.convert_to_tensor(tensor)
    elif _is_plain_torch_tensor(tensor):
        return np.array(tensor.numpy(force=True))
    return np.asarray(keras.ops.convert_to_numpy(tensor))


def as_float_array(tensor: Any) -> NDArray[Any]:
    """Returns a tensor's values with at least one axis, and in at least single precision."""
    array = np.atleast_1d(to_numpy(tensor))
    if array.dtype == np.float64:
        return array
    return array.astype(np.float32, copy=False)


def norm(tensor: Any) -> float:
    """Returns the Euclidean norm of all of a tensor's values."""
    flat = as_float_array(tensor).ravel()
    # einsum, unlike dot, starts no BLAS threads to compete with the training step.
    with np.errstate(all="ignore"):
        return float(np.einsum("i,i", flat, flat)) ** 0.5


def _as_tensorflow_tensor(leaf: Any) -> Any:
    return tf.convert_to_tensor(leaf) if isinstance(leaf, np.ndarray | np.generic) else leaf


def _as_dense_tensor(leaf: Any) -> Any:
    if hasattr(leaf, "toarray"):  # A SciPy matrix is made dense a chunk at a time.
        leaf = leaf.toarray()
    return keras.ops.convert_to_tensor(leaf)


def _is_plain_torch_tensor(value: Any) -> bool:
    """Whether a value is a PyTorch tensor that is not distributed, of a type that NumPy has."""
    torch = sys.modules.get("torch")
    if torch is None or type(value) not in (torch.Tensor, torch.nn.Parameter):
        return False
    return value.dtype != torch.bfloat16


def _count_bytes(leaf: Any) -> int:
    if not is_tf(leaf, "Tensor"):
        return int(getattr(leaf, "nbytes", 0))
    if leaf.dtype == tf.string:
        return int(tf.reduce_sum(tf.strings.length(leaf)))
    return int(math.prod(leaf.shape) * leaf.dtype.size)


def _take(array: Any, index: Any) -> Any:
    if is_tf(array, "SparseTensor"):
        return _take_sparse(array, index)
    if is_tf(array, "Tensor", "RaggedTensor") and not isinstance(index, slice):
        return tf.gather(array, index)
    return array[index]


def _take_sparse(tensor: Any, index: Any) -> Any:
    """Selects rows of a `tf.SparseTensor`, which cannot be indexed."""
    rows = np.arange(tensor.shape[0])[index]
    new_row = np.full(tensor.shape[0], -1)  # -1 marks a row that is left out.
    new_row[rows] = np.arange(len(rows))
    indices = tensor.indices.numpy()
    indices[:, 0] = new_row[indices[:, 0]]
    is_kept = indices[:, 0] >= 0
    shape = [len(rows), *tensor.shape[1:]]
    return tf.sparse.reorder(tf.SparseTensor(indices[is_kept], tensor.values[is_kept], shape))
