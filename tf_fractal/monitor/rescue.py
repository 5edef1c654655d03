"""What `on_divergence="recover"` does about each fault, and how it says so."""

import dataclasses
import warnings
from typing import Any

import keras

from tf_fractal.fit.records import Step
from tf_fractal.fit.rehearsal import Rehearsal
from tf_fractal.monitor.bad_batches import BadBatches
from tf_fractal.monitor.diagnosis import Finding
from tf_fractal.monitor.events import Event
from tf_fractal.monitor.recovery import Recovery
from tf_fractal.monitor.watch import Watch, non_finite_event
from tf_fractal.steps.cycles import Place


class Rescue:
    def __init__(
        self, model: keras.Model, watch: Watch, limit: int, step: int, params: dict[str, Any]
    ) -> None:
        assert watch.examiner is not None
        self._watch, self._journal, self._limit = watch, watch.journal, limit
        epoch, epochs = params.get("steps"), params.get("epochs")
        total = params.get("total_steps", epoch and epochs and epoch * epochs)
        self._bad_batches = BadBatches(Rehearsal(model), watch.examiner.recent, epoch)
        self.recovery = Recovery(model, watch.examiner, self._journal.cuts, step, total)
        self._warned: set[tuple[str | None, str | None]] = set()
        self.surrender: str | None = None  # once the run cannot go on, why not
        if self._journal.is_resumed:
            self.recovery.resume()

    def skips(self, number: int, step: Step, finding: Finding | None, place: Place | None) -> bool:
        """Says whether the batch is to blame, and reports it if so."""
        if not self._bad_batches.skips(step, finding, place, self._journal.detector):
            return False
        if finding is None:
            message = (
                f"The loss spiked to {step.loss:.4g} at update {number}, on weights that do well "
                "on other batches. Check that batch for outliers."
            )
            fault = Event("spike", number, step.loss, message)
        else:
            fault = non_finite_event(number, step, finding, place)
        self._watch.report(fault)
        if count := self._bad_batches.too_many():
            self._give_up(fault, f"Most batches cannot be trained on: {count}.")
        else:
            is_new = (fault.cause, fault.layer) not in self._warned
            self._warned.add((fault.cause, fault.layer))
            self._report(fault, "The batch was skipped.", warn=is_new)
        return True

    def answer(self, fault: Event | None, step: Step, place: Place | None) -> None:
        """Takes each step that was not skipped, with the fault that it showed, if any."""
        recovery, journal, watch = self.recovery, self._journal, self._watch
        if fault is None and step.update is not None:
            fault = recovery.observe(step, step.update, place, watch.level, journal.detector)
            if fault is not None:
                watch.report(fault)
        if fault is None:
            return
        anchor, spent = recovery.anchor_for(fault), journal.cuts.count >= self._limit
        if anchor is None or (spent and fault.kind == "stall"):
            warnings.warn(fault.message, RuntimeWarning, stacklevel=2)
            return
        recovery.go_back(anchor, step)
        back = f"The weights are back as before update {anchor.step}"
        if spent:
            self._give_up(fault, f"{back}, but `max_recoveries={self._limit}` rate cuts are spent.")
        else:
            factor = recovery.cut(step, place, journal.detector)
            self._report(fault, f"{back}, and the rate is divided by {1 / factor:.3g}.", warn=True)
        journal.start_over()

    def _report(self, fault: Event, action: str, warn: bool) -> None:
        event = dataclasses.replace(fault, kind="recovery", message=f"{fault.message} {action}")
        self._watch.report(event, warn)

    def _give_up(self, fault: Event, reason: str) -> None:
        self.surrender = f"{fault.message} {reason} Training stops."
        # The fault's own event says why the run ended, since no recovery follows it.
        self._watch.amend(fault, self.surrender)
