"""Which values the monitor shows in TensorBoard, and when."""

import math
from typing import Any

import keras
import numpy as np

from tf_fractal.evaluation.replay import Forward, ForwardError, as_array, norm
from tf_fractal.fit.records import Step, Update
from tf_fractal.fit.snapshot import read
from tf_fractal.lazy import IS_TENSORFLOW
from tf_fractal.monitor.detector import cycle_position
from tf_fractal.monitor.displacement import WeightDisplacement
from tf_fractal.monitor.event_log import EventLog
from tf_fractal.monitor.events import Event
from tf_fractal.monitor.history import History
from tf_fractal.steps.cycles import Place

_SETTLED_LOSS, _LARGEST_RATE = "/at_a_glance/loss", "/at_a_glance/largest_rate"
_GRADIENT_NORM, _UPDATE_RATIO = "/gradient_norm", "/update_ratio"
_TEXTS_SHOWN = 100  # Of more under one tag, TensorBoard shows a random sample.
_LONGEST_GAP = 256  # updates between two looks at the layers, each of which costs several steps


class Dashboard:
    def __init__(self, log_dir: str, history: History, writes: bool) -> None:
        """All of a run's processes measure together, and one of them `writes`."""
        self._log = EventLog(log_dir)
        self._history = history
        self._writes = writes
        self._peak = -math.inf
        self._first_step = self._last_step = self._layers_due = 0
        self._decisions: list[str] = []
        self._settled = math.inf
        self._cycle_loss: float | None = None
        self._has_gradients = IS_TENSORFLOW

    def begin(self, model: keras.Model, step: int, tables: list[Any], spacing: int) -> None:
        """A pass over the `tables` is worth it only once in `spacing` updates."""
        self._first_step = self._last_step = self._layers_due = step
        if self._writes:
            self._history.run = self._log.open(step, self._history.run)
        self._spacing, left_out = max(spacing, 8), set(map(id, tables))
        self._displacement = WeightDisplacement(
            [v for v in model.trainable_weights if id(v) not in left_out]
        )

    def update(self, record: Step, update: Update, place: Place | None) -> None:
        step, loss = record.number, update.loss if record.losses else math.nan
        self._last_step = step
        multiplier = 1.0 if place is None else place.multiplier
        position, length = cycle_position(step, place)
        if place is None or place.position == 0:
            self._settled = loss
        largest = 1.0 if place is None else place.largest_multiplier
        top_rate = update.rate * largest / multiplier if multiplier else 0.0
        if position == 0 or self._cycle_loss is None:
            self._cycle_loss = loss
        # TensorBoard smooths over points, not steps, so these have a point at every update.
        values = {
            "learning_rate": update.rate,
            "loss": loss,
            "multiplier": multiplier,
            "cycle_loss": self._cycle_loss,
            _SETTLED_LOSS: min(self._settled, loss),
            _LARGEST_RATE: top_rate,
            f"{_LARGEST_RATE}_log10": math.log10(top_rate) if top_rate > 0 else math.nan,
        }
        if record.step_size is not None:
            values["step_size"] = record.step_size
        if len(record.losses) > 1:
            values |= {f"losses/{name}": value for name, value in record.losses.items()}
        if loss > self._peak or math.isnan(loss):
            self._peak = loss
        if position == length - 1:
            values["cycle_peak_loss"], self._peak = self._peak, -math.inf
        self._log.scalars(step, **values)
        if self._decisions:
            self._write_decisions()

    def layers_are_due(self, step: int, place: Place | None) -> bool:
        """They are measured at a cycle's first update, so as not to alias."""
        return step >= self._layers_due and (place is None or place.position == 0)

    def layers(self, forward: Forward, step: Step) -> None:
        assert step.batch is not None and step.before is not None
        gap = min((step.number - self._first_step) // 4, _LONGEST_GAP)
        self._layers_due = step.number + max(gap, self._spacing)
        parts, before, values = forward.trainable_nodes, step.before.by_id(), {}
        for part in parts:
            old = [as_array(before[id(weight)]) for weight in part.trainable]
            if size := math.hypot(*map(norm, old)):
                move = _distance(list(map(read, part.trainable)), old)
                values[f"{_UPDATE_RATIO}/{part.path}"] = move / size
        if self._has_gradients and (shards := [share for share in step.batch.shards if share.size]):
            try:
                norms = zip(parts, forward.gradient_norms(shards, step.before), strict=True)
                values |= {f"{_GRADIENT_NORM}/{part.path}": size for part, size in norms}
            except ForwardError:  # Only a custom step knows the loss.
                self._has_gradients = False
        self._log.scalars(step.number, **values)

    def end_cycle(self, step: int, spikes: int) -> None:
        self._log.scalars(step, cycle_distance=self._displacement.distance(), spike_count=spikes)

    def curvature(self, step: int, largest: float) -> None:
        self._log.scalars(step, max_curvature=largest)
        if largest > 0:
            self._log.scalars(step, stable_rate=2 / largest)

    def critical_rate(self, step: int, rate: float) -> None:
        self._log.scalars(step, critical_rate=rate, critical_sharpness=2 / rate)

    def event(self, event: Event, count: int) -> None:
        """`count` is of the events of its kind so far."""
        self.note(event.step, f"**{event.kind}**: {event.message}", "events")
        if event.kind == "spike":
            self._log.scalars(self._last_step, spike_count=count)
        elif event.kind == "recovery":
            self._log.scalars(event.step, recovery_count=count)

    def note(self, step: int, message: str, tag: str) -> None:
        """Logs a text. A tag that is full goes on as `<tag>_2`, and so on."""
        page = self._history.texts[tag] // _TEXTS_SHOWN + 1
        self._history.texts[tag] += 1
        self._log.text(step, tag if page == 1 else f"{tag}_{page}", message)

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


def _distance(new: list[Any], old: list[Any]) -> float:
    with np.errstate(all="ignore"):  # A diverged run's distance is rightly infinite.
        return math.hypot(*(norm(now - then) for now, then in zip(new, old, strict=True)))
