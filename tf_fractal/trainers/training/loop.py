"""The training loop. Unlike `fit`, it runs on several workers and resumes within an epoch."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence

import keras
import tensorflow as tf

import tf_fractal
from tf_fractal.trainers.training.pipeline import Pipeline

_PROGRESS_SECONDS = 2.0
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
    hooks = keras.callbacks.CallbackList(
        list(callbacks), model=model, epochs=epochs, steps=per_epoch, total_steps=total_steps
    )
    model.make_train_function()
    model.stop_training = False
    hooks.on_train_begin()
    batches, skips, progress_due = pipeline.batches(step), 0, 0.0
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
            after_update()
            if verbose and (time.monotonic() >= progress_due or step == total_steps):
                progress_due = time.monotonic() + _PROGRESS_SECONDS
                print(
                    f"update {step}/{total_steps}  epoch {epoch + 1}/{epochs}  "
                    f"loss {float(logs['loss']):.6g}",
                    flush=True,
                )
        hooks.on_epoch_end(epoch, logs)
        if model.stop_training:
            break
    hooks.on_train_end()
