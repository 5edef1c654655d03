"""Everything that a run needs to go on after a kill, and when to write it."""

import time
from typing import Any

import numpy as np

import tf_fractal
from tf_fractal.trainers.training import checkpoint
from tf_fractal.trainers.training.epochs import EpochLog
from tf_fractal.trainers.training.pipeline import Pipeline
from tf_fractal.trainers.training.scoring import BestEpoch
from tf_fractal.trainers.training.step import TrainingModel
from tf_fractal.trainers.training.workdir import Workdir

# Checkpoints come as often as they can without taking over this share of the time.
_CHECKPOINT_SHARE = 0.01
_MIN_CHECKPOINT_SECONDS = 1.0


class Progress:
    """Takes, writes and restores a run's checkpoints.

    Attributes:
        steps_asked: The length that the flags ask for, which each checkpoint records.
        tail_start: The checkpoint from which the shortened last cycle began, once it has. Later
            checkpoints carry it, since a run of another length must go on from there.
    """

    def __init__(
        self,
        model: TrainingModel,
        pipeline: Pipeline,
        monitor: tf_fractal.InstabilityMonitor,
        auto: tf_fractal.AutoFractal | None,
        workdir: Workdir | None,
        best: BestEpoch,
        epochs: EpochLog,
        steps_asked: int,
    ) -> None:
        """With no `workdir`, as on a worker that is not the chief, it writes nothing."""
        self.steps_asked = steps_asked
        self.tail_start: bytes | None = None
        self._pipeline = pipeline
        self._monitor = monitor
        self._auto = auto
        self._workdir = workdir
        self._optimizer = getattr(model.optimizer, "inner_optimizer", model.optimizer)
        self._variables = model.network.weights + model.optimizer.variables
        self._best = best
        self._epochs = epochs
        self._earlier_seconds = 0.0
        self._started = time.monotonic()
        self._due = 0.0
        self._pending: bytes | None = None
        self._events_before_pending = 0
        self._write_seconds = 0.0

    @property
    def seconds(self) -> float:
        return self._earlier_seconds + time.monotonic() - self._started

    def restore(self, content: bytes) -> int | None:
        """Goes back to a checkpoint. Returns the length that was asked for when it was taken."""
        state = checkpoint.upgraded(checkpoint.decode(content))
        variables = self._variables
        values = state["variables"]
        if isinstance(self._optimizer, tf_fractal.PreconditionedSGD):
            # It comes last, and knows what to keep of format 2's two variables.
            others = len(variables) - len(self._optimizer.variables)
            self._optimizer.set_weights(values[others:])
            variables = variables[:others]
            values = values[:others]
        for variable, value in zip(variables, values, strict=True):
            variable.assign(value)
        self._monitor.set_state(state["monitor"])
        if self._auto is not None and state["auto"] is not None:
            self._auto.set_state(state["auto"])
        self._pipeline.skipped = state["skipped"]
        self._best.state = state["best"]
        self._epochs.entries = list(state["epochs"])
        self._earlier_seconds = state["seconds"]
        self.tail_start = None
        if state["tail_start"] is not None:
            self.tail_start = state["tail_start"].tobytes()
        return state["steps_asked"]

    def mark_tail_start(self) -> None:
        """Takes the checkpoint that later ones carry. It carries none itself."""
        self.tail_start = None
        self.tail_start = self.encoded()

    def save_if_due(self) -> None:
        """Writes the checkpoint that was taken one update ago, and takes another if it is time.

        The delay lets the monitor see a loss on those weights, so no ruined ones reach the disk.
        """
        pending = self._pending
        self._pending = None
        if not self._monitor.healthy:
            return
        start = time.monotonic()
        if pending is not None and len(self._monitor.events) == self._events_before_pending:
            self.write(pending)
            self._write_seconds = time.monotonic() - start
        if start >= self._due:
            taken = time.monotonic()
            self._pending = self.encoded()
            self._events_before_pending = len(self._monitor.events)
            cost = time.monotonic() - taken + self._write_seconds
            self._due = start + max(_MIN_CHECKPOINT_SECONDS, cost / _CHECKPOINT_SHARE)

    def encoded(self) -> bytes | None:
        """Returns a checkpoint of this moment, if there is one worth writing."""
        if self._workdir is None:
            return None
        values = [np.asarray(variable.numpy()) for variable in self._variables]
        if not all(np.isfinite(value).all() for value in values):
            return None
        state: dict[str, Any] = {
            "variables": values,
            "monitor": self._monitor.get_state(),
            "auto": self._auto_state(),
            "best": self._best.state,
            "epochs": self._epochs.entries,
            "skipped": self._pipeline.skipped,
            "seconds": self.seconds,
            "steps_asked": self.steps_asked,
            "tail_start": None,
        }
        if self.tail_start is not None:
            state["tail_start"] = np.frombuffer(self.tail_start, np.uint8)
        return checkpoint.encode(state)

    def write(self, content: bytes | None) -> None:
        if self._workdir is not None and content is not None:
            self._workdir.write_checkpoint(content)

    def _auto_state(self) -> dict[str, Any] | None:
        try:
            return None if self._auto is None else self._auto.get_state()
        except ValueError:  # It has none before its first update.
            return None
