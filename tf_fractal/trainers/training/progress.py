"""Everything that a run needs to go on after a kill, and when to write it."""

import time
from typing import Any

import numpy as np

import tf_fractal
from tf_fractal.trainers.training import checkpoint
from tf_fractal.trainers.training.pipeline import Pipeline
from tf_fractal.trainers.training.scoring import BestEpoch
from tf_fractal.trainers.training.step import TrainingModel
from tf_fractal.trainers.training.workdir import Workdir, write_atomically

# Checkpoints come as often as they can without taking over this share of the time.
_CHECKPOINT_SHARE, _MIN_CHECKPOINT_SECONDS = 0.01, 1.0


class Progress:
    def __init__(
        self,
        model: TrainingModel,
        pipeline: Pipeline,
        monitor: tf_fractal.InstabilityMonitor,
        auto: tf_fractal.AutoFractal | None,
        workdir: Workdir | None,
        best: BestEpoch,
    ) -> None:
        """With no `workdir`, as on a worker that is not the chief, it writes nothing."""
        self._pipeline, self._monitor, self._auto, self._workdir = pipeline, monitor, auto, workdir
        self._optimizer = getattr(model.optimizer, "inner_optimizer", model.optimizer)
        self._variables = model.network.weights + model.optimizer.variables
        self._best = best
        self._earlier_seconds = 0.0
        self._started = time.monotonic()
        self._due = 0.0

    @property
    def seconds(self) -> float:
        return self._earlier_seconds + time.monotonic() - self._started

    def restore(self, content: bytes) -> None:
        state = checkpoint.decode(content)
        variables, values = self._variables, state["variables"]
        if isinstance(self._optimizer, tf_fractal.PreconditionedSGD):
            # It comes last, and knows what to keep of format 2's two variables.
            others = len(variables) - len(self._optimizer.variables)
            self._optimizer.set_weights(values[others:])
            variables, values = variables[:others], values[:others]
        for variable, value in zip(variables, values, strict=True):
            variable.assign(value)
        self._monitor.set_state(state["monitor"])
        if self._auto is not None and state["auto"] is not None:
            self._auto.set_state(state["auto"])
        self._pipeline.skipped = state.get("skipped", 0)  # Format 1 skipped none.
        self._best.state = state.get("best")
        self._earlier_seconds = state["seconds"]

    def save_if_due(self) -> None:
        start = time.monotonic()
        if start >= self._due and self._monitor.healthy:
            self.save()
            cost = time.monotonic() - start
            self._due = start + max(_MIN_CHECKPOINT_SECONDS, cost / _CHECKPOINT_SHARE)

    def save(self) -> None:
        self.write(self.encoded())

    def encoded(self) -> bytes | None:
        """Returns a checkpoint of this moment, if there is one worth writing."""
        if self._workdir is None:
            return None
        values = [np.asarray(variable.numpy()) for variable in self._variables]
        if not all(np.isfinite(value).all() for value in values):
            return None
        state = {
            "variables": values,
            "monitor": self._monitor.get_state(),
            "auto": self._auto_state(),
            "best": self._best.state,
            "skipped": self._pipeline.skipped,
            "seconds": self.seconds,
        }
        return checkpoint.encode(state)

    def write(self, content: bytes | None) -> None:
        if self._workdir is not None and content is not None:
            write_atomically(self._workdir.checkpoint, content)

    def _auto_state(self) -> dict[str, Any] | None:
        try:
            return None if self._auto is None else self._auto.get_state()
        except ValueError:  # It has none before its first update.
            return None
