"""Keeps a bounded sample of the training batches, and finds out whether they are all the same."""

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
_WANTED_EXAMPLES = 2048
_FEWEST_BATCHES = 4
_MOST_BATCHES = 32
_MOST_JOINED_EXAMPLES = 512
_MEMORY = 2048  # batches; older ones fade out, so that the sample follows a drifting stream
_PROJECTIONS = 4  # of each array, in a fingerprint
_FINGERPRINT_TOLERANCE = 1e-5


class BatchSample:
    """A reservoir sample of a `fit`'s batches, to measure losses and curvature on.

    Call `before_step` and `offer` around each step. `draw` freezes the reservoir's contents, which
    `chunks` then returns. It refers to the batches' tensors, and copies none.

    Args:
        model: The compiled model.
        workers: The processes that train together.
        batch_size: The most examples in a chunk.
        seed: Fixes which batches are kept.

    Attributes:
        latest: The shards of the batches behind the latest update, whatever their size.
        varies: Whether an update's data has differed from the first's; None before the second.
        divisible: Whether the model accepts batches of any size.
        drawn_at: The batches that it had seen when it drew the last sample.
    """

    def __init__(
        self, model: keras.Model, workers: Workers, batch_size: int | None = None, seed: int = 0
    ) -> None:
        self.latest: list[Batch] = []
        self.varies: bool | None = None
        self.divisible = fixed_batch_size(model) is None
        self.drawn_at = 0
        self._workers = workers
        self._batch_size = batch_size
        self._seed = seed
        self._may_join = self.divisible and batch_size is None and examples_are_independent(model)
        self._accumulation = accumulation_steps(inner_optimizer(model))
        self._reservoir: list[list[Batch]] = []  # the shards of each batch
        self._drawn: list[Batch] = []
        self._accumulated: list[list[Batch]] = []  # the batches of the unfinished update
        self._first_fingerprint: Floats | None = None
        self._seen = 0
        self._updates = 0

    @property
    def batches(self) -> int:
        """The batches in the reservoir."""
        return len(self._reservoir)

    def before_step(self, shards: list[Batch]) -> None:
        """Takes note of the batch that is about to be trained on."""
        self._accumulated.append(shards)
        completes_update = len(self._accumulated) == self._accumulation
        if completes_update or not self._updates:
            self.latest = list(itertools.chain(*self._accumulated))
        if not completes_update:
            return
        self._accumulated = []
        is_due = self._updates.bit_count() <= 1  # at updates 0, 1, 2, 4, 8 and so on
        self._updates += 1
        if is_due and not self.varies:
            self._compare_with_first()

    def offer(self, shards: list[Batch]) -> None:
        """Gives a batch whose loss was finite its chance of a place in the reservoir."""
        self._seen += 1
        if self.varies is False:
            self._reservoir = []
            return
        slot = self._choose_slot(examples=sum(shard.size for shard in shards))
        if slot is None:
            return
        size = _bytes(shards)
        if size > BYTE_LIMIT and self.divisible:
            shards = [_thinned(shard, BYTE_LIMIT / size) for shard in shards]
        self._reservoir[slot : slot + 1] = [shards]  # It replaces a batch, or appends one.
        while sum(map(_bytes, self._reservoir)) > BYTE_LIMIT:
            del self._reservoir[(slot + 1) % len(self._reservoir)]

    def draw(self, force: bool = False) -> bool:
        """Takes a new sample if the last is out of date, and returns whether it did.

        Args:
            force: Whether any batch since the last sample makes that one out of date.
        """
        if force:
            due = self.drawn_at + 1
        else:
            due = min(2 * self.drawn_at, self.drawn_at + _MEMORY // 2)
        if not self.varies or not self._seen or self._seen < due:
            return False
        self._drawn = list(itertools.chain(*self._reservoir))
        if self._may_join:
            self._drawn = list(_joined(self._drawn))
        self.drawn_at = self._seen
        return True

    def chunks(self) -> Chunks:
        """Returns the sample last drawn, or else the latest update's data."""
        return self.as_chunks(self._drawn or self.latest)

    def as_chunks(self, shards: list[Batch]) -> Chunks:
        """Returns this worker's shards as data to measure on, without copying them."""
        parts = [shard for shard in shards if shard.size]
        size = self._batch_size if self.divisible else None
        are_whole = size is None or all(part.size <= size for part in parts)
        return Chunks(
            parts, size=size, divisible=self.divisible, is_replicated=False, are_batches=are_whole
        )

    def release(self) -> None:
        """Lets go of the data, at the end of a `fit`."""
        self.latest = []
        self._reservoir = []
        self._drawn = []
        self._accumulated = []

    def get_state(self) -> dict[str, Any]:
        """Returns the sample as arrays. It is empty for sparse, ragged or text data."""
        if not self.latest or not all(map(_is_storable, self.latest)):
            return {}
        return {
            "slots": [list(map(_as_arrays, shards)) for shards in self._reservoir],
            "drawn": list(map(_as_arrays, self._drawn)),
            "numbers": [self._seen, self.drawn_at, self._updates],
            "first": self._first_fingerprint,
            "varies": self.varies,
        }

    def set_state(self, state: dict[str, Any], like: Batch) -> None:
        """Takes back what `get_state` returned.

        Args:
            state: That state.
            like: Any batch of the same data, which gives the stored arrays their structure.
        """
        if not state:
            return

        def as_shard(arrays: list[Any]) -> Batch:
            tensors = map(as_tensors, arrays)
            return map_arrays(lambda _: next(tensors), like)

        self._reservoir = [list(map(as_shard, shards)) for shards in state["slots"]]
        self._drawn = list(map(as_shard, state["drawn"]))
        self._seen, self.drawn_at, self._updates = state["numbers"]
        self._first_fingerprint = state["first"]
        self.varies = state["varies"]

    def _choose_slot(self, examples: int) -> int | None:
        """Returns where in the reservoir a batch of this size goes, or None to pass over it."""
        wanted = _WANTED_EXAMPLES // max(examples, 1)
        slots = min(max(wanted, _FEWEST_BATCHES), _MOST_BATCHES)
        if len(self._reservoir) < slots:
            return len(self._reservoir)
        # A hash stands in for a random number, so that a resumed run draws alike.
        slot = hash((self._seed, self._seen, self._seen**2)) % min(self._seen, _MEMORY)
        return slot if slot < slots else None

    def _compare_with_first(self) -> None:
        fingerprint = self._workers.total(sum(map(_fingerprint, self.latest)))
        if self._first_fingerprint is None:
            self._first_fingerprint = fingerprint
            return
        scales = fingerprint[:, :1]
        differences = abs(fingerprint - self._first_fingerprint)[:, 1:]
        self.varies = not (differences <= _FINGERPRINT_TOLERANCE * scales).all()


def _bytes(shards: list[Batch]) -> int:
    return sum(shard.nbytes for shard in shards)


def _as_arrays(shard: Batch) -> list[Any]:
    return [to_numpy(part) for part in components(shard.leaves)]


def _is_storable(shard: Batch) -> bool:
    return all(is_dense(leaf) and not _is_text(leaf) for leaf in shard.leaves)


def _is_text(leaf: Any) -> bool:
    return is_tf(leaf, "Tensor") and leaf.dtype == tf.string


def _joined(shards: list[Batch]) -> Iterator[Batch]:
    """Joins batches of one shape, since a call on a small batch costs more than its arithmetic."""

    def shape(shard: Batch) -> Any:
        if not all(map(is_dense, shard.leaves)):
            return id(shard)  # It joins with no other.
        return [leaf.shape[1:] for leaf in shard.leaves]

    for _, group in itertools.groupby(shards, shape):
        alike = list(group)
        most_examples = min(alike[0].default_size(), _MOST_JOINED_EXAMPLES)
        count = max(1, most_examples // max(1, alike[0].size))
        for start in range(0, len(alike), count):
            yield joined(alike[start : start + count])


def _thinned(shard: Batch, fraction: float) -> Batch:
    """Returns that fraction of the examples, evenly spaced."""
    indices = np.linspace(0, shard.size - 1, int(shard.size * fraction))
    return shard.take(indices.astype(int))


def _fingerprint(shard: Batch) -> Floats:
    """Returns a row for each array: a scale, then sums that no order of the examples changes."""
    fingerprint = []
    for leaf in shard.leaves:
        values = _as_numbers(leaf)
        sums = to_numpy(ops.sum(values, 0)).ravel().astype(np.float64)
        scale = math.sqrt(values.shape[0] * float(ops.sum(values * values)))
        directions = np.random.default_rng(0).standard_normal((_PROJECTIONS, len(sums)))
        fingerprint.append([scale, *directions @ sums])
    return np.array(fingerprint)


def _as_numbers(leaf: Any) -> Any:
    """Returns a dense float32 tensor that stands for a sparse, ragged, text or dense one."""
    if is_tf(leaf, "SparseTensor"):
        columns = tf.cast(leaf.indices[:, -1] + 1, tf.float32)
        leaf = tf.cast(leaf.values, tf.float32) * columns
    leaf = getattr(leaf, "flat_values", leaf)
    if _is_text(leaf):
        leaf = tf.strings.to_hash_bucket_fast(leaf, 2**16)
    return ops.cast(leaf, "float32")
