"""Finds out whether an epoch's rows come again in the next. A stream's or augmented ones do not."""

import collections
import math
import zlib
from typing import Any

import keras
import numpy as np

from tf_fractal.data.batch import Batch, count_examples, to_numpy
from tf_fractal.lazy import components
from tf_fractal.workers import Workers

_NOTED_ROWS, _NOTED_BATCHES, _NOTED_COLUMNS = 4096, 128, 64
_COPIED_WHOLE = 2**18  # values. Of a larger array only some leave the device.
_ENOUGH_MATCHES, _LEAST_SHARE = 16, 0.25  # of those that the same rows would give


class Recurrence:
    """Notes each epoch's first rows, each as a hash of its shape and one of its values."""

    def __init__(self, earlier: Any = (), current: Any = (), batches: int = 0) -> None:
        self._earlier, self._current = (
            list(map(tuple, np.asarray(notes).tolist())) for notes in (earlier, current)
        )
        self._batches = batches

    def get_state(self) -> list[Any]:
        """Returns the arguments for a copy."""
        return [np.array(self._earlier), np.array(self._current), self._batches]

    @property
    def wants_more(self) -> bool:
        return self._batches < _NOTED_BATCHES and len(self._current) < _NOTED_ROWS

    def note(self, shards: list[Batch]) -> None:
        self._batches += 1
        for share in shards:
            # NumPy would read JAX's sparse arrays entry by entry.
            size, arrays = (
                share.size,
                (x for x in components(share.leaves) if hasattr(x, "__array__")),
            )
            dense = [x for x in arrays if 0 < count_examples(x) == size]
            shape = zlib.crc32(repr([tuple(x.shape[1:]) for x in dense]).encode())
            rows = zip(*map(_rows_as_bytes, dense), strict=True)
            self._current += [(shape, zlib.crc32(b"".join(row))) for row in rows]

    def end_epoch(self, rows: float, workers: Workers) -> bool | None:
        """Takes the epoch's count of rows. Returns None while it cannot tell."""
        earlier, current = self._earlier, self._current
        self._earlier, self._current, self._batches = current, [], 0
        # A row can match only if it is padded to the same width both times.
        by_shape = collections.Counter(shape for shape, _ in earlier)
        pairs = sum(by_shape[shape] for shape, _ in current)
        matches, expected = workers.total(
            [sum(map(set(earlier).__contains__, current)), pairs / rows]
        )
        return None if expected < _ENOUGH_MATCHES else bool(matches > _LEAST_SHARE * expected)


def _rows_as_bytes(tensor: Any) -> list[bytes]:
    rows, values = count_examples(tensor), math.prod(tensor.shape)
    stride = 1 + values // rows // _NOTED_COLUMNS
    if values > _COPIED_WHOLE:
        some = to_numpy(keras.ops.reshape(tensor, (rows, -1))[:, ::stride])
    else:
        some = to_numpy(tensor).reshape(rows, -1)[:, ::stride]
    is_text = some.dtype == object
    return [repr(x.tolist()).encode() if is_text else x.tobytes() for x in some[:_NOTED_ROWS]]
