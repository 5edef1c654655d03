"""Tells PreconditionedSGD what gradients cannot: the run's length, and the data's size."""

import math
import re
from typing import Any

import keras
import numpy as np

from tf_fractal.auto.horizon import Horizon
from tf_fractal.curvature.batch import count_rows
from tf_fractal.fit import optimizers
from tf_fractal.fit.records import Step, StepData
from tf_fractal.fit.snapshot import up_to_date
from tf_fractal.keras_internals import fit_cuts_epochs
from tf_fractal.lazy import components
from tf_fractal.optimizer import PreconditionedSGD
from tf_fractal.optimizer.clock import Advice

_USUAL_BATCH = 32
_NOTED_ROWS, _NOTED_BATCHES, _NOTED_COLUMNS = 4096, 128, 64


class Advisor:
    """Serves one `fit`. What a resumed run needs is kept in the optimizer, but for `epoch_sums`."""

    def __init__(self, model: keras.Model, horizon: Horizon) -> None:
        self.model, self.horizon = model, horizon
        self.unplanned = self._optimizers = optimizers.preconditioned(model)
        self.epoch_sums = np.zeros(2)  # its updates so far, and their rows
        names = " ".join(optimizers.loss_names(model))
        self._has_labels = bool(re.search(r"crossentropy|hinge|\b[bs]?c?ce\b", names))
        self._suspended: list[tuple[PreconditionedSGD, Advice]] = []
        # Only an epoch that `steps_per_epoch` cuts out of a stream may be no pass over the data.
        self._recurrence = _Recurrence() if fit_cuts_epochs() else None
        self._has_stepped = self._has_rivals = False

    def built(self) -> list[PreconditionedSGD]:
        up_to_date(self.model)
        return [optimizer for optimizer in self._optimizers if optimizer.built]

    def tell(self, **changes: float) -> None:
        for optimizer in self.built():
            optimizer.advise(**changes)

    def plan_again(self) -> None:
        self.unplanned = self._optimizers

    def before_step(self) -> None:
        horizon = self.horizon
        while self._suspended:
            up_to_date(self.model)
            optimizer, advice = self._suspended.pop()
            optimizer.advise(**advice._asdict())
        if not self.unplanned:
            return
        for optimizer in (each for each in self.built() if each in self.unplanned):
            if horizon.is_at_first_batch:  # Another `fit` may bring other data.
                optimizer.advise(**Advice()._asdict())
            optimizer.advise(has_labels=float(self._has_labels))
            if horizon.planned < math.inf and not self._has_rivals:
                optimizer.advise(planned=horizon.planned, remaining=horizon.remaining)
        # A custom step builds its optimizers at its first run, if it uses them at all.
        self.unplanned = [x for x in self.unplanned if not x.built and not self._has_stepped]

    def after_update(self, step: Step) -> None:
        assert step.update is not None
        is_first, self._has_stepped = not self._has_stepped, True
        if is_first and len(step.losses) > 1:  # A plan's larger steps can make a GAN collapse.
            self._has_rivals = True
            self.tell(planned=0.0, remaining=0.0)
        if len(step.losses) != 1:
            return
        rows = step.update.rows or _USUAL_BATCH
        self.epoch_sums = self.epoch_sums + np.array([1, rows])
        if is_first and self.horizon.batches_per_epoch:
            for optimizer in (each for each in self.built() if not each.advice.rows):
                optimizer.advise(rows=rows * self.horizon.epoch_updates)
        if self._recurrence is not None and step.batch is not None:
            self._recurrence.note(step.batch)
        if self.horizon.is_at_epoch_end:
            self._end_epoch()

    def suspend(self) -> None:
        """Leaves the optimizers to themselves, until this `fit` makes another step."""
        if not self._suspended:
            self._suspended = [(optimizer, optimizer.advice) for optimizer in self.built()]
            self.tell(**Advice()._asdict())

    def _end_epoch(self) -> None:
        (count, rows), self.epoch_sums = self.epoch_sums, np.zeros(2)
        updates = self.horizon.epoch_updates
        recurs = None if self._recurrence is None else self._recurrence.end_epoch(rows)
        for optimizer in self.built():
            known = optimizer.advice
            optimizer.advise(batches=updates)
            was_stream = known.batches and not known.passes  # which a resumed run must go by
            if self.horizon.is_augmented or recurs is False or (recurs is None and was_stream):
                length = min(self.horizon.planned, 1e12)
                optimizer.advise(rows=length * rows / count, passes=0.0)
            else:
                optimizer.advise(rows=updates * rows / count, passes=known.passes + 1)
        if recurs is not None:
            self._recurrence = None


class _Recurrence:
    """Finds out whether one epoch's rows come again in the next, by hashes of its first ones."""

    def __init__(self) -> None:
        self._earlier: set[int] = set()
        self._hashes: list[int] = []
        self._batches = 0

    def note(self, batch: StepData) -> None:
        self._batches += 1
        if self._batches > _NOTED_BATCHES or len(self._hashes) >= _NOTED_ROWS:
            return
        for share in (share for share in batch.shares if share.size):
            dense = (x for x in components(share.leaves) if count_rows(x) == share.size)
            self._hashes += map(hash, zip(*map(_some_columns, dense), strict=True))

    def end_epoch(self, rows: float) -> bool | None:
        """Takes the epoch's count of rows. Returns None while it cannot tell."""
        earlier, hashes = self._earlier, self._hashes
        self._earlier, self._hashes, self._batches = set(hashes), [], 0
        expected = len(hashes) * len(earlier) / float(rows)  # if the epochs have the same rows
        return None if expected < 8 else sum(map(earlier.__contains__, hashes)) > expected / 10


def _some_columns(tensor: Any) -> list[tuple[Any, ...]]:
    """Only these few values leave the device."""
    rows = keras.ops.reshape(tensor, (count_rows(tensor), -1))[:_NOTED_ROWS]
    values = keras.ops.convert_to_numpy(rows[:, :: 1 + rows.shape[1] // _NOTED_COLUMNS])
    return list(map(tuple, values.tolist()))
