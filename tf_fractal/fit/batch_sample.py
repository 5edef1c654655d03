"""A bounded sample of the batches that `fit` has trained on, and whether they are all the same."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np
from keras import ops

from tf_fractal.checks import Floats
from tf_fractal.data.batch import Batch, as_tensors, is_dense, joined, map_arrays, to_numpy
from tf_fractal.data.chunks import Chunks
from tf_fractal.evaluation.divisors import examples_are_independent
from tf_fractal.fit.optimizers import accumulation_steps, inner_optimizer
from tf_fractal.lazy import components, is_tf, tf
from tf_fractal.model_layers import fixed_batch_size
from tf_fractal.workers import Workers

# The reservoir and the sample last drawn from it are each within this, on each worker.
BYTE_LIMIT = 64 * 2**20
_EXAMPLES, _BATCHES = 2048, (4, 32)
_JOINED_ROWS = 512
_MEMORY = 2048  # batches; older ones fade out, so that the sample follows a drifting stream
_PROJECTIONS, _SAME = 4, 1e-5


class BatchSample:
    """Holds references to the batches' tensors, which nothing can change.

    Attributes:
        latest: The shards of the batches behind the latest update, whatever their size.
        varies: Whether an update's data has differed from the first's; None before the second.
    """

    def __init__(
        self, model: keras.Model, workers: Workers, batch_size: int | None = None, seed: int = 0
    ) -> None:
        self._workers, self._batch_size, self._seed = workers, batch_size, seed
        self.divisible = fixed_batch_size(model) is None
        self._joins = self.divisible and batch_size is None and examples_are_independent(model)
        self._accumulation = accumulation_steps(inner_optimizer(model))
        self._slots: list[list[Batch]] = []
        self._drawn: list[Batch] = []
        self._seen = self._drawn_at = self._updates = 0
        self._first: Floats | None = None
        self.latest: list[Batch] = []
        self._gathering: list[list[Batch]] = []
        self.varies: bool | None = None

    def look(self, shards: list[Batch]) -> None:
        """Takes note of the batch that is about to be trained on."""
        self._gathering.append(shards)
        is_whole = len(self._gathering) == self._accumulation
        if is_whole or not self._updates:
            self.latest = [share for batch in self._gathering for share in batch]
        if not is_whole:
            return
        self._gathering, number, self._updates = [], self._updates, self._updates + 1
        if not self.varies and number & (number - 1) == 0:  # at updates 0, 1, 2, 4, 8 and so on
            sums = self._workers.total(sum(map(_fingerprint, self.latest)))
            if self._first is None:
                self._first = sums
            else:
                self.varies = not (abs(sums - self._first)[:, 1:] <= _SAME * sums[:, :1]).all()

    def keep(self, shards: list[Batch]) -> None:
        """Gives a batch that proved sound its chance of a place in the sample."""
        self._seen += 1
        if self.varies is False:
            self._slots = []
            return
        rows = sum(share.size for share in shards)
        room = int(np.clip(_EXAMPLES // max(rows, 1), *_BATCHES))
        slot = len(self._slots)
        if slot >= room:  # Reservoir sampling, by a hash so that a resumed run draws alike.
            slot = hash((self._seed, self._seen, self._seen**2)) % min(self._seen, _MEMORY)
            if slot >= room:
                return
        size = _bytes(shards)
        if size > BYTE_LIMIT and self.divisible:
            shards = [_thinned(share, BYTE_LIMIT / size) for share in shards]
        self._slots[slot : slot + 1] = [shards]
        while sum(map(_bytes, self._slots)) > BYTE_LIMIT:
            del self._slots[(slot + 1) % len(self._slots)]

    def draw(self, force: bool = False) -> bool:
        """Takes a new sample if the last is out of date, and says whether it did.

        With `force`, any batch since the last sample makes that out of date.
        """
        due = min(2 * self._drawn_at, self._drawn_at + _MEMORY // 2)
        if force:
            due = self._drawn_at + 1
        if not self.varies or not self._seen or self._seen < due:
            return False
        self._drawn = [share for shards in self._slots for share in shards]
        if self._joins:
            self._drawn = list(_joined(self._drawn))
        self._drawn_at = self._seen
        return True

    def chunks(self) -> Chunks:
        """Returns the sample last drawn, or else the latest update's data."""
        return self.as_chunks(self._drawn or self.latest)

    def as_chunks(self, shards: list[Batch]) -> Chunks:
        """Refers to this worker's shards, without copying them."""
        parts, size = [x for x in shards if x.size], self._batch_size if self.divisible else None
        are_whole = size is None or all(part.size <= size for part in parts)
        return Chunks(
            parts, size=size, divisible=self.divisible, is_common=False, are_batches=are_whole
        )

    @property
    def drawn_at(self) -> int:
        """The batches that it had seen when it drew the last sample."""
        return self._drawn_at

    @property
    def batches(self) -> int:
        return len(self._slots)

    def release(self) -> None:
        """Lets go of the data at the end of a `fit`."""
        self._slots, self._drawn, self._gathering, self.latest = [], [], [], []

    def get_state(self) -> dict[str, Any]:
        def arrays(share: Batch) -> list[Any]:
            return [to_numpy(part) for part in components(share.leaves)]

        def can_store(share: Batch) -> bool:
            return all(is_dense(leaf) and not _is_text(leaf) for leaf in share.leaves)

        if not (self.latest and all(map(can_store, self.latest))):
            return {}
        return {
            "slots": [list(map(arrays, shards)) for shards in self._slots],
            "drawn": list(map(arrays, self._drawn)),
            "numbers": [self._seen, self._drawn_at, self._updates],
            "first": self._first,
            "varies": self.varies,
        }

    def set_state(self, state: dict[str, Any], like: Batch) -> None:
        """`like` is any batch of the same data, which gives the stored arrays their structure."""

        def share(arrays: list[Any]) -> Batch:
            rest = map(as_tensors, arrays)
            return map_arrays(lambda _: next(rest), like)

        if state:
            self._slots = [list(map(share, shards)) for shards in state["slots"]]
            self._drawn = list(map(share, state["drawn"]))
            self._seen, self._drawn_at, self._updates = state["numbers"]
            self._first, self.varies = state["first"], state["varies"]


def _bytes(shards: list[Batch]) -> int:
    return sum(share.nbytes for share in shards)


def _joined(shards: list[Batch]) -> Iterator[Batch]:
    """Joins batches of one shape, since a call on a small batch costs more than its arithmetic."""

    def shape(share: Batch) -> Any:
        if not all(map(is_dense, share.leaves)):
            return id(share)
        return [leaf.shape[1:] for leaf in share.leaves]

    for _, group in itertools.groupby(shards, shape):
        alike = list(group)
        rows = max(1, alike[0].size)
        count = max(1, min(alike[0].default_size(), _JOINED_ROWS) // rows)
        for start in range(0, len(alike), count):
            yield joined(alike[start : start + count])


def _is_text(leaf: Any) -> bool:
    return is_tf(leaf, "Tensor") and leaf.dtype == tf.string


def _thinned(share: Batch, fraction: float) -> Batch:
    return share.take(np.linspace(0, share.size - 1, int(share.size * fraction)).astype(int))


def _fingerprint(share: Batch) -> Floats:
    """Returns, for each array, a scale and some sums that no order of the rows changes."""
    rows = []
    for leaf in share.leaves:
        if is_tf(leaf, "SparseTensor"):
            leaf = tf.cast(leaf.values, tf.float32) * tf.cast(leaf.indices[:, -1] + 1, tf.float32)
        leaf = getattr(leaf, "flat_values", leaf)
        if _is_text(leaf):
            leaf = tf.strings.to_hash_bucket_fast(leaf, 2**16)
        leaf = ops.cast(leaf, "float32")
        sums = to_numpy(ops.sum(leaf, 0)).ravel().astype(np.float64)
        scale = math.sqrt(leaf.shape[0] * float(ops.sum(leaf * leaf)))
        directions = np.random.default_rng(0).standard_normal((_PROJECTIONS, len(sums)))
        rows.append([scale, *directions @ sums])
    return np.array(rows)
