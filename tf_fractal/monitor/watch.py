"""Judges each step of one `fit`, and reports what it finds."""

import collections
import dataclasses
import math
import warnings

from tf_fractal.fit.records import Step, Update
from tf_fractal.monitor.dashboard import Dashboard
from tf_fractal.monitor.detector import rate_advice
from tf_fractal.monitor.diagnosis import Finding
from tf_fractal.monitor.events import Event
from tf_fractal.monitor.examiner import Examiner, is_sound
from tf_fractal.monitor.journal import Journal
from tf_fractal.steps.cycles import Place


def non_finite_event(number: int, step: Step, finding: Finding, place: Place | None) -> Event:
    if not math.isfinite(step.loss):
        opening = f"The loss is {step.loss} at update {number}."
    else:
        opening = f"The loss is finite at update {number}, but the update is not."
    message = f"{opening} {finding.explain(rate_advice(place))}"
    return Event(
        "non_finite", number, step.loss, message, finding.cause, finding.layer, finding.rows
    )


class Watch:
    def __init__(self, journal: Journal, dashboard: Dashboard | None) -> None:
        self.journal, self._dashboard = journal, dashboard
        self.examiner: Examiner | None = None
        self.level: float | None = None  # the usual loss of the window that the last step ended
        self.counts = collections.Counter(event.kind for event in journal.events)
        self._told: Event | None = None  # a fault that AutoFractal was left to deal with

    def report(self, event: Event, warn: bool = False) -> None:
        self.journal.events.append(event)
        self.counts[event.kind] += 1
        if self._dashboard is not None:
            self._dashboard.event(event, self.counts["spike"], self.counts["recovery"])
        if warn:
            warnings.warn(event.message, RuntimeWarning, stacklevel=2)

    def amend(self, event: Event, message: str) -> None:
        """Gives the latest event a fuller message."""
        self.journal.events.pop()
        self.counts[event.kind] -= 1
        self.report(dataclasses.replace(event, message=message))

    def judge(
        self, number: int, step: Step, finding: Finding | None, place: Place | None
    ) -> Event | None:
        """Returns the fault that the step shows, if any. `finding` is its diagnosis."""
        update, self.level = step.update, None
        guarded = step.planned is not None and step.planned.guarded
        # Loss scaling skips a batch that overflows, and only a run of them is a fault.
        is_skipped = not step.applied and step.finite and update is None
        is_excused = is_skipped and (finding is None or finding.overflow or not finding.cause)
        if not is_excused and (finding is not None or not is_sound(step)):
            event = non_finite_event(number, step, finding or Finding(), place)
            fault = None if guarded else self._alarm(event)
            if guarded:
                self._leave_to_guard(event, finding)
        elif update is not None:
            fault = None if guarded else self._observe(update, place)
            fault = fault or self._look_for_stall(update, place)
        else:
            fault = None
        if self.examiner is not None:
            self.examiner.see(step, calm=not self.journal.detector.high)
        return fault

    def _alarm(self, event: Event) -> Event | None:
        if not self.journal.detector.raise_alarm():
            return None
        told, self._told = self._told, None
        if told is not None and told.cause == event.cause:
            return told
        self.report(event)
        return event

    def _leave_to_guard(self, event: Event, finding: Finding | None) -> None:
        """AutoFractal undoes the harm, but cannot say what is wrong with the data or the model."""
        if self._told is None and finding is not None and finding.cause and not finding.overflow:
            self._told = event
            self.report(event, warn=True)

    def _observe(self, update: Update, place: Place | None) -> Event | None:
        fault = None
        for event in self.journal.detector.observe(
            update.step, update.loss, place, update.examples
        ):
            if event.kind == "divergence" and self.examiner is not None:
                event = self.examiner.explain_divergence(event, place)
            self.report(event)
            if event.kind != "spike":
                fault = event
        return fault

    def _look_for_stall(self, update: Update, place: Place | None) -> Event | None:
        journal = self.journal
        journal.stalls.see(update.loss)
        self.level = level = journal.windows.add(update.loss, place)
        if level is None or self.examiner is None or journal.detector.alarmed:
            return None
        if not journal.stalls.wants_look(level):
            return None
        if (symptom := journal.stalls.judge(self.examiner.vitals())) is None:
            return None
        message = (
            f"Learning has stalled by update {update.step}, at a loss of {level:.4g}: "
            f"{symptom.text}"
        )
        event = Event("stall", update.step, update.loss, message, layer=symptom.layer)
        self.report(event)
        return event
