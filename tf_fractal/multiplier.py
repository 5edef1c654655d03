"""The fractal schedule as a callback that multiplies the optimizer's own rate."""

import dataclasses
import math
from typing import Any

from tf_fractal import checks
from tf_fractal.fit import optimizers
from tf_fractal.fit.callback import ListeningCallback
from tf_fractal.fit.checkpoint import Checkpoint
from tf_fractal.fit.progress import FitProgress
from tf_fractal.fit.records import Logs, PlannedRate, Step, StepData
from tf_fractal.fit.settled import may_overshoot
from tf_fractal.fit.snapshot import Snapshot
from tf_fractal.fit.trials import Trials
from tf_fractal.fit.variables import read, sync_state
from tf_fractal.steps.cycles import FractalOptions, Place


class FractalMultiplier(ListeningCallback):
    """Multiplies an optimizer's learning rate by the fractal steps.

    Use it in place of `FractalSchedule` when other callbacks set the rate. Outside the training
    step the optimizer shows its base rate, so `ReduceLROnPlateau`, `LearningRateScheduler` and
    checkpoints work as usual. It reads gradient accumulation from the optimizer, and the run's
    length from `fit`: the last cycle is shortened to end with the run.

    Args:
        min_curvature: m. The multipliers lie between 1/M and 1/m.
        max_curvature: M.
        cycle_length: The updates in one cycle.
        reverse: Whether to take the largest step last. This suits full batches.
        max_cycle_length: If given, the cycle doubles until it has this length, and then repeats.
        slow_step_every: If given, a step of 1/M follows every so many steps of a cycle.
        warmup_steps: The updates at 1/M before the first cycle.
        initial_step: The batches already trained on, for a run that resumes with a new optimizer.

    Raises:
        ValueError: At the start of `fit`, if the model has several optimizers, or if its learning
            rate is a schedule.

    Examples:
        >>> import keras
        >>> import numpy as np
        >>> import tf_fractal
        >>> x = np.linspace(-1, 1, 64).reshape(-1, 1)
        >>> model = keras.Sequential([keras.Input((1,)), keras.layers.Dense(1)])
        >>> model.compile(keras.optimizers.SGD(0.25), "mse")
        >>> callback = tf_fractal.FractalMultiplier(cycle_length=8)
        >>> _ = model.fit(x, 3 * x, batch_size=64, epochs=16, verbose=0, callbacks=[callback])
        >>> model.evaluate(x, 3 * x, verbose=0) < 0.01
        True
        >>> float(model.optimizer.learning_rate)
        0.25
    """

    sets_rate = True
    needs_batches = False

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
        self._endless_cycles = options.cycles()
        self._cycles = self._endless_cycles  # They end with the run, once its length is known.
        self._skipped = 0  # updates that shortened cycles have left out of the count
        self._batch_counter: Any = None
        self._accumulation = 1
        self._progress = FitProgress(None, 1, 1)
        self._has_begun = False
        self._settled: Checkpoint | None = None  # the weights at the last cycle's end

    def on_train_begin(self, logs: Logs | None = None) -> None:
        """Checks the optimizer, and starts counting the run's progress."""
        optimizers.require_settable_rate(self.model, "FractalMultiplier")
        super().on_train_begin(logs)
        optimizer = optimizers.inner_optimizer(self.model)
        self._batch_counter = optimizers.batch_counter(optimizer)
        self._accumulation = optimizers.accumulation_steps(optimizer)
        self._progress = FitProgress(
            self.params, self._accumulation, self.model.steps_per_execution
        )
        self._cycles = self._endless_cycles
        self._has_begun = False
        self._settled = None

    def on_epoch_begin(self, epoch: int, logs: Logs | None = None) -> None:
        """Plans the run's last cycle again, since batches may have been skipped or counted."""
        super().on_epoch_begin(epoch, logs)
        self._progress.begin_epoch(epoch)
        if not self._has_begun:  # By now, other callbacks have restored their checkpoints.
            self._has_begun = True
            self._begin_run(epoch)
        self._plan_last_cycle()

    def before_step(self, batch: StepData | None, index: int) -> PlannedRate:
        """Returns the coming update's place in its cycle."""
        if batch is not None and self._settled is None and not self._options.reverse:
            assert self._dispatcher is not None
            self._settled = Checkpoint(Snapshot(self.model.weights), Trials(self._dispatcher).score)
        return PlannedRate(self._next_place())

    def after_step(self, step: Step) -> None:
        """Saves the weights at the end of each cycle."""
        self._progress.end_batch()
        if self._settled is None or step.update is None or step.planned is None:
            return
        if step.planned.place.ends_cycle and step.is_finite:
            sync_state(self.model)
            self._settled.save()

    def last_settled(self) -> Checkpoint | None:
        """Returns the weights of the last cycle's end, if the present ones may be overshooting."""
        if may_overshoot(self._next_place(), self._options.reverse):
            return self._settled
        return None

    def on_train_end(self, logs: Logs | None = None) -> None:
        """Makes the next `fit` begin a whole cycle, if this one finished a shortened one."""
        super().on_train_end(logs)
        into_tail = self._updates_into_last_cycle()
        if into_tail and self._next_place().position == 0:
            self._skipped += into_tail
        self._settled = None

    def _begin_run(self, epoch: int) -> None:
        batches = self._batches_done()
        if batches == self.initial_step:  # The optimizer is new.
            self._skipped = 0
        if epoch > 0 and batches == 0:
            optimizers.warn_of_restart(epoch, self.params)
        if self._options.reverse and epoch == 0 and batches > self.initial_step:
            # The last `fit` may have shortened this cycle, whose end is ruinous on its own.
            self._skipped += self._next_place().position

    def _plan_last_cycle(self) -> None:
        if math.isinf(self._progress.remaining) or self._updates_into_last_cycle():
            return
        accumulated = self._batches_done() % self._accumulation
        updates_left = int(self._progress.remaining_batches + accumulated) // self._accumulation
        end = self._next_update() + updates_left
        self._cycles = self._endless_cycles.ending_at(end, self._options.shorter_cycle)

    def _updates_into_last_cycle(self) -> int:
        """Returns the updates made since the shortened last cycle began, or 0 before it."""
        start = self._cycles.tail_start
        if start is None:
            return 0
        return max(0, self._next_update() - start)

    def _next_place(self) -> Place:
        return self._cycles.place(self._next_update())

    def _next_update(self) -> int:
        return max(0, self._batches_done() // self._accumulation - self._skipped)

    def _batches_done(self) -> int:
        sync_state(self.model)
        return int(read(self._batch_counter)) + self.initial_step

    def _state_to_pickle(self) -> dict[str, Any]:
        return {"skipped": self._skipped}

    def _set_unpickled_state(self, state: dict[str, Any]) -> None:
        self._skipped = state["skipped"]
