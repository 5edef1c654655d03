"""A train function that shows each batch, and runs it at a given rate.

Keras's batch hooks see no data, see only the float32 mean loss since the epoch began, and fire
once for all the batches of an execution.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import keras
import numpy as np
import tensorflow as tf

from tf_fractal.fit.optimizers import accumulation_steps, batch_counter, inner_optimizer
from tf_fractal.fit.records import TOKEN_WEIGHT, Batch, Keep, Rate, Step
from tf_fractal.fit.snapshot import Snapshot
from tf_fractal.fit.variables import is_finite, read, write

Logs = dict[str, Any]


class Driver(Protocol):
    def run(self, tap: "Tap", iterator: Iterator[Any]) -> Logs: ...


def loss_trackers(model: keras.Model) -> list[keras.metrics.Mean]:
    trackers = {id(metric): metric for metric in model.metrics if metric.name == "loss"}
    return [metric for metric in trackers.values() if isinstance(metric, keras.metrics.Mean)]


class Tap:
    """Wraps the model's own train function, and stays until the next `compile`."""

    def __init__(self, model: keras.Model, driver: Driver) -> None:
        self._model, self._driver = model, driver
        self.untapped: Callable[[Iterator[Any]], Logs] = model.train_function
        self._traced: list[tuple[tuple[Any, ...], Callable[..., Any], _Watched]] = []

    def __call__(self, iterator: Iterator[Any]) -> Logs:
        return self._driver.run(self, iterator)

    def prepare(self, batch: Batch, spec: Any, keep: Keep, sets_rate: bool) -> None:
        """Traces the step for batches of `spec`, which creates whatever Keras builds lazily."""
        self._optimizer = inner_optimizer(self._model)
        self._rate = self._optimizer.learning_rate if sets_rate else None
        key = spec, keep, sets_rate
        found = next((entry for entry in self._traced if entry[0] == key), None)
        if found is None:
            found = key, *self._trace(batch, spec, keep)
            self._traced.append(found)
        _, self._function, self._watched = found

    def retrace(self) -> None:
        """Takes up a change that the traced step cannot see, such as another schedule."""
        self._model.make_train_function(force=True)
        self.untapped, self._model.train_function = self._model.train_function, self
        self._traced = []

    def step(self, batch: Batch, planned: Rate | None) -> tuple[Logs, Step]:
        rates: list[Any] = []
        if self._rate is not None and planned is not None:
            shown = float(read(self._rate))
            base = shown if planned.base is None else planned.base
            rates = [np.array([base * planned.place.multiplier, shown], self._rate.dtype)]
        try:
            logs, row, values = self._function(batch.data, *map(tf.convert_to_tensor, rates))
        except BaseException:
            if rates:
                write(self._rate, shown)
            raise
        counter, after, rate, loss, examples, *sums = np.asarray(row).tolist()
        watched = self._watched
        return (
            logs,
            Step(
                round(counter),
                after > counter,
                rate,
                loss,
                examples,
                planned,
                batch,
                before=Snapshot(watched.kept, values) if values else None,
                finite=math.isfinite(sum(sums)) or watched.are_finite(),  # A sum may overflow.
                squares=sums[: len(watched.trainable)],
            ),
        )

    def _trace(self, batch: Batch, spec: Any, keep: Keep) -> tuple[Callable[..., Any], "_Watched"]:
        model = self._model

        def train(data: Any) -> Logs:
            return self.untapped(iter([data]))

        if model.run_eagerly:
            self._build_eagerly(batch, keep)
        else:
            tf.function(train, autograph=False).get_concrete_function(spec or batch.data)
        watched = _Watched(model, keep)

        def step(data: Any, *rates: tf.Tensor) -> Any:
            return self._record(lambda: train(data), watched, *rates)

        if model.run_eagerly:
            return step, watched
        function = tf.function(step, autograph=False, reduce_retracing=True)
        if spec is None:
            return function, watched
        rates = [] if self._rate is None else [tf.TensorSpec((2,), self._rate.dtype)]
        return function.get_concrete_function(spec, *rates), watched

    def _build_eagerly(self, batch: Batch, keep: Keep) -> None:
        model = self._model
        with model.distribute_strategy.scope():
            if keep and not (model.built or model.weights):
                with keras.StatelessScope():
                    model(batch.shares[0].x)
            if keep == Keep.EVERYTHING and not model.optimizer.built:
                model.optimizer.build(model.trainable_weights)

    def _record(
        self, train: Callable[[], Logs], watched: "_Watched", rates: tf.Tensor | None = None
    ) -> tuple[Logs, tf.Tensor, list[tf.Tensor]]:
        strategy, counter = self._model.distribute_strategy, batch_counter(self._optimizer)
        values = [tf.convert_to_tensor(variable.value) for variable in watched.kept]
        if rates is not None:
            self._optimizer.learning_rate.assign(rates[0])
        first, rate = _double(counter), _double(self._optimizer.learning_rate)

        # With the running sums set aside, the step reports this batch's loss alone.
        sums = _RunningSums(self._model)
        earlier = strategy.run(sums.set_aside)
        logs = train()
        if not isinstance(logs, dict) or "loss" not in logs:
            received = list(logs) if isinstance(logs, dict) else type(logs).__name__
            raise ValueError(f'`train_step` must return a dict with "loss". Received: {received}')
        totals = strategy.reduce("SUM", strategy.run(sums.put_back, args=(earlier,)), axis=None)
        total, count, running_total, running_count = tf.unstack(totals)
        own = tf.cast(tf.reduce_mean(logs["loss"]), totals.dtype)  # for a step with no tracker
        loss = tf.where(count > 0, total / count, own)
        running = tf.where(running_count > 0, running_total / running_count, own)

        if rates is not None:  # Before any other callback looks at the rate.
            self._optimizer.learning_rate.assign(rates[1])
        row = [first, _double(counter), rate, _double(loss), _double(count) + TOKEN_WEIGHT]
        return {**logs, "loss": running}, tf.concat([row, watched.sums()], 0), values


class _Watched:
    """The variables that are kept from before each step, and those that are checked after it."""

    def __init__(self, model: keras.Model, keep: Keep) -> None:
        self.kept = list(model.variables) if keep else []
        self.trainable = list(model.trainable_weights) if keep else []
        others = list(model.non_trainable_weights) if keep else []
        # Accumulated gradients hold a fault for some batches before the weights show it.
        if keep == Keep.EVERYTHING or (keep and accumulation_steps(inner_optimizer(model)) > 1):
            others += model.optimizer.variables
        if keep == Keep.EVERYTHING:
            self.kept += model.optimizer.variables + model.metrics_variables
        self.kept = list({id(variable): variable for variable in self.kept}.values())
        # A mask or a running minimum may be infinite by design.
        self._others = [v for v in others if "float" in v.dtype and is_finite(v)]

    def sums(self) -> tf.Tensor:
        def wide(variable: keras.Variable) -> tf.Tensor:
            return tf.cast(variable.value, "float64" if variable.dtype == "float64" else "float32")

        squares = [2 * tf.nn.l2_loss(wide(variable)) for variable in self.trainable]
        sums = squares + [tf.reduce_sum(wide(variable)) for variable in self._others]
        if len({total.dtype for total in sums}) > 1:
            sums = [_double(total) for total in sums]
        return _double(sums)

    def are_finite(self) -> bool:
        return all(map(is_finite, self.trainable + self._others))


def _double(value: Any) -> tf.Tensor:
    return tf.cast(tf.convert_to_tensor(value), tf.float64)


class _RunningSums:
    """The totals and counts behind the epoch's mean loss, on one replica."""

    def __init__(self, model: keras.Model) -> None:
        self._sums = [part for mean in loss_trackers(model) for part in (mean.total, mean.count)]

    @tf.autograph.experimental.do_not_convert
    def set_aside(self) -> list[tf.Tensor]:
        earlier = [tf.convert_to_tensor(variable) for variable in self._sums]
        for variable in self._sums:
            variable.assign(tf.zeros((), variable.dtype))
        return earlier

    @tf.autograph.experimental.do_not_convert
    def put_back(self, earlier: list[tf.Tensor]) -> tf.Tensor:
        """Returns the batch's total and count, then the epoch's."""
        own = [tf.convert_to_tensor(variable) for variable in self._sums]
        running = [now + before for now, before in zip(own, earlier, strict=True)]
        for variable, value in zip(self._sums, running, strict=True):
            variable.assign(value)
        dtype = keras.config.floatx()
        parts = [values[part::2] or [0.0] for values in (own, running) for part in (0, 1)]
        return tf.stack([tf.add_n([tf.cast(value, dtype) for value in part]) for part in parts])
