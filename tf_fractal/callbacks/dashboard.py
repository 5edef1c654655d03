"""Which values the monitor shows in TensorBoard, and when."""

import math

import keras

from tf_fractal.callbacks.detector import cycle_position
from tf_fractal.callbacks.event_log import EventLog
from tf_fractal.callbacks.events import Event
from tf_fractal.callbacks.snapshot import Snapshot
from tf_fractal.callbacks.updates import Update
from tf_fractal.steps.cycles import Place


class Dashboard:
    def __init__(self, log_dir: str) -> None:
        self._log = EventLog(log_dir)
        self._weights: Snapshot | None = None
        self._peak = -math.inf
        self._last_step = 0

    def begin(self, model: keras.Model) -> None:
        self._weights = Snapshot(model.trainable_weights)

    def update(self, update: Update, place: Place | None) -> None:
        step, loss = update.step, update.loss
        self._last_step = step
        multiplier = 1.0 if place is None else place.multiplier
        self._log.scalars(step, learning_rate=update.rate, loss=loss, multiplier=multiplier)
        position, length = cycle_position(step, place)
        if position == 0:
            self._log.scalars(step, cycle_loss=loss)
        if loss > self._peak or math.isnan(loss):
            self._peak = loss
        if position == length - 1:
            self._log_peak()

    def end_cycle(self, step: int, model: keras.Model, spikes: int) -> None:
        earlier, self._weights = self._weights, Snapshot(model.trainable_weights)
        if earlier is not None:
            self._log.scalars(step, cycle_distance=self._weights.distance(earlier))
        self._log.scalars(step, spike_count=spikes)

    def curvature(self, step: int, largest: float) -> None:
        self._log.scalars(step, max_curvature=largest)
        if largest > 0:
            self._log.scalars(step, stable_rate=2 / largest)

    def event(self, event: Event, spikes: int) -> None:
        self._log.text(event.step, "events", f"**{event.kind}**: {event.message}")
        if event.kind == "spike":
            self._log.scalars(self._last_step, spike_count=spikes)

    def note(self, step: int, message: str, tag: str = "decisions") -> None:
        self._log.text(step, tag, message)

    def close(self) -> None:
        self._log_peak()  # A diverged run ends within a cycle, and that peak matters most.
        self._log.close()

    def _log_peak(self) -> None:
        if self._peak != -math.inf:
            self._log.scalars(self._last_step, cycle_peak_loss=self._peak)
        self._peak = -math.inf
