"""The latest sound batches, for the monitor to replay and rehearse on."""

import collections

from tf_fractal.fit.examples import Examples, count_bytes, joined
from tf_fractal.fit.records import Batch

MOST_BATCHES, MOST_BYTES = 16, 2**26
_SAMPLE_ROWS = 128


class RecentBatches:
    """Holds the tensors that `fit` made, not copies; always one batch, however large."""

    def __init__(self) -> None:
        self.batches: collections.deque[Batch] = collections.deque()
        self._seen = 0

    def add(self, batch: Batch) -> None:
        if self._seen % 64 == 0:  # Sizing every batch would slow a small model's step.
            room = max(1, min(MOST_BATCHES, MOST_BYTES // max(1, count_bytes(batch))))
            self.batches = collections.deque(self.batches, room)
        self._seen += 1
        self.batches.append(batch)

    def sample(self, whole: bool = False) -> Examples | None:
        """Returns enough of the newest rows to judge a layer by; if `whole`, one share as is."""
        shares: list[Examples] = []
        for batch in reversed(self.batches):
            shares += Examples.in_shares(batch)
            if shares and (whole or sum(share.size for share in shares) >= _SAMPLE_ROWS):
                break
        if not shares or whole:
            return shares[0] if shares else None
        examples = joined(shares)
        return next(examples.spread(_SAMPLE_ROWS).pieces())
