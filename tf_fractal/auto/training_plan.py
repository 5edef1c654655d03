"""Tells PreconditionedSGD what gradients cannot: the run's length, and the data's size."""

import math
import re
from typing import Any

import keras
import numpy as np

from tf_fractal.auto.recurrence import Recurrence
from tf_fractal.data.batch import count_examples, to_numpy
from tf_fractal.fit.optimizers import loss_names, preconditioned
from tf_fractal.fit.progress import FitProgress
from tf_fractal.fit.records import Step, StepData
from tf_fractal.fit.snapshot import sync_state
from tf_fractal.lazy import components
from tf_fractal.model_layers import all_layers
from tf_fractal.optimizer import PreconditionedSGD
from tf_fractal.optimizer.clock import MOST_STEPS, TrainingPlan
from tf_fractal.workers import workers_of

_USUAL_BATCH = 32
_SHORTEST_PLAN = 16  # updates; a shorter run would be all warm-up and cool-down
# Keras's layers that make new rows of old ones. A flip makes only two of each.
_AUGMENTING = tuple(
    getattr(keras.layers, name)
    for name in dir(keras.layers)
    if re.fullmatch("Random(?!Flip|Grayscale|Invert).*|RandAugment|AugMix|CutMix|MixUp", name)
)


class Advisor:
    """Serves one `fit`. What a resumed run needs is kept in the optimizer, or in `get_state()`."""

    def __init__(self, model: keras.Model, progress: FitProgress) -> None:
        self.model, self.progress = model, progress
        self._optimizers = preconditioned(model)
        self.is_planned = False
        self._epoch_sums = np.zeros(2)  # its updates so far, and their rows
        names = " ".join(loss_names(model))
        self._has_labels = bool(re.search(r"crossentropy|hinge|\b[bs]?c?ce\b", names))
        self._are_labels_sparse = bool(re.search(r"sparse|\bscce\b", names))
        self._suspended: list[tuple[PreconditionedSGD, TrainingPlan]] = []
        self._augments = any(isinstance(layer, _AUGMENTING) for layer in all_layers(model))
        self._recurrence: Recurrence | None = Recurrence()  # until it can tell
        self._has_stepped = self._has_rivals = False

    def get_state(self) -> dict[str, Any]:
        notes = [] if self._recurrence is None else self._recurrence.get_state()
        return {"epoch_sums": self._epoch_sums.tolist(), "recurrence": notes}

    def set_state(self, state: dict[str, Any]) -> None:
        self._epoch_sums = np.array(state.get("epoch_sums", [0, 0])[:2], float)
        self._recurrence = Recurrence(*state.get("recurrence", []))

    def optimizers(self) -> list[PreconditionedSGD]:
        sync_state(self.model)
        return self._optimizers

    def tell(self, **changes: float) -> None:
        for optimizer in self.optimizers():
            optimizer.set_plan(**changes)

    def plan_again(self) -> None:
        self.is_planned = False

    def before_step(self, batch: StepData | None) -> None:
        progress = self.progress
        while self._suspended:
            sync_state(self.model)
            optimizer, plan = self._suspended.pop()
            optimizer.set_plan(**plan._asdict())
        if self.is_planned:
            return
        self.is_planned = True
        for optimizer in self.optimizers():
            if progress.is_at_first_batch:  # Another `fit` may bring other data.
                optimizer.set_plan(**TrainingPlan()._asdict())
            if self._has_labels and not optimizer.plan.classes:
                optimizer.set_plan(classes=self._classes(batch))
            if self._has_rivals:
                continue
            optimizer.set_plan(counts_passes=1.0)
            if _SHORTEST_PLAN <= progress.planned <= MOST_STEPS:
                optimizer.set_plan(total_steps=progress.planned, remaining_steps=progress.remaining)

    def after_update(self, step: Step) -> None:
        assert step.update is not None
        is_first, self._has_stepped = not self._has_stepped, True
        if is_first and len(step.losses) > 1:  # A plan's larger steps can make a GAN collapse.
            self._has_rivals = True
            self.tell(total_steps=0.0, remaining_steps=0.0, counts_passes=0.0)
        if len(step.losses) != 1:
            return
        rows = step.update.batch_size or _USUAL_BATCH
        self._epoch_sums = self._epoch_sums + np.array([1, rows])
        if is_first and self.progress.batches_per_epoch:
            for optimizer in (each for each in self.optimizers() if not each.plan.examples):
                optimizer.set_plan(examples=rows * self.progress.epoch_updates)
        if self._recurrence is not None and self._recurrence.wants_more and step.batch is not None:
            self._recurrence.note(step.batch.shards)
        if self.progress.is_at_epoch_end:
            self._end_epoch()

    def suspend(self) -> None:
        """Leaves the optimizers to themselves, until this `fit` makes another step."""
        if not self._suspended:
            self._suspended = [(optimizer, optimizer.plan) for optimizer in self.optimizers()]
            self.tell(**TrainingPlan()._asdict())

    def _classes(self, batch: StepData | None) -> int:
        """Counts the model's outputs for one row. A subclass lists none, so its targets tell."""
        if outputs := getattr(self.model, "outputs", None):
            return max(2, sum(math.prod(filter(None, x.shape[1:])) for x in outputs))
        counts = [2]
        for share in batch.shards if batch else ():
            for y in filter(count_examples, components(share.y)):
                highest = to_numpy(y).max() if self._are_labels_sparse else 0
                counts.append(math.prod(y.shape[1:]) * (1 + int(np.nan_to_num(highest))))
        return max(workers_of(self.model).exchange(max(counts)))

    def _end_epoch(self) -> None:
        (count, rows), self._epoch_sums = self._epoch_sums, np.zeros(2)
        updates, recurs = self.progress.epoch_updates, None
        if self._recurrence is not None:
            recurs = self._recurrence.end_epoch(rows, workers_of(self.model))
        for optimizer in self.optimizers():
            known = optimizer.plan
            optimizer.set_plan(steps_per_epoch=updates)
            was_stream = (
                known.steps_per_epoch and not known.passes
            )  # which a resumed run must go by
            if self._augments or recurs is False or (recurs is None and was_stream):
                length = min(self.progress.planned, 1e12)
                optimizer.set_plan(examples=length * rows / count, passes=0.0)
            else:
                optimizer.set_plan(examples=updates * rows / count, passes=known.passes + 1)
        if recurs is not None:
            self._recurrence = None
