"""The training loop. Unlike `fit`, it runs on several workers and resumes within an epoch."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence

import keras
import tensorflow as tf

import tf_fractal
from tf_fractal.trainers import text
from tf_fractal.trainers.training.pipeline import Pipeline

_PROGRESS_SECONDS = 5.0
# Steps in a row with no update, beyond an epoch's. By then a loss scale has halved to nothing.
_MAX_SKIPS = 50


def updates_done(model: keras.Model) -> int:
    return int(model.optimizer.iterations.numpy())


def _loss_scale(model: keras.Model) -> float:
    is_scaled = isinstance(model.optimizer, keras.optimizers.LossScaleOptimizer)
    return float(model.optimizer.dynamic_scale.numpy()) if is_scaled else 1.0


@contextlib.contextmanager
def _repeatable_rounding() -> Iterator[None]:
    """Grappler regroups sums differently at each trace, so a resumed run would drift."""
    before = tf.config.optimizer.get_experimental_options().get("arithmetic_optimization", True)
    tf.config.optimizer.set_experimental_options({"arithmetic_optimization": False})
    try:
        yield
    finally:
        tf.config.optimizer.set_experimental_options({"arithmetic_optimization": before})


class _Meter:
    """Prints how far a run has come, and how long the rest should take."""

    def __init__(self, total_steps: int, epochs: int) -> None:
        self._total_steps, self._epochs = total_steps, epochs
        self._due = 0.0
        self._start: tuple[int, float] | None = None  # The first update pays for tracing.

    def show(self, step: int, epoch: int, loss: tf.Tensor) -> None:
        now, left = time.monotonic(), self._total_steps - step
        if now < self._due and left:
            return
        line = f"update {step}/{self._total_steps}  epoch {epoch}/{self._epochs}"
        line += f"  loss {float(loss):.6g}"
        first_step, started = self._start = self._start or (step, now)
        if left and step > first_step:
            line += f"  about {text.duration(left * (now - started) / (step - first_step))} left"
        print(line, flush=True)
        self._due = now + _PROGRESS_SECONDS


@_repeatable_rounding()
def run(
    model: keras.Model,
    pipeline: Pipeline,
    total_steps: int,
    callbacks: Sequence[keras.callbacks.Callback],
    after_update: Callable[[], None],
    verbose: bool,
) -> None:
    """Trains until the optimizer has made `total_steps` updates, or a callback stops it."""
    per_epoch, step = pipeline.steps_per_epoch, updates_done(model)
    epochs = math.ceil(total_steps / per_epoch)
    plan = {"epochs": epochs, "steps": per_epoch, "total_steps": total_steps}
    hooks = keras.callbacks.CallbackList(list(callbacks), model=model, **plan)
    model.make_train_function()
    model.stop_training = False
    hooks.on_train_begin()
    batches, skips, meter = pipeline.batches(step), 0, _Meter(total_steps, epochs)
    for epoch in range(step // per_epoch, epochs):
        model.reset_metrics()
        hooks.on_epoch_begin(epoch)
        while step < min(total_steps, (epoch + 1) * per_epoch):
            scale = _loss_scale(model)
            hooks.on_train_batch_begin(step % per_epoch)
            logs = model.train_function(batches)
            hooks.on_train_batch_end(step % per_epoch, logs)
            if model.stop_training:
                break
            if updates_done(model) == step:
                skips += 1
                if skips > per_epoch + _MAX_SKIPS:
                    raise tf_fractal.DivergenceError(f"No batch gives a finite update {step}.")
                if _loss_scale(model) < scale:  # The batch only overflowed, so try it again.
                    batches = pipeline.batches(step)
                else:  # The monitor passed over it.
                    pipeline.skipped += 1
                continue
            step, skips = step + 1, 0
            if verbose:
                meter.show(step, epoch + 1, logs["loss"])
            after_update()
        hooks.on_epoch_end(epoch, logs)
        if model.stop_training:
            break
    hooks.on_train_end()
