"""How many updates a `fit` has left, as far as it is known."""

import math
from typing import Any


class FitProgress:
    def __init__(self, params: dict[str, Any] | None, accumulation: int, execution: int) -> None:
        self._params, self._accumulation, self._execution = params or {}, accumulation, execution
        self.batches_per_epoch: int | None = self._params.get("steps")
        self._epoch = self._done = self._seen_in_epoch = 0
        self.batches_seen = 0

    def begin_epoch(self, epoch: int) -> None:
        # Data of unknown length shows it by ending, and Keras may round up to whole executions.
        if self._done and (not self.batches_per_epoch or self._execution > 1):
            self.batches_per_epoch = self._done
        self._epoch, self._done, self._seen_in_epoch = epoch, 0, 0

    def begin_batch(self, index: int) -> None:
        self._done = index

    def end_batch(self, count: int = 1) -> None:
        self._done += count
        self._seen_in_epoch += count
        self.batches_seen += count

    @property
    def is_at_epoch_start(self) -> bool:
        return self._done == 0

    @property
    def is_at_first_batch(self) -> bool:
        return self._epoch == self._done == 0

    @property
    def epoch_was_whole(self) -> bool:
        """False if the run resumed within it, or if the monitor skipped a batch."""
        return self._seen_in_epoch == max(self._done, self.batches_per_epoch or 0)

    @property
    def is_at_epoch_end(self) -> bool:
        """Whether the epoch has no whole update left."""
        return (self.batches_per_epoch or math.inf) - self._done < self._accumulation

    @property
    def is_last_epoch(self) -> bool:
        return self._epoch + 1 == self._params.get("epochs")

    @property
    def epoch_updates(self) -> int:
        return max(1, (self.batches_per_epoch or 0) // self._accumulation)

    @property
    def planned(self) -> float:
        return _whole(self._batches_after(0), self._accumulation)

    @property
    def remaining(self) -> float:
        return _whole(self.remaining_batches, self._accumulation)

    @property
    def remaining_batches(self) -> float:
        return self._batches_after(self._epoch * (self.batches_per_epoch or 0) + self._done)

    @property
    def is_at_run_start(self) -> bool:
        """Also true throughout a run of unknown length."""
        return self.remaining >= self.planned

    def _batches_after(self, done: int) -> float:
        batches, epochs = self.batches_per_epoch, self._params.get("epochs")
        if not batches or not epochs:
            return math.inf
        # A custom loop that ends within an epoch says so in "total_steps".
        return self._params.get("total_steps", epochs * batches) - done


def _whole(batches: float, accumulation: int) -> float:
    """Returns the updates that so many batches complete."""
    return batches if math.isinf(batches) else batches // accumulation
