"""Swaps in averaged weights between epochs, and recalibrates the batch norms for them.

So validation and checkpoints see the model that stopping now would give. Keras's own batch
statistics are a slow average over weights that have moved on since, and do not fit that model.
"""

import collections
import math
from typing import NamedTuple

import keras
import numpy as np

from tf_fractal.fit import optimizers
from tf_fractal.fit.progress import FitProgress
from tf_fractal.fit.records import Step, StepBudget, StepData
from tf_fractal.fit.snapshot import Snapshot
from tf_fractal.fit.trials import Trials
from tf_fractal.fit.variables import sync_state
from tf_fractal.model_layers import all_layers
from tf_fractal.optimizer import PreconditionedSGD

_COST = 0.025  # of an epoch's steps for each validation, and of the run's at the end: 5% in all
_FEWEST_EXAMPLES = 512  # On fewer, chance alone can add a tenth to the loss.
# Limits on the batches that are kept for recalibration.
_FEWEST_BATCHES = 2
_MOST_BATCHES = 64
_MOST_VALUES = 2**24
_HUGE = 1e30  # Beside it, a batch's own statistics vanish.


class _KeptBatch(NamedTuple):
    examples: float
    data: StepData


class AveragedWeights:
    """Swaps `PreconditionedSGD`'s average of the weights in and out during one `fit`."""

    def __init__(self, model: keras.Model, progress: FitProgress, trials: Trials) -> None:
        self._model = model
        self._progress = progress
        self._trials = trials
        self._optimizers = optimizers.preconditioned(model)
        self._batch_norms = [
            layer
            for layer in all_layers(model)
            if isinstance(layer, keras.layers.BatchNormalization)
        ]
        self._batches: collections.deque[_KeptBatch] = collections.deque()
        self._momenta: dict[int, float] | None = None  # by `id(variable)`
        self._may_be_swapped_in = True  # A resumed run may begin so.
        self._stale_statistics: Snapshot | None = None  # from the swap, until recalibration

    def step_budget(self) -> StepBudget:
        """Returns a budget under which it sees enough batches: it gets only the last of each."""
        if not self._batch_norms:
            return StepBudget()
        return StepBudget(max(1, self._progress.epoch_updates // _MOST_BATCHES))

    def after_step(self, step: Step) -> None:
        """Keeps the step's batch for recalibration."""
        if not self._batch_norms or step.batch is None or not (step.applied and step.is_finite):
            return
        self._batches.append(_KeptBatch(step.examples, step.batch))
        affordable = _MOST_VALUES // (_count_values(step.batch) or _MOST_VALUES)
        room = min(max(affordable, _FEWEST_BATCHES), _MOST_BATCHES)
        while len(self._batches) > room:
            self._batches.popleft()

    def swap_in(self) -> None:
        """Gives the model the averaged weights."""
        self._show_average(True)
        self._stale_statistics = Snapshot(self._statistics())

    def swap_out(self) -> None:
        """Puts the training weights back, unless others have set the weights meanwhile."""
        if not self._may_be_swapped_in:
            return
        self._show_average(False)
        self._stale_statistics = None
        if self._progress.is_at_epoch_start:  # So a resumed run has the same batches.
            self._batches.clear()

    def recalibrate_batch_norms(self) -> None:
        """Sets the batch statistics from recent batches, once after each `swap_in`."""
        stale = self._stale_statistics
        self._stale_statistics = None
        if stale is None or not self._batches:
            return
        present = Snapshot(self._statistics())
        if not all(map(np.array_equal, stale.values, present.values)):
            return  # Another callback has restored earlier ones.
        batches = self._chosen_batches()
        if self._momenta is None:
            self._momenta = self._measure_momenta(batches[0])
        variables = [variable for variable in stale.variables if id(variable) in self._momenta]
        biased = self._values_after(batches, variables, start=0.0)
        # As in Adam, an average that starts from zero is corrected for that start.
        means = [
            value / (1 - self._momenta[id(variable)] ** len(batches))
            for variable, value in zip(variables, biased, strict=True)
        ]
        if all(np.isfinite(mean).all() for mean in means):
            Snapshot(variables, means).restore()

    def _chosen_batches(self) -> list[StepData]:
        """Returns the latest batches of full size. A short one would weigh as much as they do."""
        progress = self._progress
        if progress.remaining < 1:
            steps = progress.planned
        else:
            steps = progress.batches_per_epoch or len(self._batches)
        full_size = max(batch.examples for batch in self._batches)
        count = math.ceil(max(_COST * steps, _FEWEST_EXAMPLES / full_size))
        return [batch.data for batch in self._batches if batch.examples == full_size][-count:]

    def _measure_momenta(self, batch: StepData) -> dict[int, float]:
        """Returns the share of each statistic that outlasts a step, for those that a step changes.

        It is not always the layer's `momentum`, since a step may call a layer often, or never.
        """
        before = Snapshot(self._statistics())
        after = self._values_after([batch], before.variables, start=None)
        changed = [
            variable
            for variable, old, new in zip(before.variables, before.values, after, strict=True)
            if not np.array_equal(old, new)
        ]
        momenta = {}
        for variable, left in zip(
            changed, self._values_after([batch], changed, _HUGE), strict=True
        ):
            momentum = float(np.mean(left, dtype="float64")) / _HUGE
            if momentum < 1:
                momenta[id(variable)] = momentum
        return momenta

    def _values_after(
        self, batches: list[StepData], variables: list[keras.Variable], start: float | None
    ) -> list[np.ndarray]:
        """Returns the variables' values after trial steps that hold the weights still.

        Args:
            batches: The steps' data.
            variables: Batch statistics.
            start: The value to fill them with first, or None to leave them as they are.
        """
        if not variables:
            return []
        with self._trials.undone():
            for optimizer in self._built_optimizers():
                optimizer.set_plan(backoff=0.0)
            if start is not None:
                for variable in variables:
                    variable.assign(np.full(variable.shape, start, variable.dtype))
            for batch in batches:
                self._trials.step(batch, None)
            return [np.array(value) for value in Snapshot(variables).values]

    def _show_average(self, shown: bool) -> None:
        self._may_be_swapped_in = shown
        for optimizer in self._built_optimizers():
            optimizer.show_average(shown=shown)

    def _statistics(self) -> list[keras.Variable]:
        """Returns the moving means and variances of the batch norms that are not frozen."""
        sync_state(self._model)
        statistics = []
        for layer in self._batch_norms:
            if layer.built and layer.trainable:
                statistics += [layer.moving_mean, layer.moving_variance]
        return statistics

    def _built_optimizers(self) -> list[PreconditionedSGD]:
        sync_state(self._model)
        return [optimizer for optimizer in self._optimizers if optimizer.built]


def _count_values(batch: StepData) -> int:
    """Returns the entries in a batch's arrays, leaving out any ragged dimension."""
    shapes = [getattr(leaf, "shape", ()) for leaf in keras.tree.flatten(list(batch.parts))]
    return sum(math.prod(filter(None, shape)) for shape in shapes)
