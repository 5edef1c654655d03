"""Turns training steps into numbered updates of the weights."""

import math

import keras

from tf_fractal.fit import optimizers
from tf_fractal.fit.records import Step, Update
from tf_fractal.fit.variables import read, sync_state

# Loss scaling skips a batch that overflows. So many non-finite losses in a row are a fault.
_MOST_OVERFLOWS = 8
# After so many skipped batches in a row, the scale is too small to be the cause.
_MOST_SKIPS = 32


class UpdateCounter:
    """Numbers the updates, merges accumulated batches and drops those that loss scaling skipped.

    Attributes:
        counts_itself: Whether it counts steps in place of reading an optimizer's counter. It does
            if the model has several optimizers, or one that the step does not use.
        accumulation: The batches in one update.
    """

    def __init__(self, model: keras.Model) -> None:
        self._model = model
        self.counts_itself = len(optimizers.optimizers_of(model, nested=False)) != 1
        self.accumulation = 1
        accumulations = set(map(optimizers.accumulation_steps, optimizers.rate_holders(model)))
        if not self.counts_itself and len(accumulations) == 1:
            self.accumulation = accumulations.pop()
        self._own_count: int | None = None
        self._overflows = 0
        self._skips = 0
        self.drop_accumulated()

    def coming(self) -> int:
        """Returns the number of the next update."""
        counters = optimizers.counters_of(sync_state(self._model))
        counts = [int(read(counter)) for counter in counters]
        if not self.counts_itself:
            return counts[0] // self.accumulation
        if self._own_count is None:
            self._own_count = min((count for count in counts if count), default=0)
        return self._own_count

    def numbered(self, step: Step) -> Step:
        """Returns the step with the number of the update that it belongs to."""
        is_optimizer_unused = step.applied and step.batches == 0  # Its counter has not moved.
        if is_optimizer_unused and not self.counts_itself:
            self._own_count = self.coming()
            self.counts_itself = True
            self.accumulation = 1
        if not self.counts_itself:
            return step._replace(number=step.counter // self.accumulation)
        if self._own_count is None:
            return step._replace(number=self.coming())
        return step._replace(number=self._own_count)

    def add(self, step: Step) -> Update | None:
        """Counts a numbered step, and returns the update that it completes, if any."""
        if not step.applied:
            return self._add_skipped(step)
        self._overflows = 0
        self._skips = 0
        self._own_count = step.number + 1
        self._weighted_loss += step.loss * step.examples
        self._examples += step.examples
        self._batch_size += step.batch_size or 0

        batches = step.counter % self.accumulation + max(step.batches, 1)
        if batches < self.accumulation:
            return None
        update = Update(
            rate=step.rate,
            loss=self._weighted_loss / self._examples,
            examples=self._examples,
            batch_size=self._batch_size or None,
        )
        self.drop_accumulated()
        return update

    def drop_accumulated(self) -> None:
        """Forgets the batches of the unfinished update."""
        self._weighted_loss = 0.0
        self._examples = 0.0
        self._batch_size = 0

    def _add_skipped(self, step: Step) -> Update | None:
        """Returns an update that was not applied, once the skips can no longer be bad luck."""
        self._skips += 1
        if math.isfinite(step.loss):
            self._overflows = 0
        else:
            self._overflows += 1
        if self._overflows < _MOST_OVERFLOWS and self._skips < _MOST_SKIPS:
            return None
        return Update(step.rate, step.loss, step.examples, applied=False)
