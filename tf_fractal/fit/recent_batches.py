"""The batches on which two sets of weights are compared."""

import collections

from tf_fractal.fit.records import StepData
from tf_fractal.workers import Workers

_MOST_BATCHES = 16
_MOST_BYTES = 2**26
_EARLIER_SHARE = 4  # One in so many places goes to an earlier batch.
_MEMORY = 2048  # batches; older ones fade out
_RESIZE_EVERY = 64  # batches; sizing each would slow a small model's step


class RecentBatches:
    """Refers to the latest sound batches of a `fit`, and to a random few from before them.

    Weights that have just trained on a batch are flattered by it, most of all where the data is in
    some order. The earlier batches make up for that. Every worker holds as many as the others.

    Attributes:
        latest: In the order in which they came. It holds one batch however large that is.
    """

    def __init__(self, workers: Workers) -> None:
        self.latest: collections.deque[StepData] = collections.deque()
        self._earlier: list[StepData] = []
        self._workers = workers
        self._room = 0  # for earlier batches
        self._seen = 0

    @property
    def is_full(self) -> bool:
        return len(self.latest) == self.latest.maxlen

    def add(self, batch: StepData) -> None:
        if self._seen % _RESIZE_EVERY == 0:
            self._resize(batch)
        self._seen += 1
        self.latest.append(batch)
        slot = len(self._earlier)
        if slot >= self._room:  # Reservoir sampling, by a hash that every worker shards.
            slot = hash((self._seen, self._seen**2)) % min(self._seen, _MEMORY)
        if slot < self._room:
            self._earlier[slot : slot + 1] = [batch]

    def sample(self, count: int) -> list[StepData]:
        """Returns up to `count` different batches, of which up to half are earlier ones."""
        newest_first = list(reversed(self.latest))
        newest = (count + 1) // 2
        ordered = [*newest_first[:newest], *self._earlier, *newest_first[newest:]]
        return list({id(batch): batch for batch in ordered}.values())[:count]

    def _resize(self, batch: StepData) -> None:
        own_bytes = sum(share.nbytes for share in batch.shards)
        mean_bytes = float(self._workers.total(own_bytes)) / self._workers.count
        places = min(_MOST_BATCHES, max(1, int(_MOST_BYTES / max(1.0, mean_bytes))))
        self._room = (places + 2) // _EARLIER_SHARE
        del self._earlier[self._room :]
        self.latest = collections.deque(self.latest, places - self._room)
