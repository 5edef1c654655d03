"""Runs the monitor's parts through one `fit`, and acts on what they find."""

import warnings
from typing import TYPE_CHECKING

import keras

from tf_fractal.fit import optimizers, rehearsal
from tf_fractal.fit.rate_dial import require_lowerable
from tf_fractal.fit.records import Batch, Step, Update
from tf_fractal.fit.savers import Savers
from tf_fractal.monitor.curvature_watch import CurvatureWatch
from tf_fractal.monitor.dashboard import Dashboard
from tf_fractal.monitor.detector import cycle_position
from tf_fractal.monitor.diagnosis import Finding
from tf_fractal.monitor.events import DivergenceError, Event
from tf_fractal.monitor.examiner import Examiner, is_sound
from tf_fractal.monitor.journal import Journal
from tf_fractal.monitor.last_healthy import LastHealthy
from tf_fractal.monitor.rescue import Rescue
from tf_fractal.monitor.watch import Watch
from tf_fractal.schedules import schedule_of
from tf_fractal.steps.cycles import Place

if TYPE_CHECKING:
    from tf_fractal.monitor.callback import InstabilityMonitor


class Supervisor:
    def __init__(
        self,
        monitor: "InstabilityMonitor",
        journal: Journal,
        curvature: CurvatureWatch | None,
        is_recompiled: bool,
    ) -> None:
        """Refuses what the monitor cannot serve, before any training."""
        self._monitor, self._journal, self._curvature = monitor, journal, curvature
        self._model, self._is_recompiled = monitor.model, is_recompiled
        self._optimizer = optimizers.inner_optimizer(self._model)
        self._schedule = schedule_of(self._optimizer)
        self._accumulation = optimizers.accumulation_steps(self._optimizer)
        if self._schedule is not None and self._schedule.accumulation_steps != self._accumulation:
            raise ValueError(
                "The schedule's `accumulation_steps` must equal the optimizer's "
                "`gradient_accumulation_steps`, or updates skip or repeat entries of the cycle. "
                f"Received: accumulation_steps={self._schedule.accumulation_steps}, "
                f"gradient_accumulation_steps={self._accumulation}"
            )
        self._recovers = monitor.on_divergence == "recover"
        if self._recovers:
            rehearsal.require_undoable(self._model)
            require_lowerable(self._model)
        self._savers = Savers(monitor)
        self._dashboard = None if monitor.log_dir is None else Dashboard(monitor.log_dir)
        if curvature is not None:
            curvature.bind(self._model, self._dashboard)
        self._watch = Watch(journal, self._dashboard)
        self._rescue: Rescue | None = None
        self._last_healthy: LastHealthy | None = None
        self._finding: Finding | None = None
        self._has_begun = self._had_epoch = self._halted = self._was_unsound = False

    def begin_epoch(self, epoch: int) -> None:
        starts_late, self._had_epoch = epoch > 0 and not self._had_epoch, True
        if starts_late and self._schedule is not None:
            counter = int(optimizers.batch_counter(self._optimizer).numpy())
            if counter + self._schedule.initial_step == 0:
                optimizers.warn_of_restart(epoch, self._monitor.params)

    def before_step(self, batch: Batch | None) -> None:
        if self._curvature is not None:
            self._curvature.see(batch)
        if not self._has_begun:
            self._begin(batch, int(keras.ops.convert_to_numpy(self._optimizer.iterations)))
        if self._rescue is not None:
            self._rescue.recovery.hold_rate_down()

    def discards(self, step: Step) -> bool:
        """Diagnoses the step, and says whether to skip its batch."""
        examiner, rescue = self._watch.examiner, self._rescue
        # A fault that lasts needs one diagnosis.
        is_guarded = step.planned is not None and step.planned.guarded
        is_known = self._journal.detector.alarmed or (self._was_unsound and is_guarded)
        self._finding = None
        if examiner is not None and (rescue is not None or not is_known):
            self._finding = examiner.diagnose(step)
        if rescue is None or not rescue.skips(
            self._number(step), step, self._finding, self._place(step)
        ):
            return False
        self._stop_if_surrendered(rescue)
        return True

    def after_step(self, step: Step) -> None:
        if not self._has_begun:
            if self._curvature is not None:
                self._curvature.see(None)
            self._begin(None, step.counter // self._accumulation)
        number, place, rescue = self._number(step), self._place(step), self._rescue
        if step.update is not None and number != step.update.step:
            step = step._replace(update=step.update._replace(step=number))
        update = step.update if step.applied else None
        if update is not None:
            self._record(step, update, place)
        if rescue is not None and rescue.recovery.is_waiting:
            rescue.recovery.wait(step, place)
        elif not self._halted:
            self._judge(number, step, place)
        self._was_unsound = step.applied and not is_sound(step)
        position, length = cycle_position(number, place)
        if update is not None and position == length - 1 and not self._halted:
            self._end_cycle(number)

    def hear(self, note: str) -> None:
        if self._dashboard is not None:
            self._dashboard.decision(note)

    def finish(self) -> None:
        for event in self._journal.detector.finish():
            self._watch.report(event)
        self._savers.after_fit()
        if self._dashboard is not None:
            self._dashboard.close()

    def close(self) -> None:
        """Cleans up after a `fit` that never reached its end."""
        self._savers.release()
        if self._dashboard is not None:
            self._dashboard.close()

    def _begin(self, batch: Batch | None, updates: int) -> None:
        """Runs at the first batch, by when other callbacks have restored their checkpoints."""
        model, monitor, journal = self._model, self._monitor, self._journal
        if self._recovers and batch is None:
            rehearsal.refuse_untapped()
        self._has_begun = True
        step = journal.begin_fit(updates, self._is_recompiled)
        self._watch = Watch(journal, self._dashboard)
        if batch is not None:
            self._watch.examiner = Examiner(model)
        if self._recovers:
            params = monitor.params or {}
            self._rescue = Rescue(model, self._watch, monitor.max_recoveries, step, params)
        elif monitor.restore_weights:
            self._last_healthy = LastHealthy(model)
        journal.is_resumed = False
        if self._dashboard is not None:
            self._dashboard.begin(model, step)
        if self._curvature is not None:
            self._curvature.measure_if_due(step)

    def _number(self, step: Step) -> int:
        return step.counter // self._accumulation + self._journal.history.offset

    def _place(self, step: Step) -> Place | None:
        if self._schedule is not None:
            return self._schedule.place(step.counter)
        return None if step.planned is None else step.planned.place

    def _record(self, step: Step, update: Update, place: Place | None) -> None:
        journal, planned = self._journal, step.planned
        journal.history.append(update)
        if self._dashboard is not None:
            self._dashboard.update(update, place)
            if self._watch.examiner is not None:
                self._dashboard.layers_if_due(self._watch.examiner.replay, step, place)
        if self._curvature is not None and not (planned and planned.guarded):
            self._curvature.check(update, place)
        if place is None or journal.optimizer_checked or (planned and planned.base is not None):
            return
        journal.optimizer_checked = True
        if departure := optimizers.departure_from_plain_sgd(self._optimizer):
            warnings.warn(
                f"The cycle's guarantees do not apply to {departure}; they are for plain "
                "SGD. On top of momentum or Adam, a fractal cycle usually does harm.",
                stacklevel=2,
            )

    def _judge(self, number: int, step: Step, place: Place | None) -> None:
        detector = self._journal.detector
        fault = self._watch.judge(number, step, self._finding, place)
        if self._last_healthy is not None and step.update is not None:
            self._last_healthy.judge(detector.settled)
        # AutoFractal owns its rate, so there is none to lower.
        if self._rescue is not None and (step.planned is None or step.planned.base is None):
            self._rescue.answer(fault, step, place)
            self._stop_if_surrendered(self._rescue)
        elif fault is not None and fault.kind == "stall":
            warnings.warn(fault.message, RuntimeWarning, stacklevel=2)
        elif fault is not None:
            self._act(fault, step)
        self._savers.hold_backups(detector.suspects_divergence)

    def _end_cycle(self, number: int) -> None:
        if self._last_healthy is not None:
            self._last_healthy.end_cycle()
        if self._dashboard is not None:
            self._dashboard.end_cycle(number, self._watch.counts["spike"])
        if self._curvature is not None:
            self._curvature.measure_if_due(number + 1)

    def _act(self, fault: Event, step: Step) -> None:
        message, action = fault.message, self._monitor.on_divergence
        undo = step.planned and step.planned.undo
        if undo is not None:  # AutoFractal knows better weights than the monitor's snapshot.
            undo()
        elif self._last_healthy is not None:
            self._last_healthy.restore()
            self._journal.detector.go_back()
            updates = int(keras.ops.convert_to_numpy(self._optimizer.iterations))
            number = updates + self._journal.history.offset
            message += f" The weights and optimizer state are back as before update {number}."
        if action == "raise":
            raise DivergenceError(message, fault)
        if action == "warn":
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        else:
            self._stop(f"{message} Training stops.", bool(undo or self._last_healthy))

    def _stop_if_surrendered(self, rescue: Rescue) -> None:
        if rescue.surrender is not None and not self._halted:
            self._stop(rescue.surrender, weights_are_sound=True)

    def _stop(self, message: str, weights_are_sound: bool) -> None:
        self._model.stop_training = self._halted = True
        self._savers.before_stop(weights_are_sound)
        warnings.warn(message, RuntimeWarning, stacklevel=2)
