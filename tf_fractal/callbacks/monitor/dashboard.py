"""Which values the monitor shows in TensorBoard, and when."""

import math
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
from numpy.typing import NDArray

from tf_fractal.callbacks.monitor.detector import cycle_position
from tf_fractal.callbacks.monitor.event_log import EventLog
from tf_fractal.callbacks.monitor.events import Event
from tf_fractal.hooks.updates import Update
from tf_fractal.hooks.variables import reader
from tf_fractal.steps.cycles import Place


class Dashboard:
    def __init__(self, log_dir: str) -> None:
        self._log = EventLog(log_dir)
        self._readers: list[Callable[[], NDArray[Any]]] = []
        self._weights: list[NDArray[Any]] = []
        self._peak = -math.inf
        self._last_step = 0

    def begin(self, model: keras.Model) -> None:
        self._readers = [reader(variable) for variable in model.trainable_weights]
        self._weights = [read() for read in self._readers]

    def update(self, update: Update, place: Place | None) -> None:
        step, loss = update.step, update.loss
        self._last_step = step
        multiplier = 1.0 if place is None else place.multiplier
        values = {"learning_rate": update.rate, "loss": loss, "multiplier": multiplier}
        position, length = cycle_position(step, place)
        if position == 0:
            values["cycle_loss"] = loss
        if loss > self._peak or math.isnan(loss):
            self._peak = loss
        if position == length - 1:
            values["cycle_peak_loss"], self._peak = self._peak, -math.inf
        self._log.scalars(step, **values)

    def end_cycle(self, step: int, spikes: int) -> None:
        earlier, self._weights = self._weights, [read() for read in self._readers]
        with np.errstate(all="ignore"):  # A diverged run's distance is rightly infinite.
            moves = ((a - b).ravel() for a, b in zip(self._weights, earlier, strict=True))
            # einsum, unlike dot, starts no BLAS threads to compete with the training step.
            distance = math.sqrt(sum(float(np.einsum("i,i", move, move)) for move in moves))
        self._log.scalars(step, cycle_distance=distance, spike_count=spikes)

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
        if self._peak != -math.inf:  # A diverged run ends within a cycle, whose peak matters most.
            self._log.scalars(self._last_step, cycle_peak_loss=self._peak)
        self._log.close()
