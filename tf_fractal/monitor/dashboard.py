"""Which values the monitor shows in TensorBoard, and when."""

import math
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
from numpy.typing import NDArray

from tf_fractal.fit.examples import Examples
from tf_fractal.fit.records import Step, Update
from tf_fractal.fit.replay import Replay, ReplayError, norm
from tf_fractal.fit.variables import read, reader
from tf_fractal.monitor.detector import cycle_position
from tf_fractal.monitor.event_log import EventLog
from tf_fractal.monitor.events import Event
from tf_fractal.steps.cycles import Place

_SETTLED_LOSS, _LARGEST_RATE = "/at_a_glance/loss", "/at_a_glance/largest_rate"
_GRADIENT_NORM, _UPDATE_RATIO = "/gradient_norm", "/update_ratio"
_LONGEST_GAP = 256  # updates between two looks at the layers, each of which costs about a step


class Dashboard:
    def __init__(self, log_dir: str) -> None:
        self._log = EventLog(log_dir)
        self._readers: list[Callable[[], NDArray[Any]]] = []
        self._weights: list[NDArray[Any]] = []
        self._peak = -math.inf
        self._first_step = self._last_step = self._layers_due = 0
        self._decisions: list[str] = []
        self._settled = math.inf
        self._can_replay = True

    def begin(self, model: keras.Model, step: int) -> None:
        self._first_step = self._last_step = self._layers_due = step
        self._log.start(step)
        self._readers = [reader(variable) for variable in model.trainable_weights]
        self._weights = [current() for current in self._readers]

    def update(self, update: Update, place: Place | None) -> None:
        step, loss = update.step, update.loss
        self._last_step = step
        multiplier = 1.0 if place is None else place.multiplier
        position, length = cycle_position(step, place)
        if place is None or place.position == 0:
            self._settled = loss
        largest = 1.0 if place is None else place.largest_multiplier
        # TensorBoard smooths over points, not steps, so these two have a point at every update.
        values = {
            "learning_rate": update.rate,
            "loss": loss,
            "multiplier": multiplier,
            _SETTLED_LOSS: min(self._settled, loss),
            _LARGEST_RATE: update.rate * largest / multiplier if multiplier else 0.0,
        }
        if position == 0:
            values["cycle_loss"] = loss
        if loss > self._peak or math.isnan(loss):
            self._peak = loss
        if position == length - 1:
            values["cycle_peak_loss"], self._peak = self._peak, -math.inf
        self._log.scalars(step, **values)
        if self._decisions:
            self._write_decisions()

    def layers_if_due(self, replay: Replay, step: Step, place: Place | None) -> None:
        """Call it straight after an update. It measures at a cycle's first, so as not to alias."""
        number = self._last_step
        if number < self._layers_due or (place is not None and place.position):
            return
        assert step.batch is not None and step.before is not None
        self._layers_due = number + min(max((number - self._first_step) // 4, 8), _LONGEST_GAP)
        parts, before = replay.trainable_parts, step.before.by_id()
        values = {}
        with np.errstate(all="ignore"):
            for part in parts:
                pairs = [(np.asarray(before[id(w)]), read(w)) for w in part.trainable]
                if size := math.hypot(*(norm(old) for old, _ in pairs)):
                    move = math.hypot(*(norm(new - old) for old, new in pairs))
                    values[f"{_UPDATE_RATIO}/{part.path}"] = move / size
        if self._can_replay and (shares := Examples.in_shares(step.batch)):
            try:
                norms = zip(parts, replay.gradient_norms(shares, step.before), strict=True)
                values |= {f"{_GRADIENT_NORM}/{part.path}": size for part, size in norms}
            except ReplayError:  # Only a custom step knows the loss.
                self._can_replay = False
        self._log.scalars(number, **values)

    def end_cycle(self, step: int, spikes: int) -> None:
        earlier, self._weights = self._weights, [current() for current in self._readers]
        with np.errstate(all="ignore"):  # A diverged run's distance is rightly infinite.
            pairs = zip(self._weights, earlier, strict=True)
            distance = math.hypot(*(norm(new - old) for new, old in pairs))
        self._log.scalars(step, cycle_distance=distance, spike_count=spikes)

    def curvature(self, step: int, largest: float) -> None:
        self._log.scalars(step, max_curvature=largest)
        if largest > 0:
            self._log.scalars(step, stable_rate=2 / largest)

    def event(self, event: Event, spikes: int, recoveries: int) -> None:
        self._log.text(event.step, "events", f"**{event.kind}**: {event.message}")
        if event.kind == "spike":
            self._log.scalars(self._last_step, spike_count=spikes)
        elif event.kind == "recovery":
            self._log.scalars(event.step, recovery_count=recoveries)

    def note(self, step: int, message: str, tag: str) -> None:
        self._log.text(step, tag, message)

    def decision(self, message: str) -> None:
        """AutoFractal speaks before the monitor has heard of the update behind its decision."""
        self._decisions.append(message)

    def _write_decisions(self) -> None:
        while self._decisions:
            self.note(self._last_step, self._decisions.pop(0), "decisions")

    def close(self) -> None:
        self._write_decisions()
        if self._peak != -math.inf:  # A diverged run ends within a cycle, whose peak matters most.
            self._log.scalars(self._last_step, cycle_peak_loss=self._peak)
        self._log.close()
