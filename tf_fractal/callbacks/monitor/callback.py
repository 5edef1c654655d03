"""The callback that watches a run."""

import array
import bisect
import dataclasses
import os
import warnings
import weakref
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
from numpy.typing import NDArray

from tf_fractal import checks
from tf_fractal.callbacks.monitor.curvature_watch import CurvatureWatch
from tf_fractal.callbacks.monitor.dashboard import Dashboard
from tf_fractal.callbacks.monitor.detector import Detector, cycle_position
from tf_fractal.callbacks.monitor.events import DivergenceError, Event
from tf_fractal.hooks import optimizers
from tf_fractal.hooks.listener import Listener
from tf_fractal.hooks.records import Batch, Rate, Step, Update
from tf_fractal.hooks.snapshot import Snapshot
from tf_fractal.schedules import schedule_of
from tf_fractal.steps.cycles import Place

_ACTIONS = ("stop", "raise", "warn")
_HISTORY_TYPES = {"step": "q", "learning_rate": "d", "loss": "d"}


class InstabilityMonitor(Listener):
    """Records each update, and tells a planned overshoot from a spike or real divergence.

    It works with any optimizer and any rate, fractal or not.

    Args:
        log_dir: Where to write TensorBoard events. With None it writes no files.
        on_divergence: "stop", "raise" (a `DivergenceError`) or "warn". A loss that is not
            finite counts as divergence.
        restore_weights: On divergence, go back to the last healthy cycle's weights and
            optimizer state.
        curvature_data: `(x, y)`, `(x, y, sample_weight)` or a finite dataset, on which to
            measure the largest curvature.
        curvature_every: Cycles between those measurements.

    Attributes:
        events: The `Event`s so far, each with `kind`, `step`, `loss` and `message`.
    """

    def __init__(
        self,
        log_dir: str | os.PathLike[str] | None = None,
        *,
        on_divergence: str = "stop",
        restore_weights: bool = False,
        curvature_data: Any = None,
        curvature_every: int = 10,
    ) -> None:
        super().__init__()
        if not isinstance(log_dir, str | os.PathLike | None):
            raise TypeError(f"`log_dir` must be a path or None. Received: log_dir={log_dir!r}")
        if log_dir == "":
            raise ValueError("`log_dir` must not be empty. Received: log_dir=''")
        if on_divergence not in _ACTIONS:
            raise ValueError(
                f"`on_divergence` must be one of {_ACTIONS}. "
                f"Received: on_divergence={on_divergence!r}"
            )
        self.log_dir = None if log_dir is None else os.path.expanduser(log_dir)
        self.on_divergence = on_divergence
        self.restore_weights = checks.boolean("restore_weights", restore_weights)
        self.curvature_every = checks.integer("curvature_every", curvature_every)
        self._curvature = None
        if curvature_data is not None:
            self._curvature = CurvatureWatch(curvature_data, self.curvature_every)
        self.events: list[Event] = []
        self._last_healthy: Snapshot | None = None
        self._candidate: Snapshot | None = None
        self._dashboard: Dashboard | None = None
        self._watched: weakref.ref[keras.Model] | None = None
        self._start_clean()

    @property
    def history(self) -> dict[str, NDArray[Any]]:
        """Each update's "step", from 0, its "learning_rate" and its own batch's "loss"."""
        return {name: np.array(values) for name, values in self._history.items()}

    @property
    def healthy(self) -> bool:
        """False while a fault lasts or is suspected: a bad moment for a checkpoint."""
        return self._detector.healthy

    def get_state(self) -> dict[str, Any]:
        """Returns arrays and plain values from which `set_state` resumes in a new process."""
        return {
            "history": self.history,
            "events": [dataclasses.asdict(event) for event in self.events],
            "detector": self._detector.get_state(),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self._start_clean()
        self._watched = None
        for name, values in self._history.items():
            values.extend(np.asarray(state["history"][name]).tolist())
        self.events = [Event(**event) for event in state["events"]]
        self._detector.set_state(state["detector"])

    def on_train_begin(self, logs: dict[str, Any] | None = None) -> None:
        model = self.model
        self._optimizer = optimizers.inner_optimizer(model)
        self._schedule = schedule_of(self._optimizer)
        accumulation = optimizers.accumulation_steps(self._optimizer)
        if self._schedule is not None and self._schedule.accumulation_steps != accumulation:
            raise ValueError(
                "The schedule's `accumulation_steps` must equal the optimizer's "
                "`gradient_accumulation_steps`, or updates skip or repeat entries of the cycle. "
                f"Received: accumulation_steps={self._schedule.accumulation_steps}, "
                f"gradient_accumulation_steps={accumulation}"
            )
        if self._watched is not None and self._watched() is not model:
            self._start_clean()
        self._watched = weakref.ref(model)
        self._close_dashboard()
        if self.log_dir is not None:
            self._dashboard = Dashboard(self.log_dir)
        if self._curvature is not None:
            self._curvature.bind(model, self._dashboard)
        super().on_train_begin(logs)
        self._first_epoch = self._first_batch = True
        self._halted = False

    def on_epoch_begin(self, epoch: int, logs: dict[str, Any] | None = None) -> None:
        starts_late, self._first_epoch = self._first_epoch and epoch > 0, False
        if starts_late and self._schedule is not None:
            counter = int(optimizers.batch_counter(self._optimizer).numpy())
            if counter + self._schedule.initial_step == 0:
                optimizers.warn_of_restart(epoch, self.params)

    def prepare(self, batch: Batch) -> None:
        model = self.model
        needs_weights = self.restore_weights or self._dashboard or self._curvature
        if model.run_eagerly and needs_weights and not (model.built or model.weights):
            model(batch.shares[0].x)

    def before_step(self, batch: Batch | None, index: int) -> None:
        if self._first_batch:
            self._begin_fit()

    def after_step(self, step: Step) -> None:
        if (update := step.update) is None:
            return
        if self._first_batch:
            self._begin_fit(update.step)
        planned: Rate | None = step.planned
        place = planned and planned.place
        if self._schedule is not None:
            place = self._schedule.place(update.counter)
        guarded, fault = planned is not None and planned.guarded, None
        if update.applied:
            self._record(update, place, guarded)
        if not (guarded or self._halted):
            fault = self._judge(update, place)
        self._log_notes()
        position, length = cycle_position(update.step, place)
        if fault is not None:
            self._act(fault, planned and planned.undo)
        elif update.applied and position == length - 1:
            self._end_cycle()

    def hear(self, note: str) -> None:
        self._notes.append(note)

    def on_train_end(self, logs: dict[str, Any] | None = None) -> None:
        for event in self._detector.finish():
            self._report(event)
        self._log_notes()
        self._close_dashboard()
        self._last_healthy = self._candidate = None
        super().on_train_end(logs)

    def _start_clean(self) -> None:
        self.events = []
        self._history: dict[str, array.array[Any]] = {
            name: array.array(code) for name, code in _HISTORY_TYPES.items()
        }
        self._detector = Detector()
        self._spikes = 0
        self._notes: list[str] = []
        self._optimizer_checked = False

    def _begin_fit(self, step: int | None = None) -> None:
        """Runs at the first batch, by when other callbacks have restored their checkpoints."""
        self._first_batch = False
        counted = int(keras.ops.convert_to_numpy(self._optimizer.iterations))
        self._first_step = counted if step is None else step
        steps = self._history["step"]
        if steps and steps[-1] >= self._first_step:  # A new optimizer, or an older checkpoint.
            self._go_back_to(self._first_step)
        self._spikes = sum(event.kind == "spike" for event in self.events)
        self._detector.begin_fit()
        if self.model.built or self.model.weights:
            self._take_first_weights()

    def _go_back_to(self, step: int) -> None:
        kept = bisect.bisect_left(self._history["step"], step)
        for values in self._history.values():
            del values[kept:]
        self.events = [event for event in self.events if event.step < step]
        self._detector = Detector()

    def _take_first_weights(self) -> None:
        model = self.model
        if self.restore_weights:
            if not model.optimizer.built:
                with model.distribute_strategy.scope():
                    model.optimizer.build(model.trainable_weights)
            self._last_healthy, self._candidate = self._snapshot(), None
        if self._dashboard is not None:
            self._dashboard.begin(model)
        if self._curvature is not None:
            self._curvature.measure_if_due(self._first_step)

    def _record(self, update: Update, place: Place | None, guarded: bool) -> None:
        history = self._history
        history["step"].append(update.step)
        history["learning_rate"].append(update.rate)
        history["loss"].append(update.loss)
        if self._dashboard is not None:
            self._dashboard.update(update, place)
        if self._curvature is not None and not guarded:
            self._curvature.check(update, place)
        if place is not None and not self._optimizer_checked:
            self._optimizer_checked = True
            if departure := optimizers.departure_from_plain_sgd(self._optimizer):
                warnings.warn(
                    f"The cycle's guarantees do not apply to {departure}; they are for plain "
                    "SGD. On top of momentum or Adam, a fractal cycle usually does harm.",
                    stacklevel=2,
                )

    def _judge(self, update: Update, place: Place | None) -> Event | None:
        """Reports what the detector finds, and returns the fault to act on, if any."""
        fault = None
        for event in self._detector.observe(update.step, update.loss, place, update.examples):
            self._report(event)
            if event.kind != "spike":
                fault = event
        # Only the loss that follows a cycle says whether the weights it left were healthy.
        if self._candidate is not None:
            if self._detector.settled:
                self._last_healthy = self._candidate
            self._candidate = None
        return fault

    def _end_cycle(self) -> None:
        step = self._history["step"][-1]
        if self.restore_weights:
            self._candidate = self._snapshot()
        if self._dashboard is not None:
            self._dashboard.end_cycle(step, self._spikes)
        if self._curvature is not None:
            self._curvature.measure_if_due(step + 1)

    def _snapshot(self) -> Snapshot:
        return Snapshot(self.model.variables + self.model.optimizer.variables)

    def _report(self, event: Event) -> None:
        self.events.append(event)
        self._spikes += event.kind == "spike"
        if self._dashboard is not None:
            self._dashboard.event(event, self._spikes)

    def _act(self, fault: Event, undo: Callable[[], None] | None) -> None:
        message = fault.message
        if undo is not None:  # AutoFractal knows better weights than the monitor's snapshot.
            undo()
        elif self._last_healthy is not None:
            self._last_healthy.restore()
            self._detector.go_back()
            step = int(keras.ops.convert_to_numpy(self._optimizer.iterations))
            message += f" The weights and optimizer state are back as before update {step}."
        if self.on_divergence == "raise":
            self.on_train_end()  # Keras does not call it after an exception.
            raise DivergenceError(message, fault)
        if self.on_divergence == "stop":
            self.model.stop_training = self._halted = True
            message += " Training stops."
        warnings.warn(message, RuntimeWarning, stacklevel=2)

    def _log_notes(self) -> None:
        while self._notes:
            note = self._notes.pop(0)
            if self._dashboard is not None and self._history["step"]:
                self._dashboard.note(self._history["step"][-1], note)

    def _close_dashboard(self) -> None:
        if self._dashboard is not None:
            self._dashboard.close()
            self._dashboard = None
