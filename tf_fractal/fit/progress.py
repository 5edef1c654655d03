"""Counts how far a `fit` has come, and how many updates it has left."""

import math
from typing import Any


class FitProgress:
    """The position within one `fit`. A count is infinite while the run's length is unknown.

    Args:
        params: A callback's `params`, with Keras's "steps" and "epochs". A custom loop that ends
            within an epoch may add "total_steps", in batches.
        accumulation: The batches in one update.
        steps_per_execution: As given to `compile`.

    Attributes:
        batches_per_epoch: The length of an epoch, once it is known.
        batches_seen: The batches that this `fit` has trained on.
    """

    def __init__(
        self, params: dict[str, Any] | None, accumulation: int, steps_per_execution: int
    ) -> None:
        self._params = params or {}
        self._accumulation = accumulation
        self._steps_per_execution = steps_per_execution
        self.batches_per_epoch: int | None = self._params.get("steps")
        self.batches_seen = 0
        self._epoch = 0
        self._index = 0  # of the next batch in the epoch
        self._seen_in_epoch = 0

    def begin_epoch(self, epoch: int) -> None:
        """Moves to the start of an epoch, and learns the epochs' length from the last one."""
        # Data of unknown length shows it by ending, and Keras may round up to whole executions.
        is_length_unsure = not self.batches_per_epoch or self._steps_per_execution > 1
        if self._index and is_length_unsure:
            self.batches_per_epoch = self._index
        self._epoch = epoch
        self._index = 0
        self._seen_in_epoch = 0

    def begin_batch(self, index: int) -> None:
        """Moves to a batch of the epoch."""
        self._index = index

    def end_batch(self, count: int = 1) -> None:
        """Counts batches that were trained on."""
        self._index += count
        self._seen_in_epoch += count
        self.batches_seen += count

    @property
    def is_at_epoch_start(self) -> bool:
        """Whether the next batch is the first of its epoch."""
        return self._index == 0

    @property
    def is_at_first_batch(self) -> bool:
        """Whether the next batch is the first of epoch 0."""
        return self._epoch == 0 and self._index == 0

    @property
    def is_at_run_start(self) -> bool:
        """Whether all of the run's updates are still to come, or its length is unknown."""
        return self.remaining >= self.planned

    @property
    def is_at_epoch_end(self) -> bool:
        """Whether the epoch has no whole update left."""
        if not self.batches_per_epoch:
            return False
        return self.batches_per_epoch - self._index < self._accumulation

    @property
    def is_last_epoch(self) -> bool:
        """Whether no epoch follows this one."""
        return self._epoch + 1 == self._params.get("epochs")

    @property
    def epoch_was_whole(self) -> bool:
        """False if the run resumed within the epoch, or if the monitor skipped a batch."""
        return self._seen_in_epoch == max(self._index, self.batches_per_epoch or 0)

    @property
    def epoch_updates(self) -> int:
        """The updates in an epoch, or 1 while that is unknown."""
        return max(1, (self.batches_per_epoch or 0) // self._accumulation)

    @property
    def planned(self) -> float:
        """The updates in the whole run, from epoch 0."""
        return self._updates_in(self._total_batches())

    @property
    def remaining(self) -> float:
        """The updates that are still to come."""
        return self._updates_in(self.remaining_batches)

    @property
    def remaining_batches(self) -> float:
        """The batches that are still to come."""
        done = self._epoch * (self.batches_per_epoch or 0) + self._index
        return self._total_batches() - done

    def _total_batches(self) -> float:
        epochs = self._params.get("epochs")
        if not self.batches_per_epoch or not epochs:
            return math.inf
        return self._params.get("total_steps", epochs * self.batches_per_epoch)

    def _updates_in(self, batches: float) -> float:
        if math.isinf(batches):
            return batches
        return batches // self._accumulation
