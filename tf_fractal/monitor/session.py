"""One `fit` under the monitor. Each step is recorded, then judged, then acted on."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import keras

from tf_fractal.fit import optimizers, trials
from tf_fractal.fit.checkpoint import Checkpoint
from tf_fractal.fit.dispatcher import Dispatcher, Listener
from tf_fractal.fit.records import Keep, Step, StepBudget, StepData
from tf_fractal.fit.savers import Savers
from tf_fractal.monitor.detector import cycle_position
from tf_fractal.monitor.finding import Finding
from tf_fractal.monitor.history import History
from tf_fractal.monitor.inspector import Inspector
from tf_fractal.monitor.judge import Judge
from tf_fractal.monitor.rate_cycle import RateCycle
from tf_fractal.monitor.recorder import Recorder, warn_user
from tf_fractal.monitor.recovery import Recovery
from tf_fractal.monitor.responder import Responder
from tf_fractal.monitor.rollback import Handover, Rollback
from tf_fractal.steps.cycles import Place

if TYPE_CHECKING:
    from tf_fractal.monitor.callback import InstabilityMonitor

# A step changes only some rows of a large embedding. Passes over all of its rows are spaced out,
# so that they read no more than this many values for each step.
_EMBEDDING_VALUES_PER_STEP = 2**16


class Session(Listener):
    """Hears of each step from the dispatcher, and passes it to the recorder, judge and responder.

    `after_step` is the main path. Just before it, `discards` can have a bad batch undone.

    Args:
        monitor: The callback, for its arguments.
        dispatcher: That of the `fit`.
        history: What the monitor remembers of this model.
        is_recompiled: Whether the model has a new optimizer since the last `fit`.
        fit_callbacks: The list of callbacks that `fit` calls.

    Raises:
        ValueError: If the monitor cannot serve this model or this training loop.
    """

    # `_begin` makes these at the first batch, when other callbacks have restored their backups.
    _rollback: Rollback
    _judge: Judge
    _responder: Responder

    def __init__(
        self,
        monitor: InstabilityMonitor,
        dispatcher: Dispatcher,
        history: History,
        is_recompiled: bool,
        fit_callbacks: list[keras.callbacks.Callback],
    ) -> None:
        self._monitor = monitor
        self._dispatcher = dispatcher
        self._history = history
        self._is_recompiled = is_recompiled
        self._cycle = RateCycle(dispatcher)
        self._recovers = monitor.on_divergence == "recover"
        if self._recovers:
            trials.require_recoverable(dispatcher.model)
        self.keeps = Keep.EVERYTHING if self._recovers else Keep.MODEL
        self._savers = Savers(fit_callbacks)
        self._recorder = Recorder(monitor, dispatcher, history, self._cycle)
        self._recovery: Recovery | None = None

        self._finding: Finding | None = None  # from `discards`, for `after_step`
        self._last_step: Step | None = None
        self._epoch: int | None = None
        self._has_begun = False
        self._awaits_first_step = True
        self._has_checked_final_weights = False

    def after_step(self, step: Step) -> None:
        """Records a step, judges it, and acts on any fault."""
        if not self._has_begun:
            self._begin(None, step.number)
        self._note_first_step(step)
        step = self._renumbered(step)
        place = self._cycle.place_of(step)
        update = step.update if step.applied else None

        if update is not None:
            self._recorder.record(step, update, place)
        if not self._history.is_stopped:
            self._judge_and_act(step, place)
        if update is not None and self._cycle.ends_with(step, place):
            self._end_cycle(step)

        if step.before is not None:  # That copy of the weights must not outlive the step.
            step = step._replace(before=None)
        self._last_step = step

    def _judge_and_act(self, step: Step, place: Place | None) -> None:
        """Acts on the judge's verdict, and tells the checkpoint whether the loss is settled."""
        if self._recovery is not None and self._recovery.undo_if_waiting(step, place):
            return
        detector = self._history.detector
        self._rollback.end_step(step, detector.is_settled(step.loss))

        verdict = self._judge.examine(step, place, self._finding)
        self._finding = None
        if verdict.fault is not None:
            self._responder.respond(verdict.fault, step, place)

        if verdict.level is not None:
            self._rollback.end_window(detector.is_settled(verdict.level))
        self._savers.hold_backups(detector.suspects_divergence)

    def discards(self, step: Step) -> bool:
        """Diagnoses any NaN in a step, and returns whether its batch is to be skipped.

        If so, the dispatcher undoes the step and does not call `after_step`.
        """
        self._note_first_step(step)
        finding = self._judge.diagnose(step, self._last_step)
        if self._recovery is not None:
            place = self._cycle.place_of(step)
            if self._recovery.bad_batches.is_bad(step, finding, place):
                self._finding = None
                self._responder.skip_batch(self._renumbered(step), place, finding)
                return True
        self._finding = finding
        return False

    def before_step(self, batch: StepData | None, index: int) -> None:
        """Prepares for a step on this batch, whose index in the epoch is `index`."""
        self._recorder.before_step(batch)
        if not self._has_begun:
            self._begin(batch, self._dispatcher.updates.coming())
        if self._recovery is not None:
            self._recovery.before_step(self._epoch or 0, index)

    def step_budget(self) -> StepBudget:
        """Returns how many steps may run together before the monitor must see the model again."""
        last = self._last_step
        detector = self._history.detector
        if last is None or detector.is_high or self._rollback.needs_next_step:
            return StepBudget(1)
        if self._recovery is not None and self._recovery.needs_each_step:
            return StepBudget(1)
        number = _next_update_number(last)
        place = self._cycle.place_after(last)
        if self._recorder.needs_weights_at(number, place):
            return StepBudget(1)

        # Steps may run to the end of the window or of the cycle, or until the loss is high.
        position, length = cycle_position(number, place)
        updates = min(self._history.windows.updates_left(place), length - position)
        accumulation = self._dispatcher.updates.accumulation
        accumulated = (last.counter + last.batches) % accumulation
        return StepBudget(updates * accumulation - accumulated, detector.high_loss)

    def begin_epoch(self, epoch: int) -> None:
        """Notes the epoch, and warns if a resumed run has lost its place in the cycle."""
        is_resumed = epoch > 0 and self._epoch is None
        self._epoch = epoch
        if is_resumed and self._cycle.is_at_schedule_start:
            optimizers.warn_of_restart(epoch, self._monitor.params)

    def end_epoch(self, epoch: int, logs: dict[str, Any]) -> None:
        """Checks the validation loss, and that the training loop reports its steps."""
        if self._last_step is not None:
            validation_loss = float(logs.get("val_loss", 0.0))
            self._judge.check_validation(validation_loss, epoch, self._last_step)
        if self._awaits_first_step:
            self._awaits_first_step = False
            warn_user(
                "InstabilityMonitor saw no step in this epoch, so it is watching nothing. A custom "
                "loop must call `on_train_batch_begin` and `on_train_batch_end` around each step."
            )

    def after_last_step(self) -> None:
        """Checks the final weights, before the last validation and checkpoint use them."""
        epochs = (self._monitor.params or {}).get("epochs")
        if (self._epoch or 0) + 1 == epochs:
            self.check_final_weights()

    def check_final_weights(self) -> None:
        """Judges and acts on the weights that the run ends with, at most once."""
        last = self._last_step
        if last is None or self._has_checked_final_weights or self._has_open_fault:
            return
        self._has_checked_final_weights = True
        place = self._cycle.place_of(last)
        fault = self._judge.check_final_weights(last, place)
        if fault is not None:
            self._responder.respond(fault, last, place)

    def last_settled(self) -> Checkpoint | None:
        """Returns the checkpoint if the present weights may be in a planned overshoot."""
        if self._last_step is None or self._has_open_fault:
            return None
        if self._cycle.may_overshoot_after(self._last_step):
            return self._rollback.checkpoint
        return None

    def on_message(self, note: str) -> None:
        """Logs a decision that `AutoFractal` has announced."""
        self._recorder.report_decision(note)

    def finish(self) -> None:
        """Ends the session with its `fit`, and leaves the checkpoint to the next."""
        for event in self._history.detector.finish():
            self._recorder.report(event)
        self._savers.after_fit()
        last = self._last_step
        if last is not None:
            checkpoint = self._rollback.checkpoint
            self._history.handover = Handover(checkpoint, _next_update_number(last), last.squares)
        self._recorder.close()

    def abandon(self) -> None:
        """Ends a session whose `fit` was interrupted."""
        self._savers.release()
        self._recorder.close()

    @property
    def _has_open_fault(self) -> bool:
        """Whether the run has been stopped, or has not come back from a fault."""
        return self._history.is_stopped or self._history.detector.is_alarmed

    def _begin(self, batch: StepData | None, counted_updates: int) -> None:
        """Makes the parts that need the model as training finds it.

        Args:
            batch: The first batch, or None in a loop that does not call `train_function`.
            counted_updates: The updates that the optimizer has counted so far.
        """
        monitor = self._monitor
        dispatcher = self._dispatcher
        history = self._history
        if self._recovers:
            trials.require_recoverable(dispatcher.model, batch is not None)
        uncounted_updates = self._uncounted_updates(counted_updates)
        first_step = history.begin_fit(counted_updates, uncounted_updates, self._is_recompiled)

        inspector = None
        embeddings = []
        if batch is not None:
            inspector = Inspector(dispatcher, monitor.micro_batch_size)
            embeddings = dispatcher.model.train_function.sparse_embeddings
        embedding_values = sum(math.prod(embedding.shape) for embedding in embeddings)
        shortest_gap = embedding_values // _EMBEDDING_VALUES_PER_STEP

        handover = None if self._is_recompiled else history.handover
        history.handover = None
        if self._recovers and inspector is not None:
            rollback = Rollback(dispatcher, first_step, handover, shortest_gap, inspector.can_learn)
            params = monitor.params or {}
            self._recovery = Recovery(
                dispatcher, history, inspector, rollback, monitor.max_recoveries, params
            )
        else:
            rollback = Rollback(dispatcher, first_step, handover, shortest_gap, can_learn=None)
        history.is_resumed = False

        self._rollback = rollback
        self._judge = Judge(
            dispatcher, history, self._recorder, rollback.checkpoint, inspector, self._recovery
        )
        self._responder = Responder(
            monitor, dispatcher, history, self._recorder, rollback, self._recovery, self._savers
        )
        self._has_begun = True
        self._recorder.begin(first_step, inspector, embeddings, shortest_gap)

    def _uncounted_updates(self, counted_updates: int) -> int:
        """Returns the updates before this `fit` that its optimizer has not counted."""
        accumulation = self._dispatcher.updates.accumulation
        earlier_batches = (self._epoch or 0) * (self._dispatcher.epoch_length or 0)
        by_initial_epoch = earlier_batches // accumulation - counted_updates
        by_initial_step = self._cycle.initial_step // accumulation
        return max(by_initial_step, by_initial_epoch)

    def _note_first_step(self, step: Step) -> None:
        """Shows the judge the first step of the `fit`."""
        if self._awaits_first_step:
            self._awaits_first_step = False
            self._judge.on_first_step(step)

    def _renumbered(self, step: Step) -> Step:
        """Returns the step with its number in the history, in place of the optimizer's count."""
        if not self._history.offset:
            return step
        return step._replace(number=step.number + self._history.offset)

    def _end_cycle(self, step: Step) -> None:
        """Saves and measures what is due after a cycle's last step."""
        if self._history.is_stopped:
            return
        if not self._history.detector.is_alarmed:
            # Validation within the next cycle will need the weights from its start.
            save_early = self._cycle.epoch_ends_in_cycle_after(step)
            self._rollback.end_cycle(step, save_early)
        self._recorder.end_cycle(step)


def _next_update_number(step: Step) -> int:
    """Returns the number of the update that the following step belongs to."""
    if step.update is None:
        return step.number
    return step.number + 1
