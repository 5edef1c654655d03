"""Decides which values the monitor shows in TensorBoard, and when."""

import math
from typing import Any

import keras
import numpy as np

from tf_fractal.data.batch import Batch, as_float_array, norm
from tf_fractal.evaluation.replay import Replayer, ReplayError
from tf_fractal.fit.records import Step, Update
from tf_fractal.fit.variables import read
from tf_fractal.model_layers import LayerNode
from tf_fractal.monitor.detector import cycle_position
from tf_fractal.monitor.displacement import WeightDisplacement
from tf_fractal.monitor.event_log import EventLog
from tf_fractal.monitor.events import Event
from tf_fractal.monitor.history import History
from tf_fractal.steps.cycles import Place

# `EventLog` puts a tag under "fractal/" unless it starts with a slash.
_SETTLED_LOSS = "/at_a_glance/loss"
_LARGEST_RATE = "/at_a_glance/largest_rate"
_GRADIENT_NORM = "/gradient_norm"
_UPDATE_RATIO = "/update_ratio"

_TEXTS_PER_TAG = 100  # Of more under one tag, TensorBoard shows a random sample.

# Measuring the layers costs several steps. So the gap between two measurements grows to a
# quarter of the updates so far, within these limits.
_GAP_DIVISOR = 4
_MIN_GAP = 8
_MAX_GAP = 256


class Dashboard:
    """Logs one `fit` to TensorBoard. `docs/tensorboard.md` lists the tags.

    Args:
        log_dir: The folder for the event files.
        history: Remembers the run's subfolder and its count of texts from one `fit` to the next.
        writes: Whether this process writes the files. All of a run's processes measure together.
    """

    def __init__(self, log_dir: str, history: History, writes: bool) -> None:
        self._log = EventLog(log_dir)
        self._history = history
        self._writes = writes
        self._first_step = 0
        self._last_step = 0
        self._layers_due_at = 0
        self._settled_loss = math.inf
        self._cycle_loss: float | None = None
        self._cycle_peak = -math.inf
        self._pending_decisions: list[str] = []
        self._has_gradients = True

    def begin(self, model: keras.Model, step: int, embeddings: list[Any], spacing: int) -> None:
        """Opens the log.

        Args:
            model: The model that is trained.
            step: The number of the first update.
            embeddings: Large variables of which a step changes only a few rows.
            spacing: The fewest updates between two reads of the whole of those variables.
        """
        self._first_step = step
        self._last_step = step
        self._layers_due_at = step
        if self._writes:
            self._history.run = self._log.open(step, self._history.run)
        self._min_gap = max(spacing, _MIN_GAP)
        embedding_ids = set(map(id, embeddings))
        self._displacement = WeightDisplacement(
            [weight for weight in model.trainable_weights if id(weight) not in embedding_ids]
        )

    def update(self, step: Step, update: Update, place: Place | None) -> None:
        """Logs the rates and the losses of one update, at the given place in its cycle."""
        self._last_step = step.number
        loss = update.loss if step.losses else math.nan
        values = _rate_values(update.rate, place) | self._loss_values(step.number, loss, place)
        if step.step_size is not None:
            values["step_size"] = step.step_size
        if len(step.losses) > 1:
            values |= {f"losses/{name}": value for name, value in step.losses.items()}
        self._log.scalars(step.number, **values)
        self._write_decisions()

    def layers_are_due(self, step: int, place: Place | None) -> bool:
        """Whether to call `layers`. That waits for a cycle's first update, to avoid aliasing."""
        return step >= self._layers_due_at and (place is None or place.position == 0)

    def layers(self, replayer: Replayer, step: Step) -> None:
        """Logs each layer's gradient norm and the relative size of its update.

        On JAX, call `sync_state` first.
        """
        assert step.batch is not None and step.before is not None
        gap = min((step.number - self._first_step) // _GAP_DIVISOR, _MAX_GAP)
        self._layers_due_at = step.number + max(gap, self._min_gap)
        before = step.before.by_id()
        values = _update_ratios(replayer.trainable_nodes, before)
        values |= self._gradient_norms(replayer, step.batch.shards, before)
        self._log.scalars(step.number, **values)

    def end_cycle(self, step: int, spikes: int) -> None:
        """Logs how far the weights moved in a cycle, and the number of spikes so far."""
        self._log.scalars(step, cycle_distance=self._displacement.distance(), spike_count=spikes)

    def curvature(self, step: int, largest: float) -> None:
        """Logs the largest curvature, and the rate up to which plain SGD is stable there."""
        self._log.scalars(step, max_curvature=largest)
        if largest > 0:
            self._log.scalars(step, stable_rate=2 / largest)

    def critical_rate(self, step: int, rate: float) -> None:
        """Logs the rate at which an update would have stopped lowering the loss."""
        self._log.scalars(step, critical_rate=rate, critical_sharpness=2 / rate)

    def event(self, event: Event, count: int) -> None:
        """Logs an event, with the `count` of the events of its kind so far."""
        self.note(event.step, f"**{event.kind}**: {event.message}", "events")
        if event.kind == "spike":
            self._log.scalars(self._last_step, spike_count=count)
        elif event.kind == "recovery":
            self._log.scalars(event.step, recovery_count=count)

    def note(self, step: int, message: str, tag: str) -> None:
        """Logs a text. A tag that is full goes on as `<tag>_2`, and so on."""
        page = self._history.texts[tag] // _TEXTS_PER_TAG + 1
        self._history.texts[tag] += 1
        self._log.text(step, tag if page == 1 else f"{tag}_{page}", message)

    def decision(self, message: str) -> None:
        """Queues a decision of `AutoFractal`, which arrives before the update that led to it."""
        self._pending_decisions.append(message)

    def close(self) -> None:
        """Writes what is pending, and closes the log."""
        self._write_decisions()
        # A diverged run ends within a cycle, whose peak matters most.
        if self._cycle_peak != -math.inf:
            self._log.scalars(self._last_step, cycle_peak_loss=self._cycle_peak)
        self._log.close()

    def _loss_values(self, step: int, loss: float, place: Place | None) -> dict[str, float]:
        """Follows the loss through its cycle, and returns the values to log, by tag."""
        position, length = cycle_position(step, place)
        if place is None or place.position == 0:
            self._settled_loss = loss
        if position == 0 or self._cycle_loss is None:
            self._cycle_loss = loss
        if loss > self._cycle_peak or math.isnan(loss):
            self._cycle_peak = loss
        # TensorBoard smooths over points, not steps, so these have a point at every update.
        values = {
            "loss": loss,
            "cycle_loss": self._cycle_loss,
            _SETTLED_LOSS: min(self._settled_loss, loss),
        }
        if position == length - 1:
            values["cycle_peak_loss"] = self._cycle_peak
            self._cycle_peak = -math.inf
        return values

    def _gradient_norms(
        self, replayer: Replayer, shards: list[Batch], weights: dict[int, Any]
    ) -> dict[str, float]:
        """Returns the norm of each layer's gradient at `weights`, by tag."""
        shards = [shard for shard in shards if shard.size]
        if not (self._has_gradients and shards):
            return {}
        try:
            norms = replayer.gradient_norms(shards, weights)
        except ReplayError:  # Perhaps only a custom step knows the loss.
            self._has_gradients = False
            return {}
        tags = [f"{_GRADIENT_NORM}/{node.path}" for node in replayer.trainable_nodes]
        return dict(zip(tags, norms, strict=True))

    def _write_decisions(self) -> None:
        while self._pending_decisions:
            self.note(self._last_step, self._pending_decisions.pop(0), "decisions")


def _rate_values(rate: float, place: Place | None) -> dict[str, float]:
    """Returns an update's rate, its multiplier and the largest rate of its cycle, by tag."""
    multiplier = 1.0
    largest_rate = rate
    if place is not None:
        multiplier = place.multiplier
        largest_rate = rate * place.largest_multiplier / multiplier if multiplier else 0.0
    return {
        "learning_rate": rate,
        "multiplier": multiplier,
        _LARGEST_RATE: largest_rate,
        f"{_LARGEST_RATE}_log10": math.log10(largest_rate) if largest_rate > 0 else math.nan,
    }


def _update_ratios(nodes: list[LayerNode], before: dict[int, Any]) -> dict[str, float]:
    """Returns the norm of each layer's update over that of its weights `before` it, by tag."""
    ratios = {}
    for node in nodes:
        old_values = [as_float_array(before[id(weight)]) for weight in node.trainable]
        weight_norm = math.hypot(*map(norm, old_values))
        if not weight_norm:
            continue
        pairs = zip(node.trainable, old_values, strict=True)
        with np.errstate(all="ignore"):  # A diverged run's update is rightly infinite.
            update_norm = math.hypot(*(norm(read(weight) - old) for weight, old in pairs))
        ratios[f"{_UPDATE_RATIO}/{node.path}"] = update_norm / weight_norm
    return ratios
