"""Records each batch's own loss, rate and counter from inside the training step.

Batch hooks cannot: they see only the mean loss since the epoch began, in float32, and fire
once for all the batches of an execution.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tf_fractal.hooks.link import Link, link_of
from tf_fractal.hooks.optimizers import batch_counter, inner_optimizer

_KEY = "tf_fractal_batches"
_COLUMNS = 5  # counter before, counter after, rate, summed loss, examples
# Stands in for the batch size when a custom step does not count examples.
TOKEN_WEIGHT = 2.0**-30


def attach(model: keras.Model) -> Link:
    """Taps the model's train function, which stays tapped until the next `compile`."""
    link = link_of(model)
    link.reset()
    function = getattr(model, "train_function", None)
    # There is no function to tap when a custom loop drives the callbacks.
    if keras.backend.backend() == "tensorflow" and not isinstance(function, _Tap | None):
        model.train_function = _Tap(model, link)
    return link


def loss_trackers(model: keras.Model) -> list[keras.metrics.Mean]:
    trackers = {id(metric): metric for metric in model.metrics if metric.name == "loss"}
    return [metric for metric in trackers.values() if isinstance(metric, keras.metrics.Mean)]


class _Tap:
    """A train function that leaves a row for each batch in `link.batches`."""

    def __init__(self, model: keras.Model, link: Link) -> None:
        self._model, self._link = model, link
        self._recent: tf.Variable | None = None
        self._rows_read = 0
        if model.steps_per_execution > 1:
            with model.distribute_strategy.scope():
                self._recent = tf.Variable(
                    tf.zeros((model.steps_per_execution, _COLUMNS + 1), tf.float64),
                    trainable=False,
                    synchronization=tf.VariableSynchronization.ON_READ,
                    aggregation=tf.VariableAggregation.MEAN,
                )
        # The new train function binds the recording step, so the model can have its own back.
        own_step, overridden = model.train_step, "train_step" in vars(model)
        model.train_step = lambda data: self._record(own_step, data)
        try:
            model.make_train_function(force=True)
        finally:
            if overridden:
                model.train_step = own_step
            else:
                del model.train_step
        self._function = model.train_function

    def __call__(self, iterator: Iterator[Any]) -> dict[str, Any]:
        link = self._link
        try:
            if link.when_built is not None:
                iterator = self._build(iterator)
            logs = self._function(iterator)
        except tf.errors.OutOfRangeError:
            self._uncount_missing_batch()
            raise
        finally:
            # Before any other callback looks at the rate, and on an exception too.
            link.take_back_rate()
        rows = np.asarray(logs.pop(_KEY)).tolist()
        if self._recent is None:
            link.batches = [rows]
        else:
            link.batches = [row[:-1] for row in rows if round(row[-1]) > self._rows_read]
            self._rows_read = round(rows[-1][-1])
        return logs

    def _uncount_missing_batch(self) -> None:
        """Keras 3.12 counts the step that finds the data at an end, which skips a cycle's entry."""
        if self._link.batches:
            counter = batch_counter(inner_optimizer(self._model))
            done = round(self._link.batches[-1][1])
            if int(counter.numpy()) == done + 1:
                counter.assign(done)

    def _build(self, iterator: Iterator[Any]) -> Iterator[Any]:
        """Creates the weights of a lazily built model before the first update changes them."""
        when_built, self._link.when_built = self._link.when_built, None
        first = next(iterator)
        self._model(keras.utils.unpack_x_y_sample_weight(first)[0])
        if when_built is not None:
            when_built()
        return itertools.chain([first], iterator)

    def _record(self, train_step: Callable[[Any], Any], data: Any) -> dict[str, Any]:
        optimizer = inner_optimizer(self._model)
        counter = batch_counter(optimizer)
        before = tf.cast(counter.value, tf.float64)
        rate = tf.cast(tf.convert_to_tensor(optimizer.learning_rate), tf.float64)

        # With the running sums set aside, the step reports this batch's loss alone.
        sums = [(mean.total, mean.count) for mean in loss_trackers(self._model)]
        earlier = [(variable, tf.convert_to_tensor(variable)) for pair in sums for variable in pair]
        for variable, _ in earlier:
            variable.assign(tf.zeros((), variable.dtype))
        logs = train_step(data)
        if not isinstance(logs, dict) or "loss" not in logs:
            received = list(logs) if isinstance(logs, dict) else type(logs).__name__
            raise ValueError(f'`train_step` must return a dict with "loss". Received: {received}')
        loss = tf.convert_to_tensor(logs["loss"])  # An eager step may return a plain number.
        loss = tf.reduce_mean(loss) if loss.shape.rank else loss
        examples = _sum([count for _, count in sums], loss.dtype)
        for variable, value in earlier:
            variable.assign_add(value)
        totals, counts = (_sum([pair[part] for pair in sums], loss.dtype) for part in (0, 1))
        running = tf.where(counts > 0, totals / counts, loss)

        weight = tf.cast(examples, tf.float64) + TOKEN_WEIGHT
        after = tf.cast(counter.value, tf.float64)
        row = [before, after, rate, tf.cast(loss, tf.float64) * weight, weight]
        # Keras averages the logs over the replicas, so a NaN on any of them shows.
        return {**logs, "loss": running, _KEY: self._with_recent(row)}

    def _with_recent(self, row: list[tf.Tensor]) -> tf.Tensor:
        """Returns the row, or all rows of the execution, since Keras keeps only the last logs."""
        if self._recent is None:
            return tf.stack(row)
        recent = tf.convert_to_tensor(self._recent)
        recent = tf.concat([recent[1:], [tf.stack([*row, recent[-1, -1] + 1])]], axis=0)
        self._recent.assign(recent)
        return recent


def _sum(variables: list[keras.Variable], dtype: tf.DType) -> tf.Tensor:
    values = [tf.cast(tf.convert_to_tensor(variable), dtype) for variable in variables]
    return tf.add_n(values) if values else tf.zeros((), dtype)
