"""One `fit` under the monitor: it records each step, judges it, and acts on a fault."""

import collections
import dataclasses
import math
import warnings
from typing import Any

from tf_fractal.fit import optimizers, trials
from tf_fractal.fit.checkpoint import Checkpoint
from tf_fractal.fit.dispatcher import Dispatcher, Listener
from tf_fractal.fit.records import Keep, Step, StepBudget, StepData, Update
from tf_fractal.fit.savers import Savers
from tf_fractal.fit.settled import may_overshoot
from tf_fractal.monitor import detector as detection
from tf_fractal.monitor.curvature import CurvatureLog
from tf_fractal.monitor.dashboard import Dashboard
from tf_fractal.monitor.diagnosis import Finding, list_losses
from tf_fractal.monitor.events import DivergenceError, Event
from tf_fractal.monitor.history import History
from tf_fractal.monitor.inspector import Inspector
from tf_fractal.monitor.recovery import Recovery
from tf_fractal.monitor.rollback import Handover, Rollback
from tf_fractal.monitor.spike_causes import SpikeCauses
from tf_fractal.schedules import FractalSchedule, schedule_of
from tf_fractal.steps.cycles import Place
from tf_fractal.workers import is_first_process

# Where a step changes only some rows of a table, a whole pass may cost this many values a step.
_VALUES_A_STEP = 2**16
_UNCHECKED = (
    "This loop shows the monitor no batches, so it cannot tell that from harder data, and leaves "
    "the run alone."
)


class Session(Listener):
    def __init__(
        self, monitor: Any, dispatcher: Dispatcher, history: History, is_recompiled: bool
    ) -> None:
        """Refuses what the monitor cannot serve, before any training."""
        self._monitor, self._history, self._is_recompiled = monitor, history, is_recompiled
        self._dispatcher, self._model = dispatcher, dispatcher.model
        self._optimizer, self._schedule = _cycling_optimizer(self._model)
        self._recovers = monitor.on_divergence == "recover"
        self.keeps = Keep.EVERYTHING if self._recovers else Keep.MODEL
        if self._recovers:
            trials.require_recoverable(self._model)
        self._savers = Savers(monitor)
        self._dashboard = None
        if monitor.log_dir is not None:
            self._dashboard = Dashboard(
                monitor.log_dir, history, is_first_process(dispatcher.workers)
            )
        self._spike_causes = SpikeCauses(dispatcher)
        self._curvature = None
        if (data := monitor.curvature_data) is not None:
            self._curvature = CurvatureLog(
                self._model, dispatcher.workers, data, monitor.curvature_every, self._dashboard
            )
        self._inspector: Inspector | None = None
        self._recovery: Recovery | None = None
        self._finding: Finding | None = None  # on the step in hand
        self._told: Event | None = None  # a fault that AutoFractal was left to deal with
        self._last: Step | None = None
        self._epoch: int | None = None
        self._has_begun = self._has_heard = self._halted = False
        self._has_bad_validation = self._has_judged_end = False

    def begin_epoch(self, epoch: int) -> None:
        starts_late, self._epoch = epoch > 0 and self._epoch is None, epoch
        if starts_late and self._schedule is not None:
            counter = int(optimizers.batch_counter(self._optimizer).numpy())
            if counter + self._schedule.initial_step == 0:
                optimizers.warn_of_restart(epoch, self._monitor.params)

    def end_epoch(self, epoch: int, logs: dict[str, Any]) -> None:
        self._check_validation(epoch, logs)
        if not self._has_heard:
            self._has_heard = True
            _warn(
                "InstabilityMonitor saw no step in this epoch, so it is watching nothing. A custom "
                "loop must call `on_train_batch_begin` and `on_train_batch_end` around each step."
            )

    def before_step(self, batch: StepData | None, index: int) -> None:
        if self._curvature is not None:
            self._curvature.see(batch)
        if not self._has_begun:
            self._begin(batch, self._dispatcher.updates.coming())
        if self._recovery is not None:
            self._recovery.before_step(self._epoch or 0, index)

    def step_budget(self) -> StepBudget:
        """A run of steps ends wherever the monitor may want to see the model or the batch."""
        last, detector, recovery = self._last, self._history.detector, self._recovery
        if last is None or detector.high or self._rollback.needs_next_step:
            return StepBudget(1)
        if recovery is not None and recovery.wants_each_step:
            return StepBudget(1)
        size = self._dispatcher.updates.accumulation
        number, counter = last.number + (last.update is not None), last.counter + last.batches
        place = None if self._schedule is None else self._schedule.place(counter)
        if self._dashboard is not None and self._dashboard.layers_are_due(number, place):
            return StepBudget(1)
        position, length = detection.cycle_position(number, place)
        updates = min(self._history.windows.room(place), length - position)
        return StepBudget(updates * size - counter % size, detector.limit)

    def discards(self, step: Step) -> bool:
        """Diagnoses the step, and says whether to skip its batch."""
        if self._inspector is None:  # The loop began without `train_function`.
            return False
        recovery, detector, last = self._recovery, self._history.detector, self._last
        if not self._has_heard:
            self._meet(step)
        # A fault that lasts needs one diagnosis.
        was_unsound = last is not None and last.applied and not last.is_finite
        is_known = recovery is None and (detector.alarmed or (was_unsound and _is_guarded(step)))
        self._finding = finding = None if is_known else self._inspector.diagnose(step)
        if recovery is None or not recovery.bad_batches.skips(step, finding, self._place(step)):
            return False
        step = step._replace(number=step.number + self._history.offset)
        if finding is None:
            message = (
                f"The loss spiked to {step.loss:.4g} at update {step.number}, on weights that do "
                "well on other batches. Check that batch for outliers."
            )
            fault = Event("spike", step.number, step.loss, message)
        else:
            fault = finding.event(step, self._place(step))
        self._finding = None
        self._recover(fault, *recovery.skip(fault))
        return True

    def after_step(self, step: Step) -> None:
        if not self._has_begun:
            self._begin(None, step.number)
        if not self._has_heard:
            self._meet(step)
        if self._history.offset:
            step = step._replace(number=step.number + self._history.offset)
        place, recovery = self._place(step), self._recovery
        update = step.update if step.applied else None
        if update is not None:
            self._record(step, update, place)
        if not (self._halted or (recovery and recovery.holds_weights(step, place))):
            self._judge(step, place)
        if update is not None and not self._halted and self._ends_cycle(step, place):
            self._end_cycle(step)
        self._last = step._replace(before=None) if step.before else step

    def after_last_step(self) -> None:
        if (self._epoch or 0) + 1 == (self._monitor.params or {}).get("epochs"):
            self.judge_end()  # before the last validation and checkpoint

    def judge_end(self) -> None:
        """Looks at the weights that the run ends on, which no later loss will."""
        last = self._last
        detector = self._history.detector
        if last is None or self._has_judged_end or self._halted or detector.alarmed:
            return
        self._has_judged_end = True
        if _is_guarded(last) or not self._dispatcher.recent.latest:
            return
        loss = last.loss
        if not optimizers.has_custom_step(self._model):  # It may change what cannot be undone.
            (loss,) = trials.Trials(self._dispatcher).score(None, 1)
        place = self._place(last)
        if place is not None and place.position == place.length - 1:
            place = None  # No overshoot is planned.
        if detector.is_wild(loss, place) and self._rollback.checkpoint.compare().is_worse(
            detector.margin
        ):
            detector.raise_alarm()
            message = (
                f"The run ends in a blow-up: the loss is {loss:.4g} after update {last.number}, "
                "and earlier weights do better on the same batches."
            )
            self._answer(Event("divergence", last.number, loss, message), last)

    def last_settled(self) -> Checkpoint | None:
        if self._schedule is None or self._last is None:
            return None
        if self._halted or self._history.detector.alarmed:  # That is no planned overshoot.
            return None
        coming = self._schedule.place(self._last.counter + self._last.batches)
        is_reversed = isinstance(self._schedule, FractalSchedule) and self._schedule.options.reverse
        return self._rollback.checkpoint if may_overshoot(coming, is_reversed) else None

    def on_message(self, note: str) -> None:
        if self._dashboard is not None:
            self._dashboard.decision(note)

    def close(self, is_finished: bool) -> None:
        if is_finished:
            for event in self._history.detector.finish():
                self._report(event)
            self._savers.after_fit()
            if self._last is not None:
                ending = self._last.number + (self._last.update is not None), self._last.squares
                self._history.handover = Handover(self._rollback.checkpoint, *ending)
        else:
            self._savers.release()
        if self._dashboard is not None:
            self._dashboard.close()

    def _begin(self, batch: StepData | None, updates: int) -> None:
        """Runs at the first batch, by when other callbacks have restored their checkpoints."""
        model, monitor, history = self._model, self._monitor, self._history
        if self._recovers:
            trials.require_recoverable(model, batch is not None)
        step = history.begin_fit(updates, self._is_recompiled, self._uncounted(updates))
        self._has_begun = True
        self._counts = collections.Counter(event.kind for event in history.events)
        tables = [] if batch is None else model.train_function.sparse_embeddings
        spacing = sum(math.prod(table.shape) for table in tables) // _VALUES_A_STEP
        self._inspector = None if batch is None else Inspector(self._dispatcher)
        # A recovery needs weights that can still learn.
        can_learn = self._inspector.can_learn if self._recovers and self._inspector else None
        earlier = None if self._is_recompiled else history.handover
        history.handover = None
        self._rollback = Rollback(self._dispatcher, step, earlier, spacing, can_learn)
        if self._recovers and self._inspector:
            parts = self._dispatcher, history, self._inspector, self._rollback
            self._recovery = Recovery(*parts, monitor.max_recoveries, monitor.params or {})
        history.is_resumed = False
        if self._dashboard is not None:
            self._dashboard.begin(model, step, tables, spacing)
        if self._curvature is not None:
            self._curvature.measure_if_due(step)

    def _uncounted(self, updates: int) -> int:
        """Returns the updates before this `fit` that its optimizer has not counted."""
        told = self._dispatcher.initial_step
        if self._schedule is not None:
            told = self._schedule.initial_step
        size = self._dispatcher.updates.accumulation
        earlier_epochs = (self._epoch or 0) * (self._dispatcher.epoch_length or 0)
        return max(told // size, earlier_epochs // size - updates)

    def _check_validation(self, epoch: int, logs: dict[str, Any]) -> None:
        loss = float(logs.get("val_loss", 0.0))
        last = self._last
        if math.isfinite(loss) or self._has_bad_validation or last is None or not last.is_finite:
            return
        self._has_bad_validation = True
        message = (
            f"`val_loss` is {loss} after epoch {epoch + 1}, though the weights and the training "
            "loss are finite. Check the validation data for NaN and infinity. Training goes on, "
            "but callbacks that follow `val_loss` cannot work."
        )
        self._report(Event("non_finite", last.number, loss, message), warn=True)

    def _meet(self, step: Step) -> None:
        """Learns from the first step what kind of losses there are."""
        self._has_heard = True
        if len(step.losses) > 1:
            self._history.detector.expect_adversarial_losses(step.loss)
        if not step.losses:
            _warn(
                'InstabilityMonitor finds no log with "loss" in its name, so it can tell only when '
                "weights turn NaN or infinite. Return the losses from `train_step`, or pass them "
                "to `on_train_batch_end`."
            )

    def _place(self, step: Step) -> Place | None:
        if self._schedule is not None and step.batches <= 1:
            return self._schedule.place(step.counter)
        return None if step.planned is None else step.planned.place

    def _record(self, step: Step, update: Update, place: Place | None) -> None:
        history, planned = self._history, step.planned
        named, loss = step.losses if len(step.losses) > 1 else {}, update.loss
        named = named if step.step_size is None else {**named, "step_size": step.step_size}
        history.append(step.number, update.rate, loss if step.losses else math.nan, named)
        history.counts_itself = self._dispatcher.updates.counts_itself
        if self._dashboard is not None:
            self._dashboard.update(step, update, place)
            if (
                self._inspector
                and step.before
                and self._dashboard.layers_are_due(step.number, place)
            ):
                self._dashboard.layers(self._inspector.forward, step)
        # AutoFractal sets a guarded step's rate itself, and may already have undone the step.
        if self._curvature is not None and not _is_guarded(step):
            self._curvature.check(step.number, update.rate, place)
            if step.is_finite and self._ends_cycle(step, place):
                self._curvature.chart_edge_if_due(step)
        if place is None or history.optimizer_checked or (planned and planned.base is not None):
            return
        history.optimizer_checked = True
        optimizer = self._optimizer or optimizers.inner_optimizer(self._model)
        if departure := optimizers.departure_from_plain_sgd(optimizer):
            warnings.warn(
                f"The cycle's guarantees do not apply to {departure}; they are for plain "
                "SGD. On top of momentum or Adam, a fractal cycle usually does harm.",
                stacklevel=2,
            )

    def _judge(self, step: Step, place: Place | None) -> None:
        history, update, finding, self._finding = self._history, step.update, self._finding, None
        detector, fault, level = history.detector, None, None
        self._rollback.judge(step, detector.is_settled(step.loss))
        if update is None and not step.applied and step.has_finite_state:
            # Loss scaling skips a batch that overflows, and only a run of them is a fault.
            is_broken = finding is not None and bool(finding.cause) and not finding.overflow
        else:
            is_broken = finding is not None or not (step.is_finite and step.applied)
        if is_broken:
            fault = self._non_finite(step, finding, place)
        elif step.loss < 0 and self._inspector and (event := self._inspector.bad_targets(step)):
            fault = event if detector.raise_alarm() else None
            if fault is not None and self._recovery is not None:  # No rate is to blame.
                return self._recover(fault, "failed", "")
        elif update is not None and step.losses:
            fault = None if _is_guarded(step) else self._divergence(step, update, place)
            if fault is None:
                history.stalls.see(update.loss)
                level = history.windows.add(update.loss, place)
                fault = None if level is None else self._stall(step, level)
        if self._inspector is not None:
            self._inspector.see(step, calm=not detector.high)
        self._spike_causes.see(step, detector.spike_step)
        recovery = self._recovery_for(step)
        if fault is None and recovery is not None:
            fault = recovery.observe(step, place, level)
        if fault is not None:
            self._answer(fault, step)
        if level is not None:
            self._rollback.end_window(detector.is_settled(level))
        self._savers.hold_backups(detector.suspects_divergence)

    def _recovery_for(self, step: Step) -> Recovery | None:
        """Where AutoFractal owns plain SGD's rate, there is none to lower."""
        return self._recovery if step.planned is None or step.planned.base is None else None

    def _answer(self, fault: Event, step: Step) -> None:
        recovery = self._recovery_for(step)
        if recovery is None:
            self._act(fault, step)
        else:
            self._recover(fault, *recovery.answer(fault, step, self._place(step)))

    def _non_finite(self, step: Step, finding: Finding | None, place: Place | None) -> Event | None:
        event, told = (finding or Finding()).event(step, place), self._told
        if _is_guarded(step):  # AutoFractal undoes the harm, but cannot say what is wrong.
            if told is None and finding is not None and finding.cause and not finding.overflow:
                self._told = event
                self._report(event, warn=True)
            return None
        if not self._history.detector.raise_alarm():
            return None
        self._told = None
        return told if told is not None and told.cause == event.cause else event

    def _divergence(self, step: Step, update: Update, place: Place | None) -> Event | None:
        for event in self._history.detector.observe(
            step.number, update.loss, place, update.examples
        ):
            if event.kind == "spike":
                self._report(self._spike_causes.explained(event, step))
                continue
            if not self._dispatcher.recent.latest:
                message = f"{event.message} {_UNCHECKED}"
                self._report(dataclasses.replace(event, message=message), warn=True)
                continue
            comparison = self._rollback.checkpoint.compare()
            if not comparison.is_worse(self._history.detector.margin):
                self._history.accept_harder_data(comparison.saved[0])  # the latest batch's
                continue
            notes, part = list_losses(step), self._inspector and self._inspector.first_to_run_away()
            notes += f" The weights of layer `{part.path}` ran away first." if part else ""
            message = event.message.replace(" As a first try,", f"{notes} As a first try,")
            return dataclasses.replace(event, message=message, layer=part.name if part else None)
        return None

    def _stall(self, step: Step, level: float) -> Event | None:
        stalls, detector = self._history.stalls, self._history.detector
        if self._inspector is None or detector.alarmed or not stalls.wants_look(level):
            return None
        if (symptom := stalls.judge(self._inspector.activation_statistics())) is None:
            return None
        message = f"Learning has stalled by update {step.number}, at a loss of {level:.4g}: "
        return Event("stall", step.number, step.loss, message + symptom.text, layer=symptom.layer)

    def _ends_cycle(self, step: Step, place: Place | None) -> bool:
        position, length = detection.cycle_position(step.number, place)
        return position + max(1, step.batches // self._dispatcher.updates.accumulation) >= length

    def _end_cycle(self, step: Step) -> None:
        number = step.number
        if not self._history.detector.alarmed:
            self._rollback.end_cycle(step, is_wanted=self._epoch_ends_in_next_cycle(step))
        if self._dashboard is not None:
            self._dashboard.end_cycle(number, self._counts["spike"])
        if self._curvature is not None:
            self._curvature.measure_if_due(number + 1)

    def _epoch_ends_in_next_cycle(self, step: Step) -> bool:
        """Validation will then need the weights from the start of that cycle."""
        if self._schedule is None:
            return False
        cycle = self._schedule.place(step.counter + step.batches).length
        left = self._dispatcher.left_in_epoch
        return left < cycle * self._dispatcher.updates.accumulation

    def _act(self, fault: Event, step: Step) -> None:
        message, action = fault.message, self._monitor.on_divergence
        self._report(fault, warn=fault.kind == "stall")
        if fault.kind == "stall":
            return
        undo = step.planned and step.planned.undo
        if undo is not None:  # AutoFractal knows better weights than the monitor does.
            undo()
        elif self._monitor.restore_weights:
            message += f" {self._rollback.go_back_least(step)}"
            self._history.detector.start_over()
            # The optimizer's counter may have gone back, and the logs must go on.
            self._history.offset = self._history.next_step - self._dispatcher.updates.coming()
        if action == "raise":
            self._halted = self._history.is_stopped = True
            self._monitor.on_train_end()  # Keras does not call it after an exception.
            raise DivergenceError(message, fault)
        if action == "warn":
            _warn(message)
        else:
            self._stop(f"{message} Training stops.", bool(undo) or self._monitor.restore_weights)

    def _recover(self, fault: Event, outcome: str, action: str) -> None:
        """Reports a fault, and what the recovery did about it."""
        message = f"{fault.message} {action}".rstrip()
        if outcome == "failed":  # The fault's own event says why the run ended.
            self._report(dataclasses.replace(fault, message=f"{message} Training stops."))
            self._stop(f"{message} Training stops.", weights_are_sound=True)
            return
        self._report(fault, warn=outcome == "declined")
        if outcome != "declined":
            event = dataclasses.replace(fault, kind="recovery", message=message)
            self._report(event, warn=outcome == "recovered")

    def _report(self, event: Event, warn: bool = False) -> None:
        events = self._history.events
        if not (events and events[-1] is event):
            events.append(event)
            self._counts[event.kind] += 1
            if self._dashboard is not None:
                self._dashboard.event(event, self._counts[event.kind])
        if warn:
            _warn(event.message)

    def _stop(self, message: str, weights_are_sound: bool) -> None:
        self._model.stop_training = self._halted = self._history.is_stopped = True
        self._savers.before_stop(weights_are_sound)
        _warn(message)


def _cycling_optimizer(model: Any) -> tuple[Any, Any]:
    """Returns the first optimizer with one of this package's schedules, and that schedule."""
    for optimizer in optimizers.rate_holders(model):
        if (schedule := schedule_of(optimizer)) is None:
            continue
        if schedule.accumulation_steps != (steps := optimizers.accumulation_steps(optimizer)):
            raise ValueError(
                "The schedule's `accumulation_steps` must equal the optimizer's "
                "`gradient_accumulation_steps`, or updates skip or repeat entries of the cycle. "
                f"Received: accumulation_steps={schedule.accumulation_steps}, "
                f"gradient_accumulation_steps={steps}"
            )
        return optimizer, schedule
    return None, None


def _is_guarded(step: Step) -> bool:
    return step.planned is not None and step.planned.guarded


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=3)
