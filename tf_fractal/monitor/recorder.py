"""The first stage of a step: writes updates and events to the history and to TensorBoard."""

from __future__ import annotations

import collections
import math
import warnings
from typing import TYPE_CHECKING

import keras

from tf_fractal.fit import optimizers
from tf_fractal.fit.dispatcher import Dispatcher
from tf_fractal.fit.records import Step, StepData, Update
from tf_fractal.fit.variables import sync_state
from tf_fractal.monitor.curvature import CurvatureLog
from tf_fractal.monitor.dashboard import Dashboard
from tf_fractal.monitor.events import Event
from tf_fractal.monitor.history import History
from tf_fractal.monitor.inspector import Inspector
from tf_fractal.monitor.rate_cycle import RateCycle, has_own_base_rate, is_guarded
from tf_fractal.steps.cycles import Place
from tf_fractal.workers import is_first_process

if TYPE_CHECKING:
    from tf_fractal.monitor.callback import InstabilityMonitor


def warn_user(message: str) -> None:
    """Issues one of the monitor's warnings."""
    warnings.warn(message, RuntimeWarning, stacklevel=3)


class Recorder:
    """Records one `fit`, and changes nothing in its training.

    The history is always kept. The dashboard needs the monitor's `log_dir`, and the measurements
    of curvature its `curvature_data`.
    """

    def __init__(
        self,
        monitor: InstabilityMonitor,
        dispatcher: Dispatcher,
        history: History,
        cycle: RateCycle,
    ) -> None:
        self._dispatcher = dispatcher
        self._history = history
        self._cycle = cycle
        self._event_counts = collections.Counter[str]()  # by kind
        self._inspector: Inspector | None = None
        self._dashboard: Dashboard | None = None
        if monitor.log_dir is not None:
            writes = is_first_process(dispatcher.workers)
            self._dashboard = Dashboard(monitor.log_dir, history, writes)
        self._curvature: CurvatureLog | None = None
        if monitor.curvature_data is not None:
            self._curvature = CurvatureLog(
                dispatcher.model,
                dispatcher.workers,
                monitor.curvature_data,
                monitor.curvature_every,
                self._dashboard,
            )

    def begin(
        self,
        first_step: int,
        inspector: Inspector | None,
        embeddings: list[keras.Variable],
        shortest_gap: int,
    ) -> None:
        """Opens the log, just before the first update.

        Args:
            first_step: The number of that update.
            inspector: Runs the model on the side. It is None in a loop that shows no batches.
            embeddings: The large embeddings of which a step changes only some rows.
            shortest_gap: The fewest updates between two passes over all the weights.
        """
        self._inspector = inspector
        self._event_counts = collections.Counter(event.kind for event in self._history.events)
        if self._dashboard is not None:
            self._dashboard.begin(self._dispatcher.model, first_step, embeddings, shortest_gap)
        if self._curvature is not None:
            self._curvature.measure_if_due(first_step)

    def before_step(self, batch: StepData | None) -> None:
        """Offers the batch to the sample on which curvature is measured."""
        if self._curvature is not None:
            self._curvature.sample_batch(batch)

    def needs_weights_at(self, step_number: int, place: Place | None) -> bool:
        """Returns whether it will chart the layers at this update, and so must see the model."""
        return self._dashboard is not None and self._dashboard.layers_are_due(step_number, place)

    def record(self, step: Step, update: Update, place: Place | None) -> None:
        """Records the update that a step has completed."""
        self._add_to_history(step, update)
        if self._dashboard is not None:
            self._dashboard.update(step, update, place)
            is_due = self._dashboard.layers_are_due(step.number, place)
            if is_due and self._inspector is not None and step.before is not None:
                sync_state(self._dispatcher.model)
                self._dashboard.layers(self._inspector.replayer, step)
        # AutoFractal sets a guarded step's rate itself, and may already have undone the step.
        if self._curvature is not None and not is_guarded(step):
            self._curvature.check(step.number, update.rate, place)
            if step.is_finite and self._cycle.ends_with(step, place):
                self._curvature.log_critical_rate_if_due(step)
        if place is not None and has_own_base_rate(step):
            self._warn_once_unless_plain_sgd()

    def end_cycle(self, step: Step) -> None:
        """Records what is measured once in a cycle, given the cycle's last step."""
        if self._dashboard is not None:
            sync_state(self._dispatcher.model)
            self._dashboard.end_cycle(step.number, self._event_counts["spike"])
        if self._curvature is not None:
            self._curvature.measure_if_due(step.number + 1)

    def report(self, event: Event, warn: bool = False) -> None:
        """Adds an event to the history and the dashboard. With `warn` it also warns of it."""
        events = self._history.events
        is_recorded = bool(events) and events[-1] is event
        if not is_recorded:
            events.append(event)
            self._event_counts[event.kind] += 1
            if self._dashboard is not None:
                self._dashboard.event(event, self._event_counts[event.kind])
        if warn:
            warn_user(event.message)

    def report_decision(self, message: str) -> None:
        """Logs a decision of `AutoFractal`."""
        if self._dashboard is not None:
            self._dashboard.decision(message)

    def close(self) -> None:
        """Closes the log."""
        if self._dashboard is not None:
            self._dashboard.close()

    def _add_to_history(self, step: Step, update: Update) -> None:
        """Appends the update's rate and losses to the history's columns."""
        extras: dict[str, float] = {}
        if len(step.losses) > 1:
            extras.update(step.losses)
        if step.step_size is not None:
            extras["step_size"] = step.step_size
        loss = update.loss if step.losses else math.nan
        self._history.append(step.number, update.rate, loss, extras)
        self._history.counts_itself = self._dispatcher.updates.counts_itself

    def _warn_once_unless_plain_sgd(self) -> None:
        """Warns if the cycle runs on an optimizer that its theory does not cover."""
        if self._history.has_checked_optimizer:
            return
        self._history.has_checked_optimizer = True
        optimizer = self._cycle.optimizer or optimizers.inner_optimizer(self._dispatcher.model)
        departure = optimizers.departure_from_plain_sgd(optimizer)
        if departure:
            warnings.warn(
                f"The cycle's guarantees do not apply to {departure}; they are for plain "
                "SGD. On top of momentum or Adam, a fractal cycle usually does harm.",
                stacklevel=2,
            )
