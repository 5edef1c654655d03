"""Keeps the batches on which two sets of weights are compared."""

import collections

from tf_fractal.fit.records import StepData
from tf_fractal.workers import Workers

_MOST_BATCHES = 16
_MOST_BYTES = 2**26
_SLOTS_PER_EARLIER_BATCH = 4
_MEMORY = 2048  # batches; older ones fade out
_RESIZE_EVERY = 64  # batches; sizing each one would slow a small model's step


class RecentBatches:
    """Refers to the latest finite batches of a `fit`, and to a random few from before them.

    Weights that have just trained on a batch are flattered by it, most of all where the data is in
    some order. The earlier batches make up for that. Every worker holds as many as the others.

    Attributes:
        latest: The latest batches, oldest first. It holds one batch however large that is.
    """

    def __init__(self, workers: Workers) -> None:
        self.latest: collections.deque[StepData] = collections.deque()
        self._earlier: list[StepData] = []
        self._earlier_slots = 0
        self._workers = workers
        self._seen = 0

    @property
    def is_full(self) -> bool:
        """Whether `latest` has no room left."""
        return len(self.latest) == self.latest.maxlen

    def add(self, batch: StepData) -> None:
        """Keeps a batch as the latest, and gives it a chance to stay as an earlier one."""
        if self._seen % _RESIZE_EVERY == 0:
            self._resize(batch)
        self._seen += 1
        self.latest.append(batch)
        if len(self._earlier) < self._earlier_slots:
            self._earlier.append(batch)
            return
        # This is reservoir sampling, by a hash so that all workers draw alike.
        slot = hash((self._seen, self._seen**2)) % min(self._seen, _MEMORY)
        if slot < self._earlier_slots:
            self._earlier[slot] = batch

    def sample(self, count: int) -> list[StepData]:
        """Returns up to `count` different batches, of which up to half are earlier ones."""
        newest_first = list(reversed(self.latest))
        half = (count + 1) // 2
        ordered = [*newest_first[:half], *self._earlier, *newest_first[half:]]
        different = {id(batch): batch for batch in ordered}
        return list(different.values())[:count]

    def _resize(self, batch: StepData) -> None:
        """Makes room for as many batches of this size as the limits allow."""
        own_bytes = sum(shard.nbytes for shard in batch.shards)
        mean_bytes = float(self._workers.total(own_bytes)) / self._workers.count
        affordable = int(_MOST_BYTES / max(1.0, mean_bytes))
        slots = min(_MOST_BATCHES, max(1, affordable))
        self._earlier_slots = (slots + 2) // _SLOTS_PER_EARLIER_BATCH
        del self._earlier[self._earlier_slots :]
        self.latest = collections.deque(self.latest, maxlen=slots - self._earlier_slots)
