"""Tells `PreconditionedSGD` what gradients cannot: the run's length, and the data's size."""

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
from tf_fractal.fit.variables import sync_state
from tf_fractal.lazy import components
from tf_fractal.model_layers import all_layers
from tf_fractal.optimizer import PreconditionedSGD
from tf_fractal.optimizer.clock import MAX_STEPS, TrainingPlan
from tf_fractal.workers import workers_of

_USUAL_BATCH_SIZE = 32  # for a custom step that counts no examples
_SHORTEST_PLAN = 16  # updates; a shorter run would be all warm-up and cool-down
_ENDLESS = 1e12  # updates, for a run of unknown length
_CLASSIFICATION_LOSS = re.compile(r"crossentropy|hinge|\b[bs]?c?ce\b")
_SPARSE_LOSS = re.compile(r"sparse|\bscce\b")
# Keras's layers that make new examples of old ones. A flip makes only two of each.
_AUGMENTING_LAYERS = tuple(
    getattr(keras.layers, name)
    for name in dir(keras.layers)
    if re.fullmatch("Random(?!Flip|Grayscale|Invert).*|RandAugment|AugMix|CutMix|MixUp", name)
)


class TrainingPlanner:
    """Keeps the optimizers' `TrainingPlan` up to date during one `fit`.

    What a resumed run needs is kept in the optimizer, or in `get_state()`.

    Attributes:
        is_planned: Whether the plan holds for the rest of the epoch.
    """

    def __init__(self, model: keras.Model, progress: FitProgress) -> None:
        self.is_planned = False
        self._model = model
        self._progress = progress
        self._optimizers = preconditioned(model)
        names = " ".join(loss_names(model))
        self._is_classifier = bool(_CLASSIFICATION_LOSS.search(names))
        self._has_sparse_labels = bool(_SPARSE_LOSS.search(names))
        self._augments = any(isinstance(layer, _AUGMENTING_LAYERS) for layer in all_layers(model))
        self._is_adversarial = False
        self._has_stepped = False
        self._epoch_updates = 0.0
        self._epoch_examples = 0.0
        self._recurrence: Recurrence | None = Recurrence()  # It is dropped once it has an answer.
        self._suspended: list[tuple[PreconditionedSGD, TrainingPlan]] = []

    def get_state(self) -> dict[str, Any]:
        """Returns what it has counted of the present epoch."""
        return {
            "epoch_sums": [self._epoch_updates, self._epoch_examples],
            "recurrence": [] if self._recurrence is None else self._recurrence.get_state(),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        """Takes back what `get_state` returned. An empty state starts afresh."""
        sums = state.get("epoch_sums", [0, 0])
        self._epoch_updates = float(sums[0])
        self._epoch_examples = float(sums[1])
        self._recurrence = Recurrence(*state.get("recurrence", []))

    def optimizers(self) -> list[PreconditionedSGD]:
        """Returns the model's `PreconditionedSGD`s, with their variables up to date."""
        sync_state(self._model)
        return self._optimizers

    def set_plan(self, **changes: float) -> None:
        """Changes some fields of every optimizer's plan."""
        for optimizer in self.optimizers():
            optimizer.set_plan(**changes)

    def is_resumed(self) -> bool:
        """Returns whether an optimizer has come with the plan of an unfinished run."""
        has_plan = any(optimizer.plan.remaining_steps > 0 for optimizer in self.optimizers())
        return has_plan and not self._progress.is_at_first_batch

    def plan_again(self) -> None:
        """Has the next step bring the plan up to date."""
        self.is_planned = False

    def before_step(self, batch: StepData | None) -> None:
        """Tells the optimizers the run's length and the number of classes, if that is due."""
        while self._suspended:
            sync_state(self._model)
            optimizer, plan = self._suspended.pop()
            optimizer.set_plan(**plan._asdict())
        if self.is_planned:
            return
        self.is_planned = True
        progress = self._progress
        for optimizer in self.optimizers():
            if progress.is_at_first_batch:  # Another `fit` may bring other data.
                optimizer.set_plan(**TrainingPlan()._asdict())
            if self._is_classifier and not optimizer.plan.classes:
                optimizer.set_plan(classes=self._count_classes(batch))
            if self._is_adversarial:
                continue
            optimizer.set_plan(counts_passes=1.0)
            if _SHORTEST_PLAN <= progress.planned <= MAX_STEPS:
                optimizer.set_plan(total_steps=progress.planned, remaining_steps=progress.remaining)

    def after_update(self, step: Step) -> None:
        """Counts an update's examples, and at an epoch's end tells the optimizers of the data."""
        assert step.update is not None
        is_first = not self._has_stepped
        self._has_stepped = True
        if is_first and len(step.losses) > 1:  # A plan's larger steps can make a GAN collapse.
            self._is_adversarial = True
            self.set_plan(total_steps=0.0, remaining_steps=0.0, counts_passes=0.0)
        if len(step.losses) != 1:
            return
        batch_size = step.update.batch_size or _USUAL_BATCH_SIZE
        self._epoch_updates += 1
        self._epoch_examples += batch_size
        if is_first and self._progress.batches_per_epoch:
            for optimizer in self.optimizers():
                if not optimizer.plan.examples:
                    optimizer.set_plan(examples=batch_size * self._progress.epoch_updates)
        if self._recurrence is not None and self._recurrence.wants_more and step.batch is not None:
            self._recurrence.note(step.batch.shards)
        if self._progress.is_at_epoch_end:
            self._end_epoch()

    def suspend(self) -> None:
        """Leaves the optimizers to themselves, until this `fit` makes another step."""
        if not self._suspended:
            self._suspended = [(optimizer, optimizer.plan) for optimizer in self.optimizers()]
            self.set_plan(**TrainingPlan()._asdict())

    def _count_classes(self, batch: StepData | None) -> int:
        """Returns the model's outputs for one example, and at least 2."""
        outputs = getattr(self._model, "outputs", None)
        if outputs:
            return max(2, sum(math.prod(filter(None, output.shape[1:])) for output in outputs))
        # A subclassed model lists no outputs, so its targets must tell.
        counts = [2]
        shards = [] if batch is None else batch.shards
        for shard in shards:
            for targets in filter(count_examples, components(shard.y)):
                highest = to_numpy(targets).max() if self._has_sparse_labels else 0
                counts.append(math.prod(targets.shape[1:]) * (1 + int(np.nan_to_num(highest))))
        return max(workers_of(self._model).exchange(max(counts)))

    def _end_epoch(self) -> None:
        """Tells the optimizers how many different examples there are, and how often they came."""
        seen_updates = self._epoch_updates
        seen_examples = self._epoch_examples
        self._epoch_updates = 0.0
        self._epoch_examples = 0.0
        recurs = None
        if self._recurrence is not None:
            recurs = self._recurrence.end_epoch(seen_examples, workers_of(self._model))
        if recurs is not None:
            self._recurrence = None

        updates_per_epoch = self._progress.epoch_updates
        for optimizer in self.optimizers():
            plan = optimizer.plan
            optimizer.set_plan(steps_per_epoch=updates_per_epoch)
            if self._is_stream(plan, recurs):
                updates = min(self._progress.planned, _ENDLESS)
                passes = 0.0
            else:
                updates = updates_per_epoch
                passes = plan.passes + 1
            optimizer.set_plan(examples=updates * seen_examples / seen_updates, passes=passes)

    def _is_stream(self, plan: TrainingPlan, recurs: bool | None) -> bool:
        """Returns whether every epoch brings new examples."""
        if self._augments:
            return True
        if recurs is not None:
            return not recurs
        # Without a new answer the last one stands, which only the plan remembers after a resume.
        return bool(plan.steps_per_epoch) and not plan.passes
