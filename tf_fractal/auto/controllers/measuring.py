"""What the two controllers that measure the loss, and set every rate, have in common."""

import math

from tf_fractal.auto.controllers.base import Controller, FitContext, State
from tf_fractal.auto.measured_data import MeasuredData
from tf_fractal.auto.tuner import Decision
from tf_fractal.fit.records import PlannedRate, Step, StepData, Update
from tf_fractal.fit.snapshot import Snapshot
from tf_fractal.fit.variables import sync_state


class MeasuringController(Controller):
    """Keeps the data to measure on, and notices when other callbacks set the weights.

    It lasts for as long as the model's `compile`, so that a second `fit` traces nothing again.
    """

    _context: FitContext
    _data: MeasuredData

    def __init__(self) -> None:
        self._is_running = False
        self._shown_weights: Snapshot | None = None  # as other callbacks last got to see them

    def begin_fit(self, context: FitContext, batch: StepData | None, saved: State | None) -> None:
        """Gets ready for a `fit`, at its first batch.

        Args:
            context: That `fit`.
            batch: Its first batch, or None in a loop that bypasses `train_function`.
            saved: A state to resume from.
        """
        self._context = context
        self._saved = saved
        self._is_running = False
        self._data = MeasuredData(
            context.model, context.progress, context.given, context.batch_size, context.seed
        )
        if batch is not None and saved:
            self._data.sample.set_state(saved.get("batches", {}), like=batch.shards[0])

    @property
    def passes(self) -> float:
        """What its measurements have cost in this `fit`, in gradient passes."""
        return self._data.passes

    def before_epoch(self) -> None:
        """Learns the data's size from the epoch that has ended."""
        self._data.end_epoch(self._context.progress.epoch_was_whole)

    def before_step(self, batch: StepData | None) -> PlannedRate | None:
        """Returns the coming update's rate, after measuring if a new cycle begins."""
        if batch is not None:
            self._data.before_step(batch.shards)
        were_weights_set = self._were_weights_set()
        self._shown_weights = None
        if not self._is_running:
            self._start(self._saved, were_weights_set)
            self._saved = None
            self._is_running = True
            self.has_started = True
        elif were_weights_set:
            self._adopt_weights()
        return self._plan(self._context.progress.remaining)

    def after_step(self, step: Step) -> None:
        """Judges the update, and at the run's end the unfinished cycle."""
        if step.planned is None:
            return
        context = self._context
        context.progress.end_batch()
        if step.batch is not None:
            self._data.after_step(step.batch_size, math.isfinite(step.loss))
        remaining = context.progress.remaining
        if step.update is not None:
            context.report(self._observe(step.update, remaining))
        if remaining < 1:
            # The last validation and checkpoint must see the weights that `fit` ends with.
            context.report(self._finish())

    def after_last_step(self) -> None:
        """Remembers the weights, to find out later whether another callback has set them."""
        if self._is_running:
            self._remember_weights()

    def end_fit(self) -> None:
        """Judges the unfinished cycle, unless another callback has chosen the final weights."""
        if self._is_running and not self._were_weights_set():
            self._context.report(self._finish())
            self._remember_weights()
        self._is_running = False

    def release(self) -> None:
        """Lets go of the training data."""
        self._data.release()

    def _remember_weights(self) -> None:
        self._shown_weights = Snapshot(sync_state(self._context.model).trainable_weights)

    def _were_weights_set(self) -> bool:
        """Returns whether another callback, such as `EarlyStopping`, has set the weights."""
        return self._shown_weights is not None and not self._shown_weights.is_current()

    def _start(self, saved: State | None, were_weights_set: bool) -> None:
        """Makes the first measurements of a `fit`, or takes them from a saved state."""
        raise NotImplementedError

    def _adopt_weights(self) -> None:
        """Accepts the present weights, which another callback has set."""
        raise NotImplementedError

    def _plan(self, remaining: float) -> PlannedRate | None:
        """Returns the coming update's rate, given the updates that are left."""
        raise NotImplementedError

    def _observe(self, update: Update, remaining: float) -> Decision | None:
        """Takes an update's loss, and returns a decision if it ends a cycle."""
        raise NotImplementedError

    def _finish(self) -> Decision | None:
        """Keeps the present weights, or goes back to the accepted ones if those are better."""
        raise NotImplementedError
