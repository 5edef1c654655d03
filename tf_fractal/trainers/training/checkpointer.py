"""Saves and restores all that a run needs to go on after a kill, and decides when to save it."""

import time
from typing import Any

import numpy as np

import tf_fractal
from tf_fractal.trainers.training import checkpoint, formats
from tf_fractal.trainers.training.epochs import EpochLog
from tf_fractal.trainers.training.preparation import Setup
from tf_fractal.trainers.training.scoring import BestEpoch

# Checkpoints come as often as they can without taking more than this share of the time.
_CHECKPOINT_SHARE = 0.01
_MIN_CHECKPOINT_SECONDS = 1.0


class Checkpointer:
    """Takes, writes and restores a run's checkpoints. Every worker restores; the chief writes.

    Attributes:
        tail_start: The checkpoint from which the shortened last cycle began, once it has. Later
            checkpoints carry it, since a run of another length must go on from there.
    """

    def __init__(
        self,
        setup: Setup,
        monitor: tf_fractal.InstabilityMonitor,
        auto: tf_fractal.AutoFractal | None,
        best: BestEpoch,
        epochs: EpochLog,
    ) -> None:
        self.tail_start: bytes | None = None
        self._setup = setup
        self._monitor = monitor
        self._auto = auto
        self._best = best
        self._epochs = epochs
        self._variables = setup.model.network.weights + setup.model.optimizer.variables

        self._earlier_seconds = 0.0
        self._start_time = time.monotonic()
        self._due_time = 0.0
        self._last_write_seconds = 0.0
        # The checkpoint that waits for the next update, and the monitor's count of events then.
        self._pending: bytes | None = None
        self._events_before_pending = 0

    @property
    def seconds(self) -> float:
        """How long the run has taken, in this process and in those that it resumes."""
        return self._earlier_seconds + time.monotonic() - self._start_time

    def take(self) -> bytes | None:
        """Returns a checkpoint of this moment, unless a variable is not finite.

        Only the chief needs one, so it returns None on the other workers.
        """
        if not self._setup.cluster.is_chief:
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
            "skipped": self._setup.pipeline.skipped,
            "seconds": self.seconds,
            "steps_asked": self._setup.total_steps,
            "tail_start": None,
        }
        if self.tail_start is not None:
            state["tail_start"] = np.frombuffer(self.tail_start, np.uint8)
        return checkpoint.encode(state)

    def write(self, content: bytes | None) -> None:
        """Writes what `take` returned to the work directory, unless that is None."""
        if content is not None:
            self._setup.workdir.write_checkpoint(content)

    def restore(self, content: bytes) -> int | None:
        """Goes back to a checkpoint, and returns the number of updates that its run asked for."""
        state = formats.upgrade_checkpoint(checkpoint.decode(content))
        self._restore_variables(state["variables"])
        self._monitor.set_state(state["monitor"])
        if self._auto is not None and state["auto"] is not None:
            self._auto.set_state(state["auto"])
        self._setup.pipeline.skipped = state["skipped"]
        self._best.state = state["best"]
        self._epochs.entries = list(state["epochs"])
        self._earlier_seconds = state["seconds"]
        self.tail_start = None
        if state["tail_start"] is not None:
            self.tail_start = state["tail_start"].tobytes()
        return state["steps_asked"]

    def mark_tail_start(self) -> None:
        """Takes the checkpoint from which the shortened last cycle begins."""
        self.tail_start = None  # So that it does not carry an earlier one.
        self.tail_start = self.take()

    def save_if_due(self) -> None:
        """Writes the checkpoint that was taken one update ago, and takes another if it is time.

        The delay lets the monitor see a loss on those weights, so no diverged ones reach the disk.
        """
        pending = self._pending
        self._pending = None
        if not self._monitor.healthy:
            return
        now = time.monotonic()
        has_new_events = len(self._monitor.events) != self._events_before_pending
        if pending is not None and not has_new_events:
            self.write(pending)
            self._last_write_seconds = time.monotonic() - now
        if now >= self._due_time:
            take_time = time.monotonic()
            self._pending = self.take()
            self._events_before_pending = len(self._monitor.events)
            cost = time.monotonic() - take_time + self._last_write_seconds
            self._due_time = now + max(_MIN_CHECKPOINT_SECONDS, cost / _CHECKPOINT_SHARE)

    def _restore_variables(self, values: list[np.ndarray]) -> None:
        variables = self._variables
        optimizer = self._setup.model.optimizer
        optimizer = getattr(optimizer, "inner_optimizer", optimizer)
        if isinstance(optimizer, tf_fractal.PreconditionedSGD):
            # Its variables come last, and it upgrades those of earlier formats by itself.
            first = len(variables) - len(optimizer.variables)
            optimizer.set_weights(values[first:])
            variables = variables[:first]
            values = values[:first]
        for variable, value in zip(variables, values, strict=True):
            variable.assign(value)

    def _auto_state(self) -> dict[str, Any] | None:
        if self._auto is None:
            return None
        try:
            return self._auto.get_state()
        except ValueError:  # It has no state before its first update.
            return None
