"""The fractal multiplier as a callback."""

import dataclasses
import math
from typing import Any

from tf_fractal import checks
from tf_fractal.fit import optimizers
from tf_fractal.fit.callback import ListeningCallback
from tf_fractal.fit.checkpoint import Checkpoint
from tf_fractal.fit.progress import FitProgress
from tf_fractal.fit.records import PlannedRate, Step, StepData
from tf_fractal.fit.settled import may_overshoot
from tf_fractal.fit.snapshot import Snapshot, read, sync_state
from tf_fractal.fit.trials import Trials
from tf_fractal.steps.cycles import FractalOptions, Place


class FractalMultiplier(ListeningCallback):
    """Multiplies an optimizer's plain rate by the fractal steps.

    Outside the training step the optimizer shows its base rate, so `ReduceLROnPlateau`,
    `LearningRateScheduler` and checkpoints work. The arguments are those of `FractalSchedule`.
    Gradient accumulation is read from the optimizer, and the run's length from `fit`: the last
    cycle is shortened to end with it.
    """

    sets_rate, needs_batches = True, False

    def __init__(
        self,
        *,
        min_curvature: float = 0.05,
        max_curvature: float = 1.0,
        cycle_length: int = 8,
        reverse: bool = False,
        max_cycle_length: int | None = None,
        slow_step_every: int | None = None,
        warmup_steps: int = 0,
        initial_step: int = 0,
    ) -> None:
        super().__init__()
        options = FractalOptions(
            min_curvature,
            max_curvature,
            cycle_length,
            reverse,
            max_cycle_length,
            slow_step_every,
            warmup_steps,
        )
        for name, value in dataclasses.asdict(options).items():
            setattr(self, name, value)
        self.initial_step = checks.integer("initial_step", initial_step, 0)
        self._options = options
        self._endless = self._cycles = options.cycles()
        self._skipped = 0  # updates that shortened cycles have left out of the count
        self._batches: Any = None
        self._accumulation = 1
        self._progress = FitProgress(None, 1, 1)
        self._has_begun = False
        self._settled: Checkpoint | None = None

    def on_train_begin(self, logs: dict[str, Any] | None = None) -> None:
        optimizers.require_settable_rate(self.model, "FractalMultiplier")
        super().on_train_begin(logs)
        optimizer = optimizers.inner_optimizer(self.model)
        self._batches = optimizers.batch_counter(optimizer)
        self._accumulation = optimizers.accumulation_steps(optimizer)
        self._progress = FitProgress(
            self.params, self._accumulation, self.model.steps_per_execution
        )
        self._cycles = self._endless
        self._has_begun = False
        self._settled = None

    def on_epoch_begin(self, epoch: int, logs: dict[str, Any] | None = None) -> None:
        super().on_epoch_begin(epoch, logs)
        self._progress.begin_epoch(epoch)
        if not self._has_begun:
            self._has_begun = True
            self._begin_run(epoch)
        self._plan_end()

    def before_step(self, batch: StepData | None, index: int) -> PlannedRate:
        if batch is not None and self._settled is None and not self._options.reverse:
            assert self._dispatcher is not None
            self._settled = Checkpoint(Snapshot(self.model.weights), Trials(self._dispatcher).score)
        return PlannedRate(self._place())

    def after_step(self, step: Step) -> None:
        self._progress.end_batch()
        if self._settled is None or step.update is None or step.planned is None:
            return
        place = step.planned.place
        if place.position == place.length - 1 and step.is_finite:
            sync_state(self.model)
            self._settled.save()

    def last_settled(self) -> Checkpoint | None:
        return self._settled if may_overshoot(self._place(), self._options.reverse) else None

    def on_train_end(self, logs: dict[str, Any] | None = None) -> None:
        super().on_train_end(logs)
        start = self._cycles.tail_start
        if start is not None and self._place().position == 0 and self._update() > start:
            self._skipped += self._update() - start  # The next `fit` begins a whole cycle.
        self._settled = None

    def _begin_run(self, epoch: int) -> None:
        """Runs at the first epoch, by when other callbacks have restored their checkpoints."""
        if self._counter() == self.initial_step:
            self._skipped = 0
        if epoch > 0 and self._counter() == 0:
            optimizers.warn_of_restart(epoch, self.params)
        if self._options.reverse and epoch == 0 and self._counter() > self.initial_step:
            # The last `fit` may have shortened this cycle, whose end is ruinous on its own.
            self._skipped += self._place().position

    def _plan_end(self) -> None:
        """Plans again at each epoch, since batches may have been skipped or newly counted."""
        start = self._cycles.tail_start
        if math.isinf(self._progress.remaining) or (start is not None and self._update() > start):
            return
        left = self._progress.remaining_batches + self._counter() % self._accumulation
        end = self._update() + int(left) // self._accumulation
        self._cycles = self._endless.ending_at(end, self._options.shorter_cycle)

    def _place(self) -> Place:
        return self._cycles.place(self._update())

    def _update(self) -> int:
        return max(0, self._counter() // self._accumulation - self._skipped)

    def _counter(self) -> int:
        sync_state(self.model)
        return int(read(self._batches)) + self.initial_step

    def _state_to_pickle(self) -> dict[str, Any]:
        return {"skipped": self._skipped}

    def _set_unpickled_state(self, state: dict[str, Any]) -> None:
        self._skipped = state["skipped"]
