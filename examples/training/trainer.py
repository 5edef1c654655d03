"""The one training path of both trainers."""

import contextlib
import dataclasses
import json
import math
import sys
import time
from typing import Any

import keras
import numpy as np

import tf_fractal
from examples import UsageError
from examples.data import loading
from examples.data.arrays import CLASSES
from examples.training import checkpoint, loop, models, rates, report
from examples.training.cluster import Cluster
from examples.training.pipeline import Pipeline
from examples.training.settings import Settings
from examples.training.step import TrainingModel
from examples.training.workdir import (
    FORMAT_VERSION,
    Workdir,
    differences,
    identity,
    write_atomically,
)

# Checkpoints come as often as they can without taking over this share of the time.
_CHECKPOINT_SHARE, _MIN_CHECKPOINT_SECONDS = 0.01, 1.0
_RUINED_LOSS = 10 * math.log(CLASSES)  # ten times that of a blind guess
_MEASUREMENT_CHUNK = {"logistic": 2048, "cnn": 256, "resnet": 256}


def train(settings: Settings, splits: loading.Splits | None = None) -> dict[str, Any]:
    """Trains or resumes, and returns what it writes to result.json."""
    return prepare(settings, splits).complete()


def prepare(settings: Settings, splits: loading.Splits | None = None) -> "Run":
    """Checks the flags, then loads the data and builds the model. It writes nothing."""
    rate = rates.schedule(settings)
    cluster = Cluster(settings)
    return Run(settings, splits or loading.load(settings), cluster, rate)


class Run:
    def __init__(
        self,
        settings: Settings,
        splits: loading.Splits,
        cluster: Cluster,
        rate: rates.Cycle | float,
    ) -> None:
        self.settings, self.splits, self.cluster, self._rate = settings, splits, cluster, rate
        self.pipeline = Pipeline(splits.train, settings, cluster)
        batch_size = self.pipeline.batch_size
        self.total_steps = settings.steps or settings.epochs * self.pipeline.steps_per_epoch
        self._identity = identity(settings, batch_size, cluster.replicas, splits.fingerprint())
        self.workdir = Workdir(settings, self._identity)
        self.model = self._build_model()
        self._chunk = min(settings.micro_batch_size or 2**31, _MEASUREMENT_CHUNK[settings.model])
        self.monitor = tf_fractal.InstabilityMonitor(
            self.workdir.path if cluster.is_chief else None,
            on_divergence="raise",
            restore_weights=True,
        )
        self.auto = None
        if settings.schedule == "auto":
            self.auto = tf_fractal.AutoFractal(
                *splits.train, batch_size=self._chunk, seed=settings.seed
            )
        self.callbacks: list[Any] = [self.auto, self.monitor] if self.auto else [self.monitor]
        self._earlier: dict[str, Any] = {"seconds": 0.0, "auto": None}
        self._started = time.monotonic()
        self._checkpoint_due = 0.0

    def complete(self) -> dict[str, Any]:
        with contextlib.ExitStack() as stack:
            self.resume(stack)
            return self.finish(self.advance(verbose=self.cluster.is_chief))

    def resume(self, stack: contextlib.ExitStack) -> None:
        """Claims the work directory, and gives every worker its checkpoint or its refusal."""
        refusal, content = "", b""
        if self.cluster.is_chief:
            try:
                stack.enter_context(self.workdir.claimed())
                content = self.workdir.read_checkpoint()
            except UsageError as error:
                refusal = str(error)
        message = json.dumps([refusal, self._identity, self.total_steps]).encode()
        refusal, chiefs, steps = json.loads(self.cluster.from_chief(message))
        changed = differences(
            {**chiefs, "steps": steps}, {**self._identity, "steps": self.total_steps}
        )
        if self.cluster.any(bool(refusal or changed)):
            raise UsageError(refusal or f"Workers must have the same flags and data. {changed}")
        if content := self.cluster.from_chief(content):
            self._restore(checkpoint.decode(content))
        if (done := loop.updates_done(self.model)) > self.total_steps:
            raise UsageError(
                f"--epochs or --steps must ask for at least the {done} updates that --workdir "
                f"already holds. Received: {self.total_steps}"
            )

    def advance(self, verbose: bool) -> str | None:
        """Trains to the end. Returns what went wrong, if the run diverged."""
        done = loop.updates_done(self.model)
        if verbose:
            self._describe(done)
        if done == self.total_steps:
            return None
        try:
            loop.run(
                self.model,
                self.pipeline,
                self.total_steps,
                self.callbacks,
                self._checkpoint_if_due,
                verbose,
            )
        except tf_fractal.DivergenceError as error:
            return str(error)
        return None

    def finish(self, fault: str | None) -> dict[str, Any]:
        scored = self.model
        if self.settings.mixed_precision:  # Score and save the weights at their full precision.
            network = models.build(self.settings, self.splits.train.images.shape[1:])
            network.set_weights(self.model.network.get_weights())
            scored = TrainingModel(network, self.settings)
        scores = report.evaluate(scored, self.splits, self._chunk)
        if self.cluster.any(self._is_ruined(scores[0][0])):
            fault = fault or f"The final loss is {scores[0][0]:.4g}; lower --learning_rate."
        else:
            self._checkpoint()  # After a divergence, these are the last healthy weights.
        (loss, _), (_, accuracy) = scores
        result = {
            "format_version": FORMAT_VERSION,
            "flags": {**dataclasses.asdict(self.settings), "batch_size": self.pipeline.batch_size},
            "steps": loop.updates_done(self.model),
            "train_loss": loss if math.isfinite(loss) else None,
            "test_accuracy": accuracy,
            "diverged": fault is not None,
            "seconds": self._seconds(),
            "extra_passes": ((self._auto_state() or {}).get("landscape") or {}).get("passes", 0.0),
        }
        if self.cluster.is_chief:
            title = f"{self.settings.model}, {self.settings.schedule}"
            report.save_plot(self.workdir, self.monitor, title)
            if math.isfinite(loss):
                report.save_network(self.workdir, scored.network)
            self.workdir.write_json("result.json", result)
            if fault is not None:
                print(f"Diverged. {fault}", file=sys.stderr)
            print(
                f"train loss {loss:.9g}, test accuracy {accuracy:.2%} after {result['steps']} "
                f"updates; results are in {self.workdir.path}"
            )
        return result

    def _build_model(self) -> TrainingModel:
        settings, may_idle = self.settings, self.pipeline.last_batch_size < self.cluster.replicas
        keras.utils.set_random_seed(settings.seed)
        keras.config.set_dtype_policy("mixed_float16" if settings.mixed_precision else "float32")
        with self.cluster.strategy.scope():
            network = models.build(settings, self.splits.train.images.shape[1:])
            model = TrainingModel(network, settings, may_idle)
            loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
            model.compile(rates.optimizer(settings, self._rate), loss, jit_compile=False)
            model.optimizer.build(model.trainable_weights)
        keras.config.set_dtype_policy("float32")
        return model

    def _is_ruined(self, loss: float) -> bool:
        """Judges the last update, whose result the monitor never sees."""
        done = loop.updates_done(self.model)
        settled = not isinstance(self._rate, rates.Cycle) or not self._rate.place(done).position
        # Batch statistics can lag far behind the weights, which inflates a ResNet's loss.
        comparable = settled and self.settings.model != "resnet"
        return not math.isfinite(loss) or (comparable and loss > _RUINED_LOSS)

    def _describe(self, done: int) -> None:
        print(
            f"{self.settings.model}: {self.model.network.count_params():,} parameters, "
            f"{len(self.splits.train.labels):,} images, batch {self.pipeline.batch_size}, "
            f"{self.cluster.replicas} replica(s)"
        )
        if isinstance(self._rate, rates.Cycle):
            self._rate.summary()
            end = self._rate.place(self.total_steps)
            if end.position:
                print(
                    "This run ends in mid-cycle, where the loss may overshoot. "
                    f"--steps={self.total_steps + end.length - end.position} finishes the cycle."
                )
        if done:
            print(f"Resuming after update {done}.")

    def _variables(self) -> list[keras.Variable]:
        return self.model.network.weights + self.model.optimizer.variables

    def _seconds(self) -> float:
        return self._earlier["seconds"] + time.monotonic() - self._started

    def _auto_state(self) -> dict[str, Any] | None:
        has_run = self.auto is not None and self.auto.extra_passes > 0
        return self.auto.get_state() if self.auto and has_run else self._earlier["auto"]

    def _restore(self, state: dict[str, Any]) -> None:
        for variable, value in zip(self._variables(), state.pop("variables"), strict=True):
            variable.assign(value)
        self.monitor.set_state(state["monitor"])
        if self.auto is not None and state["auto"] is not None:
            self.auto.set_state(state["auto"])
        self._earlier = state

    def _checkpoint_if_due(self) -> None:
        start = time.monotonic()
        if start >= self._checkpoint_due and self.monitor.healthy:
            self._checkpoint()
            cost = time.monotonic() - start
            self._checkpoint_due = start + max(_MIN_CHECKPOINT_SECONDS, cost / _CHECKPOINT_SHARE)

    def _checkpoint(self) -> None:
        if not self.cluster.is_chief:
            return
        values = [np.asarray(variable.numpy()) for variable in self._variables()]
        if all(np.isfinite(value).all() for value in values):
            state = {
                "variables": values,
                "monitor": self.monitor.get_state(),
                "auto": self._auto_state(),
                "seconds": self._seconds(),
            }
            write_atomically(self.workdir.checkpoint, checkpoint.encode(state))
