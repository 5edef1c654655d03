"""Finds out whether an epoch's examples come again in the next.

Those of a stream, and augmented ones, do not. The optimizer then needs less weight decay.
"""

import collections
import math
import zlib
from typing import Any

import keras
import numpy as np

from tf_fractal.data.batch import Batch, count_examples, to_numpy
from tf_fractal.lazy import components
from tf_fractal.workers import Workers

# Limits on what is hashed of each epoch.
_MOST_EXAMPLES = 4096
_MOST_BATCHES = 128
_MOST_FEATURES = 64
_COPIED_WHOLE = 2**18  # values; of a larger array, only those that are hashed leave the device
# It answers once the same examples would give so many matches, and says yes to this share of them.
_ENOUGH_MATCHES = 16
_LEAST_SHARE = 0.25


class Recurrence:
    """Compares the first examples of one epoch with those of the next.

    Each example is noted as a pair: a hash of its shape, and a hash of its values.

    Args:
        earlier: The notes of the last epoch.
        current: The notes of this epoch.
        batches: The batches that `current` is from.
    """

    def __init__(self, earlier: Any = (), current: Any = (), batches: int = 0) -> None:
        self._earlier = _as_pairs(earlier)
        self._current = _as_pairs(current)
        self._batches = batches

    def get_state(self) -> list[Any]:
        """Returns the arguments for a copy."""
        return [np.array(self._earlier), np.array(self._current), self._batches]

    @property
    def wants_more(self) -> bool:
        """Whether it has room for another batch of this epoch."""
        return self._batches < _MOST_BATCHES and len(self._current) < _MOST_EXAMPLES

    def note(self, shards: list[Batch]) -> None:
        """Hashes the examples of a batch."""
        self._batches += 1
        for shard in shards:
            arrays = _dense_arrays(shard)
            shapes = [tuple(array.shape[1:]) for array in arrays]
            shape_hash = zlib.crc32(repr(shapes).encode())
            for parts in zip(*map(_examples_as_bytes, arrays), strict=True):
                self._current.append((shape_hash, zlib.crc32(b"".join(parts))))

    def end_epoch(self, examples: float, workers: Workers) -> bool | None:
        """Returns whether the examples recur, or None while it cannot tell.

        Args:
            examples: The examples in the whole epoch.
            workers: All of them must call this together.
        """
        earlier = self._earlier
        current = self._current
        self._earlier = current
        self._current = []
        self._batches = 0

        known = set(earlier)
        own_matches = sum(note in known for note in current)
        # An example can match only if it is padded to the same width both times.
        by_shape = collections.Counter(shape for shape, _ in earlier)
        pairs = sum(by_shape[shape] for shape, _ in current)
        matches, expected = workers.total([own_matches, pairs / examples])
        if expected < _ENOUGH_MATCHES:
            return None
        return bool(matches > _LEAST_SHARE * expected)


def _as_pairs(notes: Any) -> list[tuple[int, ...]]:
    return [tuple(note) for note in np.asarray(notes).tolist()]


def _dense_arrays(shard: Batch) -> list[Any]:
    """Returns the arrays that have one entry for each example."""
    # NumPy would read JAX's sparse arrays, which lack `__array__`, entry by entry.
    arrays = [array for array in components(shard.leaves) if hasattr(array, "__array__")]
    size = shard.size
    return [array for array in arrays if 0 < count_examples(array) == size]


def _examples_as_bytes(tensor: Any) -> list[bytes]:
    """Returns some evenly spaced features of each example."""
    examples = count_examples(tensor)
    values = math.prod(tensor.shape)
    stride = 1 + values // examples // _MOST_FEATURES
    if values > _COPIED_WHOLE:
        features = to_numpy(keras.ops.reshape(tensor, (examples, -1))[:, ::stride])
    else:
        features = to_numpy(tensor).reshape(examples, -1)[:, ::stride]
    if features.dtype == object:  # It is text.
        return [repr(example.tolist()).encode() for example in features[:_MOST_EXAMPLES]]
    return [example.tobytes() for example in features[:_MOST_EXAMPLES]]
