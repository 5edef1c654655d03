"""Between epochs, shows the model that stopping now would deliver.

That is the average of the recent weights, with batch statistics that belong to it. Keras's own
are a slow average over weights that have moved on since.
"""

import collections
import math

import keras
import numpy as np

from tf_fractal.fit import optimizers
from tf_fractal.fit.progress import FitProgress
from tf_fractal.fit.records import Step, StepBudget, StepData
from tf_fractal.fit.snapshot import Snapshot, sync_state
from tf_fractal.fit.trials import Trials
from tf_fractal.model_layers import all_layers

_COST = 0.025  # of an epoch's steps for each validation, and of the run's at the end: 5% in all
_FEWEST_ROWS = 512  # On fewer, chance alone can add a tenth to the loss.
_MOST_BATCHES, _MOST_VALUES = 64, 2**24  # that are kept for it
_HUGE = 1e30


class AveragedWeights:
    def __init__(self, model: keras.Model, progress: FitProgress, trials: Trials) -> None:
        self._model, self._progress, self._trials = model, progress, trials
        self._optimizers = optimizers.preconditioned(model)
        self._norms = [
            x for x in all_layers(model) if isinstance(x, keras.layers.BatchNormalization)
        ]
        self._batches: collections.deque[tuple[float, StepData]] = collections.deque()
        self._memory: dict[int, float] | None = None
        self._may_be_shown = True  # A resumed run may begin so.
        self._shown: Snapshot | None = None  # the statistics as they were shown, until renewed

    def step_budget(self) -> StepBudget:
        """Only the last batch of a run of steps can be kept."""
        return (
            StepBudget(max(1, self._progress.epoch_updates // _MOST_BATCHES))
            if self._norms
            else StepBudget()
        )

    def note(self, step: Step) -> None:
        if self._norms and step.batch is not None and step.applied and step.is_finite:
            self._batches.append((step.examples, step.batch))
            leaves = keras.tree.flatten(list(step.batch.parts))
            values = sum(math.prod(filter(None, getattr(leaf, "shape", ()))) for leaf in leaves)
            while len(self._batches) > np.clip(
                _MOST_VALUES // (values or _MOST_VALUES), 2, _MOST_BATCHES
            ):
                self._batches.popleft()

    def show(self) -> None:
        self._show(True)
        self._shown = Snapshot(self._statistics())

    def withdraw(self) -> None:
        """Puts the training weights back, unless others have set the weights meanwhile."""
        if self._may_be_shown:
            self._show(False)
            self._shown = None
            if self._progress.is_at_epoch_start:  # So a resumed run has the same batches.
                self._batches.clear()

    def recalibrate_batch_norms(self) -> None:
        """Runs the model's own step on recent batches, with the weights held still."""
        shown, self._shown = self._shown, None
        if shown is None or not self._batches:
            return
        now = Snapshot(self._statistics()).values
        if not all(map(np.array_equal, shown.values, now)):  # Others have restored earlier ones.
            return
        batches = self._chosen_batches()
        if self._memory is None:
            self._memory = self._measure_memory(batches[0])
        live = [variable for variable in shown.variables if id(variable) in self._memory]
        sums = self._after(batches, live, 0.0)
        means = [
            x / (1 - self._memory[id(v)] ** len(batches)) for v, x in zip(live, sums, strict=True)
        ]
        if all(np.isfinite(mean).all() for mean in means):
            Snapshot(live, means).restore()

    def _chosen_batches(self) -> list[StepData]:
        """A short batch would weigh as much as a whole one."""
        progress, rows = self._progress, max(rows for rows, _ in self._batches)
        is_end = progress.remaining < 1
        steps = progress.planned if is_end else progress.batches_per_epoch or len(self._batches)
        whole = [batch for own, batch in self._batches if own == rows]
        return whole[-math.ceil(max(_COST * steps, _FEWEST_ROWS / rows)) :]

    def _measure_memory(self, batch: StepData) -> dict[int, float]:
        """The share of a statistic that outlasts a step. It may call a layer often, or never."""
        before = Snapshot(self._statistics())
        after = self._after([batch], before.variables, None)
        changed = zip(before.variables, map(np.array_equal, before.values, after), strict=True)
        live = [variable for variable, is_same in changed if not is_same]
        left = (
            float(np.mean(x, dtype="float64")) / _HUGE for x in self._after([batch], live, _HUGE)
        )
        return {
            id(variable): share for variable, share in zip(live, left, strict=True) if share < 1
        }

    def _after(
        self, batches: list[StepData], variables: list[keras.Variable], first: float | None
    ) -> list[np.ndarray]:
        """Returns the variables' values after those batches, from `first`. Nothing changes."""
        if not variables:
            return []
        trials = self._trials
        with trials.undone():
            for optimizer in self._built():
                optimizer.set_plan(backoff=0.0)
            for variable in variables if first is not None else ():
                variable.assign(np.full(variable.shape, first, variable.dtype))
            for batch in batches:
                trials.step(batch, None)
            return [np.array(value) for value in Snapshot(variables).values]

    def _show(self, shown: bool) -> None:
        self._may_be_shown = shown
        for optimizer in self._built():
            optimizer.show_average(shown=shown)

    def _statistics(self) -> list[keras.Variable]:
        sync_state(self._model)
        built = [norm for norm in self._norms if norm.built and norm.trainable]
        return [variable for norm in built for variable in (norm.moving_mean, norm.moving_variance)]

    def _built(self) -> list:
        sync_state(self._model)
        return [optimizer for optimizer in self._optimizers if optimizer.built]
