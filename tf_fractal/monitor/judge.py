"""The second stage of a step: runs the detectors, and decides whether there is a fault.

A detector, such as `Detector` or `StallFinder`, sees only numbers. Each `_check_*` method here
feeds one, and confirms its suspicion against the model where it can. A check returns an event that
must be acted on. One that is only worth telling, such as a spike, it passes to `Recorder.report`.
"""

import dataclasses
import math
from typing import NamedTuple

from tf_fractal.fit import optimizers
from tf_fractal.fit.checkpoint import Checkpoint
from tf_fractal.fit.dispatcher import Dispatcher
from tf_fractal.fit.records import Step, Update
from tf_fractal.fit.trials import Trials
from tf_fractal.monitor.events import Event
from tf_fractal.monitor.finding import Finding, list_losses
from tf_fractal.monitor.history import History
from tf_fractal.monitor.inspector import Inspector
from tf_fractal.monitor.rate_cycle import has_own_base_rate, is_guarded
from tf_fractal.monitor.recorder import Recorder, warn_user
from tf_fractal.monitor.recovery import Recovery
from tf_fractal.monitor.spike_causes import SpikeCauses
from tf_fractal.steps.cycles import Place

_ADVICE_OPENING = " As a first try,"  # in the detector's message on divergence


class Verdict(NamedTuple):
    """Holds what the judge found in one step.

    Attributes:
        fault: The fault to act on, if there is a new one.
        level: The typical loss of the window of updates that the step ends, if it ends one.
    """

    fault: Event | None = None
    level: float | None = None


class Judge:
    """Finds the faults of one `fit`.

    Args:
        dispatcher: That of the `fit`.
        history: Holds the detectors, whose state outlasts the `fit`.
        recorder: Takes the events that need no action.
        checkpoint: The last healthy state, with which to compare the present weights.
        inspector: Looks inside the model. It is None in a loop that shows no batches.
        recovery: Given under `on_divergence="recover"`, which has checks of its own.
    """

    def __init__(
        self,
        dispatcher: Dispatcher,
        history: History,
        recorder: Recorder,
        checkpoint: Checkpoint,
        inspector: Inspector | None,
        recovery: Recovery | None,
    ) -> None:
        self._dispatcher = dispatcher
        self._history = history
        self._recorder = recorder
        self._checkpoint = checkpoint
        self._inspector = inspector
        self._recovery = recovery
        self._spike_causes = SpikeCauses(dispatcher)
        self._fault_left_to_auto: Event | None = None  # reported, for AutoFractal to undo
        self._has_bad_validation = False

    def examine(self, step: Step, place: Place | None, finding: Finding | None) -> Verdict:
        """Returns the verdict on a step.

        Args:
            step: The step.
            place: Its place in the cycle, if the rate has one.
            finding: What `diagnose` returned for it.
        """
        verdict = self._check_step(step, place, finding)
        detector = self._history.detector
        if self._inspector is not None:
            self._inspector.record_norms(step, calm=not detector.is_high)
        self._spike_causes.observe(step, detector.spike_step)
        if verdict.fault is None and self._recovery is not None and has_own_base_rate(step):
            setback = self._recovery.observe(step, place, verdict.level)
            return Verdict(setback, verdict.level)
        return verdict

    def _check_step(self, step: Step, place: Place | None, finding: Finding | None) -> Verdict:
        """Runs the checks in order, as far as the first that finds a fault."""
        if _is_broken(step, finding):
            return Verdict(self._check_non_finite(step, place, finding))
        bad_targets = self._check_targets(step)
        if bad_targets is not None:
            is_new = self._history.detector.raise_alarm()
            return Verdict(bad_targets if is_new else None)
        update = step.update
        if update is None or not step.losses:
            return Verdict()

        # The checks of each update, whose loss is finite.
        fault = self._check_divergence(step, update, place)
        if fault is not None:
            return Verdict(fault)
        self._history.stalls.record_loss(update.loss)

        # The checks of each window of updates.
        level = self._history.windows.add(update.loss, place)
        if level is None:
            return Verdict()
        fault = self._check_stall(step, level)
        return Verdict(fault, level)

    def _check_non_finite(
        self, step: Step, place: Place | None, finding: Finding | None
    ) -> Event | None:
        """Returns the fault of a step with a NaN or an infinity, if it needs acting on."""
        fault = (finding or Finding()).event(step, place)
        earlier = self._fault_left_to_auto
        if is_guarded(step):  # AutoFractal undoes the harm, but cannot say what is wrong.
            if earlier is None and _is_more_than_overflow(finding):
                self._fault_left_to_auto = fault
                self._recorder.report(fault, warn=True)
            return None
        if not self._history.detector.raise_alarm():
            return None
        self._fault_left_to_auto = None
        if earlier is not None and earlier.cause == fault.cause:
            return earlier  # One fault gives one event.
        return fault

    def _check_targets(self, step: Step) -> Event | None:
        """Returns a fault if the loss is negative because the targets are out of range."""
        if step.loss < 0 and self._inspector is not None:
            return self._inspector.bad_targets(step)
        return None

    def _check_divergence(self, step: Step, update: Update, place: Place | None) -> Event | None:
        """Reports a spike that has passed, or returns a fault if the run has diverged."""
        if is_guarded(step):
            return None
        for event in self._history.detector.observe(
            step.number, update.loss, place, update.examples
        ):
            if event.kind == "spike":
                self._recorder.report(self._spike_causes.explain(event, step))
            elif self._confirm_divergence(event):
                return self._with_culprit(event, step)
        return None

    def _confirm_divergence(self, event: Event) -> bool:
        """Returns whether the weights are to blame for a high loss, and not harder data."""
        if not self._dispatcher.recent.latest:
            message = (
                f"{event.message} This loop shows the monitor no batches, so it cannot tell that "
                "from harder data, and leaves the run alone."
            )
            self._recorder.report(dataclasses.replace(event, message=message), warn=True)
            return False
        comparison = self._checkpoint.compare()
        if comparison.is_worse(self._history.detector.divergence_margin):
            return True
        loss_on_latest_batch = comparison.saved[0]
        self._history.accept_harder_data(loss_on_latest_batch)
        return False

    def _with_culprit(self, event: Event, step: Step) -> Event:
        """Returns a divergence's event with each named loss, and the layer that grew first."""
        details = list_losses(step)
        layer_name = None
        layer = None if self._inspector is None else self._inspector.first_to_run_away()
        if layer is not None:
            details += f" The weights of layer `{layer.path}` ran away first."
            layer_name = layer.name
        message = event.message.replace(_ADVICE_OPENING, details + _ADVICE_OPENING)
        return dataclasses.replace(event, message=message, layer=layer_name)

    def _check_stall(self, step: Step, level: float) -> Event | None:
        """Returns a fault if the loss is flat and something in the model keeps it so."""
        stalls = self._history.stalls
        if self._inspector is None or self._history.detector.is_alarmed:
            return None
        if not stalls.should_inspect(level):
            return None
        symptom = stalls.judge(self._inspector.activation_statistics())
        if symptom is None:
            return None
        message = (
            f"Learning has stalled by update {step.number}, at a loss of {level:.4g}: "
            f"{symptom.text}"
        )
        return Event("stall", step.number, step.loss, message, layer=symptom.layer)

    # What the session asks at other moments than after a step.

    def on_first_step(self, step: Step) -> None:
        """Learns from the first step what kind of losses there are."""
        if len(step.losses) > 1:
            self._history.detector.expect_adversarial_losses(step.loss)
        if not step.losses:
            warn_user(
                'InstabilityMonitor finds no log with "loss" in its name, so it can tell only when '
                "weights turn NaN or infinite. Return the losses from `train_step`, or pass them "
                "to `on_train_batch_end`."
            )

    def diagnose(self, step: Step, previous: Step | None) -> Finding | None:
        """Returns where the step's NaN or infinity arose, or None if it has no new one."""
        if self._inspector is None:
            return None
        if self._recovery is None:  # A fault that lasts needs only one diagnosis.
            was_broken = previous is not None and previous.applied and not previous.is_finite
            if self._history.detector.is_alarmed or (was_broken and is_guarded(step)):
                return None
        return self._inspector.diagnose(step)

    def check_validation(self, loss: float, epoch: int, last: Step) -> None:
        """Reports, once, a validation loss that is not finite though the last step was."""
        if math.isfinite(loss) or self._has_bad_validation or not last.is_finite:
            return
        self._has_bad_validation = True
        message = (
            f"`val_loss` is {loss} after epoch {epoch + 1}, though the weights and the training "
            "loss are finite. Check the validation data for NaN and infinity. Training goes on, "
            "but callbacks that follow `val_loss` cannot work."
        )
        self._recorder.report(Event("non_finite", last.number, loss, message), warn=True)

    def check_final_weights(self, last: Step, place: Place | None) -> Event | None:
        """Returns a fault if the run's last step blew up, which no later loss would show."""
        if is_guarded(last) or not self._dispatcher.recent.latest:
            return None
        if optimizers.has_custom_step(self._dispatcher.model):
            loss = last.loss  # Another step might change something that cannot be undone.
        else:
            (loss,) = Trials(self._dispatcher).score(None, 1)
        if place is not None and place.ends_cycle:
            place = None  # No overshoot is planned there.

        detector = self._history.detector
        if not detector.is_severe(loss, place):
            return None
        if not self._checkpoint.compare().is_worse(detector.divergence_margin):
            return None
        detector.raise_alarm()
        message = (
            f"The run ends in a blow-up: the loss is {loss:.4g} after update {last.number}, "
            "and earlier weights do better on the same batches."
        )
        return Event("divergence", last.number, loss, message)


def _is_broken(step: Step, finding: Finding | None) -> bool:
    """Returns whether the step has a NaN or an infinity that counts as a fault."""
    is_skipped_by_loss_scaling = not step.applied and step.update is None and step.has_finite_state
    if is_skipped_by_loss_scaling:  # A few overflows are routine. A long run of them has an update.
        return _is_more_than_overflow(finding)
    return finding is not None or not (step.is_finite and step.applied)


def _is_more_than_overflow(finding: Finding | None) -> bool:
    """Returns whether a cause was found, other than values that grew too large."""
    return finding is not None and finding.cause is not None and not finding.overflow
