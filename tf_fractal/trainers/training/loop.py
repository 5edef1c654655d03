"""Runs the training loop. Unlike `fit`, it works on several workers and resumes within an epoch."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence

import keras
import tensorflow as tf

import tf_fractal
from tf_fractal.trainers.training.pipeline import Pipeline
from tf_fractal.trainers.training.progress import ProgressLine

# The run gives up after an epoch's batches, and this many more, have given no update. By then a
# loss scale has halved to nothing.
_EXTRA_ATTEMPTS = 50


def updates_done(model: keras.Model) -> int:
    """Returns the number of updates that the model's optimizer has made."""
    return int(model.optimizer.iterations.numpy())


@contextlib.contextmanager
def _repeatable_rounding() -> Iterator[None]:
    """Stops Grappler from regrouping sums anew at each trace, which makes a resumed run drift."""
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
    """Trains until the optimizer has made `total_steps` updates, or a callback stops it.

    Args:
        model: The compiled model. Training goes on from its optimizer's count of updates.
        pipeline: The source of batches.
        total_steps: The count at which to stop.
        callbacks: Keras callbacks, which get the hooks that `fit` would give them in training.
        after_update: Called after each update, once the callbacks have seen it.
        verbose: Whether to show the progress.

    Raises:
        DivergenceError: If the monitor raises it, or if no batch gives a finite update.
    """
    steps_per_epoch = pipeline.steps_per_epoch
    epochs = math.ceil(total_steps / steps_per_epoch)
    step = updates_done(model)
    hooks = keras.callbacks.CallbackList(
        list(callbacks), model=model, epochs=epochs, steps=steps_per_epoch, total_steps=total_steps
    )
    model.make_train_function()
    model.stop_training = False
    hooks.on_train_begin()
    updater = _Updater(model, pipeline, hooks, step)
    with ProgressLine(total_steps, epochs, verbose) as progress:
        for epoch in range(step // steps_per_epoch, epochs):
            model.reset_metrics()
            hooks.on_epoch_begin(epoch)
            epoch_end = min(total_steps, (epoch + 1) * steps_per_epoch)
            while step < epoch_end:
                logs = updater.update(step)
                if model.stop_training:
                    break
                step += 1
                progress.show(step, epoch + 1, logs["loss"])
                after_update()
            hooks.on_epoch_end(epoch, logs)
            if model.stop_training:
                break
    hooks.on_train_end()


class _Updater:
    """Makes one update at a time, from as many batches as that takes.

    A batch gives no update if its float16 gradient overflows, or if the monitor skips it because
    its loss is not finite. Either way the optimizer's count stands still, which is how it is found.
    """

    def __init__(
        self,
        model: keras.Model,
        pipeline: Pipeline,
        hooks: keras.callbacks.CallbackList,
        first_step: int,
    ) -> None:
        self._model = model
        self._pipeline = pipeline
        self._hooks = hooks
        self._batches = pipeline.batches(first_step)

    def update(self, step: int) -> dict[str, tf.Tensor]:
        """Trains until update `step` is made or a callback stops the run, and returns the logs."""
        batch_index = step % self._pipeline.steps_per_epoch
        failures = 0
        while True:
            loss_scale = _loss_scale(self._model)
            self._hooks.on_train_batch_begin(batch_index)
            logs = self._model.train_function(self._batches)
            self._hooks.on_train_batch_end(batch_index, logs)
            if self._model.stop_training or updates_done(self._model) != step:
                return logs
            failures += 1
            if failures > self._pipeline.steps_per_epoch + _EXTRA_ATTEMPTS:
                raise tf_fractal.DivergenceError(f"No batch gives a finite update {step}.")
            if _loss_scale(self._model) < loss_scale:
                # The gradient only overflowed, so try the same batch at the lower scale.
                self._batches = self._pipeline.batches(step)
            else:
                self._pipeline.skipped += 1


def _loss_scale(model: keras.Model) -> float:
    if isinstance(model.optimizer, keras.optimizers.LossScaleOptimizer):
        return float(model.optimizer.dynamic_scale.numpy())
    return 1.0
