"""The third stage of a step: does what `on_divergence` says about a fault."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

from tf_fractal.fit.dispatcher import Dispatcher
from tf_fractal.fit.records import Step
from tf_fractal.fit.savers import Savers
from tf_fractal.monitor.events import DivergenceError, Event
from tf_fractal.monitor.finding import Finding
from tf_fractal.monitor.history import History
from tf_fractal.monitor.rate_cycle import has_own_base_rate
from tf_fractal.monitor.recorder import Recorder, warn_user
from tf_fractal.monitor.recovery import Attempt, Outcome, Recovery
from tf_fractal.monitor.rollback import Rollback
from tf_fractal.steps.cycles import Place

if TYPE_CHECKING:
    from tf_fractal.monitor.callback import InstabilityMonitor


@dataclasses.dataclass(frozen=True)
class Responder:
    """Reports a fault, then recovers from it, warns of it, stops the run or raises.

    Attributes:
        monitor: The callback, whose arguments say what to do.
        dispatcher: That of the `fit`.
        history: The monitor's history.
        recorder: Takes the events.
        rollback: Restores healthy weights.
        recovery: Given under `on_divergence="recover"`.
        savers: Keeps Keras's saving callbacks from losing a good file when the run stops.
    """

    monitor: InstabilityMonitor
    dispatcher: Dispatcher
    history: History
    recorder: Recorder
    rollback: Rollback
    recovery: Recovery | None
    savers: Savers

    def respond(self, fault: Event, step: Step, place: Place | None) -> None:
        """Acts on a fault that the judge has found at this step.

        Raises:
            DivergenceError: Under `on_divergence="raise"`, unless the fault is a stall.
        """
        has_bad_targets = fault.kind == "divergence" and fault.cause == "targets"
        if self.recovery is not None and has_bad_targets:  # No lower rate would help.
            self._report_attempt(fault, Attempt(Outcome.FAILED))
        elif self.recovery is not None and has_own_base_rate(step):
            self._report_attempt(fault, self.recovery.roll_back(fault, step, place))
        elif fault.kind == "stall":
            self.recorder.report(fault, warn=True)
        else:
            self._respond_without_recovery(fault, step)

    def skip_batch(self, step: Step, place: Place | None, finding: Finding | None) -> None:
        """Reports that a step's batch is skipped, and stops the run if most batches are.

        Args:
            step: The step, which the dispatcher is about to undo.
            place: Its place in the cycle, if the rate has one.
            finding: Where its NaN or infinity arose, or None if its loss is a finite outlier.
        """
        assert self.recovery is not None
        if finding is not None:
            fault = finding.event(step, place)
        else:
            message = (
                f"The loss spiked to {step.loss:.4g} at update {step.number}, on weights that do "
                "well on other batches. Check that batch for outliers."
            )
            fault = Event("spike", step.number, step.loss, message)
        self._report_attempt(fault, self.recovery.skip_batch(fault, step))

    def _respond_without_recovery(self, fault: Event, step: Step) -> None:
        """Restores healthy weights if the user wants that, then raises, warns or stops."""
        self.recorder.report(fault)
        message = fault.message
        weights_are_healthy = True
        if step.planned is not None and step.planned.undo is not None:
            step.planned.undo()  # AutoFractal knows better weights than the monitor does.
        elif self.monitor.restore_weights:
            message += f" {self._restore_weights(step)}"
        else:
            weights_are_healthy = False

        if self.monitor.on_divergence == "raise":
            self.history.is_stopped = True
            self.monitor.on_train_end()  # Keras does not call it after an exception.
            raise DivergenceError(message, fault)
        if self.monitor.on_divergence == "warn":
            warn_user(message)
        else:
            self._stop(f"{message} Training stops.", weights_are_healthy)

    def _restore_weights(self, step: Step) -> str:
        """Restores the latest healthy weights, and returns a sentence that says which they are."""
        sentence = self.rollback.restore_latest_healthy(step)
        self.history.detector.start_over()
        # The optimizer's counter may have gone back, and the numbers in the logs must go on.
        self.history.offset = self.history.next_step - self.dispatcher.updates.coming()
        return sentence

    def _report_attempt(self, fault: Event, attempt: Attempt) -> None:
        """Reports a fault and what the recovery did about it, and stops the run if that failed."""
        message = f"{fault.message} {attempt.description}".rstrip()
        if attempt.outcome is Outcome.FAILED:  # The fault's own event says why the run ended.
            message += " Training stops."
            self.recorder.report(dataclasses.replace(fault, message=message))
            self._stop(message, weights_are_healthy=True)
        elif attempt.outcome is Outcome.DECLINED:
            self.recorder.report(fault, warn=True)
        else:
            self.recorder.report(fault)
            recovery_event = dataclasses.replace(fault, kind="recovery", message=message)
            self.recorder.report(recovery_event, warn=attempt.outcome is Outcome.RECOVERED)

    def _stop(self, message: str, weights_are_healthy: bool) -> None:
        """Ends the `fit` with a warning."""
        self.dispatcher.model.stop_training = True
        self.history.is_stopped = True
        self.savers.before_stop(weights_are_healthy)
        warn_user(message)
