"""Turns the batches that Keras ran into the updates that the weights received."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import keras

from tf_fractal.hooks.link import Link
from tf_fractal.hooks.optimizers import accumulation_steps, batch_counter, inner_optimizer
from tf_fractal.hooks.tap import TOKEN_WEIGHT, loss_trackers

# Loss scaling skips a batch whose loss overflows. This many in a row is not bad luck.
_OVERFLOW_PATIENCE = 8


class Update(NamedTuple):
    step: int
    counter: int  # what a schedule was called with
    rate: float
    loss: float
    examples: float  # on each replica
    applied: bool = True


class UpdateReader:
    """Merges accumulated batches and drops those that loss scaling skipped."""

    def __init__(self, model: keras.Model, link: Link) -> None:
        self._model, self._link = model, link
        self._optimizer = inner_optimizer(model)
        self._accumulation = accumulation_steps(self._optimizer)
        self._total = self._examples = 0.0
        self._overflows = 0
        self._tapped = False
        self._at_begin = (0.0, 0.0, 0.0, 0.0)

    def begin_batch(self) -> None:
        if not self._tapped:
            self._link.batches = ()
            rate = float(keras.ops.convert_to_numpy(self._optimizer.learning_rate))
            self._at_begin = (self._counter(), rate, *self._running_sums())

    def end_batch(self, logs: dict[str, Any] | None) -> list[Update]:
        self._tapped = bool(self._link.batches)
        updates = []
        for before, after, rate, total, examples in self._link.batches or [self._from_host(logs)]:
            counter, skipped = round(after) - 1, after == before
            if skipped:
                self._overflows = 0 if math.isfinite(total) else self._overflows + 1
                if self._overflows >= _OVERFLOW_PATIENCE:
                    step = (counter + 1) // self._accumulation
                    updates.append(Update(step, counter + 1, rate, total, examples, False))
                continue
            self._overflows = 0
            self._total += total
            self._examples += examples
            if (counter + 1) % self._accumulation == 0:
                loss = self._total / self._examples
                step = counter // self._accumulation
                updates.append(Update(step, counter, rate, loss, self._examples))
                self._total = self._examples = 0.0
        return updates

    def _from_host(self, logs: dict[str, Any] | None) -> Sequence[float]:
        """Makes the row from outside the step, for custom loops and other back ends."""
        before, rate, old_total, old_count = self._at_begin
        total, count = self._running_sums()
        total, count = total - old_total, count - old_count
        if count <= 0:
            if not logs or "loss" not in logs:
                raise ValueError(f'A batch\'s logs must hold "loss". Received: logs={logs}')
            total, count = float(logs["loss"]) * TOKEN_WEIGHT, TOKEN_WEIGHT
        return before, self._counter(), self._link.rate or rate, total, count

    def _counter(self) -> float:
        return float(batch_counter(self._optimizer).numpy())

    def _running_sums(self) -> tuple[float, float]:
        trackers = loss_trackers(self._model)
        return (
            sum(float(tracker.total.numpy()) for tracker in trackers),
            sum(float(tracker.count.numpy()) for tracker in trackers),
        )
