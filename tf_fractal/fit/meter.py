"""Measures one training step from inside it, on any back end.

Keras's batch hooks see only the float32 mean loss since the epoch began, once for each execution.
To get a batch's own loss, the meter zeroes the loss trackers before the step, and adds their
earlier sums back after it. Its numbers leave the device as two vectors, of integers and of floats.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import keras
from keras import ops

from tf_fractal.fit import optimizers
from tf_fractal.fit.records import Keep, Logs, Step
from tf_fractal.fit.snapshot import Snapshot
from tf_fractal.fit.training_state import TrainingState
from tf_fractal.fit.variables import is_finite, squares_of, sync_state, value_of
from tf_fractal.lazy import tf
from tf_fractal.workers import TorchWorkers, strategy_of

_LEAST_WEIGHT = 2.0**-30  # It is added to a step's examples, which a custom step may not count.
_LOSS_NAME = re.compile("loss(?!_?(scale|weight))", re.IGNORECASE)


class Floats(NamedTuple):
    """The parts of the meter's vector of floats, in order.

    Attributes:
        rates: Each optimizer's learning rate.
        step_sizes: The step size of the first `PreconditionedSGD`, if there is one. It is NaN if
            any such optimizer dropped a gradient that was not finite.
        losses: The losses as the step logged them.
        batch_sums: Each loss tracker's total and count, of this batch alone.
        epoch_sums: The same, since the epoch began.
        squares: Each checked variable's sum of squares. The trainable ones come first.
    """

    rates: Any
    step_sizes: Any
    losses: Any
    batch_sums: Any
    epoch_sums: Any
    squares: Any = ()

    def flatten(self) -> list[Any]:
        """Returns the parts joined into one list."""
        return list(itertools.chain(*self))


class _Start(NamedTuple):
    """What the meter reads before a step, and needs again after it."""

    counters: list[Any]
    rates: list[Any]
    earlier_sums: list[Any]
    dropped: list[Any]


class StepMeter:
    """Turns a training step into a `Step` record.

    `begin` and `end` go around the step, and can be traced. `decode` reads their numbers.

    Attributes:
        sums: The variables of the loss trackers: each one's total, then its count.
        kept: The variables to copy before each step, as a snapshot with no values.
    """

    def __init__(self, model: keras.Model, keep: Keep) -> None:
        self._model = model
        self._optimizers = optimizers.rate_holders(model)
        self._preconditioned = optimizers.preconditioned(model)
        self._counters = optimizers.counters_of(model)
        counter_ids = [id(counter) for counter in self._counters]
        self._counter_indices = [
            counter_ids.index(id(optimizers.batch_counter(optimizer)))
            for optimizer in self._optimizers
        ]
        self._scales_loss = optimizers.scales_loss(model)
        self._is_adversarial = len(optimizers.optimizers_of(model, nested=False)) > 1

        trackers = _loss_trackers(model)
        self._tracker_names = [tracker.name for tracker in trackers]
        self.sums = [part for tracker in trackers for part in (tracker.total, tracker.count)]
        self._loss_names: list[str] = []  # The step's logs tell them.

        self.kept = _variables_to_keep(model, keep)
        self._trainable = model.trainable_weights if keep else []
        self._checked = self._trainable + _other_variables_to_check(model, keep)
        # The other back ends' steps return figures that are already those of all replicas.
        self._processes = TorchWorkers() if keras.backend.backend() == "torch" else None

    def begin(self) -> _Start:
        """Reads what the step will change, and zeroes the loss trackers."""
        strategy = strategy_of(self._model)
        if strategy.num_replicas_in_sync > 1:
            earlier_sums = strategy.run(_without_autograph(self._zero_sums))
        else:
            earlier_sums = self._zero_sums()
        return _Start(self.counters(), self.rates(), earlier_sums, self._dropped_gradients())

    def end(
        self, logs: Any, start: _Start, changed_rows: Mapping[int, Any] | None = None
    ) -> tuple[Any, Any]:
        """Measures the step, and gives the loss trackers their earlier sums back.

        Args:
            logs: What the step returned.
            start: What `begin` returned.
            changed_rows: By `id(variable)`, the rows to check in place of a whole embedding.

        Returns:
            A vector of the counters before the step and after it, and a vector of `Floats`.
        """
        batch_sums, epoch_sums = self._restore_sums_on_all_replicas(start.earlier_sums)
        changed_rows = changed_rows or {}
        squares = [
            squares_of(changed_rows.get(id(variable), variable)) for variable in self._checked
        ]
        step_sizes = self.step_sizes()
        for before, after in zip(start.dropped, self._dropped_gradients(), strict=True):
            step_sizes = [ops.where(after > before, math.nan, size) for size in step_sizes]
        losses = self.losses_in(logs)

        dtype = "float64" if keras.config.floatx() == "float64" else "float32"
        floats = Floats(start.rates, step_sizes, losses, batch_sums, epoch_sums, squares).flatten()
        floats = [ops.cast(value, dtype) for value in floats or [0.0]]  # `stack` needs one.
        counters = [*start.counters, *self.counters()] or [0]
        return ops.stack(counters), ops.stack(floats)

    def counters(self) -> list[Any]:
        """Returns every optimizer's count of batches, as tensors."""
        return [value_of(counter) for counter in self._counters]

    def rates(self) -> list[Any]:
        """Returns every optimizer's learning rate, as tensors."""
        return [value_of(optimizer.learning_rate) for optimizer in self._optimizers]

    def step_sizes(self) -> list[Any]:
        """Returns the step size of the first `PreconditionedSGD` in a list, or an empty list."""
        return [
            value_of(optimizer.step_size_variable) if optimizer.built else 0.0
            for optimizer in self._preconditioned[:1]
        ]

    def losses_in(self, logs: Any) -> list[Any]:
        """Returns the losses in a step's logs as scalars, and notes their names."""
        logs = dict(_flat_items(logs))
        names = sorted(filter(_is_loss, logs))
        if "loss" in names and not self._is_adversarial:
            names = ["loss"]  # The others are its parts.
        self._loss_names = names
        values = [ops.convert_to_tensor(logs[name]) for name in names]
        return [ops.mean(value) if len(value.shape) else value for value in values]

    def is_within_limit(self, floats: tf.Tensor, limit: tf.Tensor) -> tf.Tensor:
        """Returns, in a TensorFlow graph, whether all is finite and the loss at most `limit`."""
        parts = self._split(floats)
        losses = parts.losses
        if len(self._loss_names) > 1:
            losses = tf.abs(losses)
        loss = tf.reduce_sum(losses)
        everything = loss + tf.reduce_sum(parts.squares) + tf.reduce_sum(parts.step_sizes)
        return tf.math.is_finite(everything) & (tf.cast(loss, limit.dtype) <= limit)

    def pooled(self, floats: Sequence[float]) -> Sequence[float]:
        """Gives every PyTorch process the figures of all, so that they take one decision."""
        if self._processes is None or self._processes.count == 1:
            return floats
        summed = self._processes.total(floats)
        totals = self._split(summed.tolist())
        means = self._split((summed / self._processes.count).tolist())
        pooled = self._split(floats)._replace(
            losses=means.losses,
            batch_sums=totals.batch_sums,
            epoch_sums=totals.epoch_sums,
            squares=means.squares,
        )
        return pooled.flatten()

    def decode(self, counters: Sequence[int], floats: Sequence[float]) -> Step:
        """Returns the record of a step, from the two vectors that `end` returned."""
        before = counters[: len(self._counters)]
        after = counters[len(self._counters) :]
        parts = self._split(floats)
        counter, rate = self._first_in_use(before, after, parts.rates)
        losses, examples = self._batch_losses(parts)
        # A finite value's square may overflow, so the variables have the last word.
        has_finite_state = math.isfinite(sum(parts.squares)) or self._are_variables_finite()
        step_size = parts.step_sizes[0] if parts.step_sizes else None
        if step_size is not None and math.isnan(step_size):
            step_size = 0.0
            has_finite_state = False
        return Step(
            counter=counter,
            batches=after[0] - before[0] if before else 0,
            applied=before != after or not self._scales_loss,
            rate=rate,
            loss=_total_loss(losses),
            losses=losses,
            examples=examples + _LEAST_WEIGHT,
            has_finite_state=has_finite_state,
            squares=parts.squares[: len(self._trainable)],
            step_size=step_size,
        )

    def running_logs(self, logs: Any, floats: Sequence[float]) -> Logs:
        """Returns the logs as they would be had the loss trackers never been zeroed."""
        if not isinstance(logs, Mapping):
            return logs
        logs = dict(logs)
        parts = self._split(floats)
        batch_sums = self._by_tracker(parts.batch_sums)
        epoch_sums = self._by_tracker(parts.epoch_sums)
        for name, (total, count) in epoch_sums.items():
            batch_total, batch_count = batch_sums[name]
            if count > 0 and name in logs:
                logs[name] = total / count
            elif batch_count > 0:  # A step may log a tracker's result under another name.
                for key in logs.keys() - epoch_sums.keys():
                    if _is_close(logs[key], batch_total / batch_count):
                        logs[key] = total / count
        return logs

    def _split(self, floats: Any) -> Floats:
        """Cuts a vector into its parts."""
        lengths = (
            len(self._optimizers),
            len(self._preconditioned[:1]),
            len(self._loss_names),
            len(self.sums),
            len(self.sums),
            len(self._checked),
        )
        bounds = itertools.pairwise(itertools.accumulate(lengths, initial=0))
        return Floats(*(floats[start:stop] for start, stop in bounds))

    def _first_in_use(
        self, before: Sequence[int], after: Sequence[int], rates: Sequence[float]
    ) -> tuple[int, float]:
        """Returns the counter and the rate of the first optimizer that has ever made a step."""
        for index, rate in zip(self._counter_indices, rates, strict=True):
            if after[index]:
                return before[index], rate
        return 0, math.nan

    def _batch_losses(self, parts: Floats) -> tuple[dict[str, float], float]:
        """Returns each loss of this batch alone, and the first count that a tracker gained."""
        sums = self._by_tracker(parts.batch_sums)
        losses = {}
        examples = 0.0
        for name, logged in zip(self._loss_names, parts.losses, strict=True):
            total, count = sums.get(name, (0.0, 0.0))
            losses[name] = total / count if count > 0 else logged
            examples = examples or count
        return losses, examples

    def _by_tracker(self, sums: Sequence[float]) -> dict[str, tuple[float, float]]:
        """Returns each name's total and count. Compiled models within a model share names."""
        by_name: dict[str, tuple[float, float]] = {}
        for name, total, count in zip(self._tracker_names, sums[::2], sums[1::2], strict=True):
            earlier_total, earlier_count = by_name.get(name, (0.0, 0.0))
            by_name[name] = (earlier_total + total, earlier_count + count)
        return by_name

    def _dropped_gradients(self) -> list[Any]:
        """Returns how many gradients each `PreconditionedSGD` has dropped as not finite."""
        return [
            value_of(optimizer.skipped_variable) if optimizer.built else 0.0
            for optimizer in self._preconditioned
        ]

    def _are_variables_finite(self) -> bool:
        sync_state(self._model)
        are_finite = all(map(is_finite, self._checked))
        if self._processes is None:
            return are_finite
        return all(self._processes.exchange(are_finite))

    def _zero_sums(self) -> list[Any]:
        """Zeroes one replica's loss trackers, and returns what they held."""
        earlier_sums = [value_of(variable) for variable in self.sums]
        for variable in self.sums:
            variable.assign(ops.zeros((), variable.dtype))
        return earlier_sums

    def _restore_sums(self, earlier_sums: list[Any]) -> tuple[list[Any], list[Any]]:
        """Adds the earlier sums to one replica's trackers. Returns the batch's and the epoch's."""
        batch_sums = [value_of(variable) for variable in self.sums]
        epoch_sums = [own + earlier for own, earlier in zip(batch_sums, earlier_sums, strict=True)]
        for variable, value in zip(self.sums, epoch_sums, strict=True):
            variable.assign(value)
        return batch_sums, epoch_sums

    def _restore_sums_on_all_replicas(self, earlier_sums: list[Any]) -> tuple[Any, Any]:
        strategy = strategy_of(self._model)
        if strategy.num_replicas_in_sync == 1:
            return self._restore_sums(earlier_sums)
        sums = strategy.run(_without_autograph(self._restore_sums), args=(earlier_sums,))
        return tf.nest.map_structure(lambda part: strategy.reduce("SUM", part, axis=None), sums)


def _without_autograph(function: Any) -> Any:
    """Keeps `strategy.run` from converting a function, which is slow and needless."""
    return tf.autograph.experimental.do_not_convert(function)


def _loss_trackers(model: keras.Model) -> list[keras.metrics.Mean]:
    trackers = {
        id(metric): metric
        for metric in model.metrics
        if isinstance(metric, keras.metrics.Mean) and _is_loss(metric.name)
    }
    return list(trackers.values())


def _variables_to_keep(model: keras.Model, keep: Keep) -> Snapshot:
    if keep == Keep.EVERYTHING:
        return TrainingState(model, metrics=True, values=())
    return Snapshot(model.variables if keep else (), values=())


def _other_variables_to_check(model: keras.Model, keep: Keep) -> list[keras.Variable]:
    """Returns the variables, beside the trainable ones, that must stay finite."""
    if not keep:
        return []
    variables = list(model.non_trainable_weights)
    # Accumulated gradients hold a fault for some batches before the weights show it.
    holders = optimizers.rate_holders(model)
    accumulates = any(optimizer.gradient_accumulation_steps for optimizer in holders)
    if keep == Keep.EVERYTHING or accumulates:
        for optimizer in optimizers.optimizers_of(model):
            variables += optimizer.variables
    # A mask or a running minimum may be infinite by design.
    return [variable for variable in variables if "float" in variable.dtype and is_finite(variable)]


def _is_loss(name: Any) -> bool:
    return bool(_LOSS_NAME.search(str(name)))


def _total_loss(losses: Mapping[str, float]) -> float:
    """Returns the one loss, the sum of the absolute values of several, or zero for none."""
    if len(losses) > 1:
        return sum(map(abs, losses.values()), 0.0)
    return sum(losses.values(), 0.0)


def _flat_items(logs: Any) -> Iterator[tuple[str, Any]]:
    """Yields the names and values of nested logs, as Keras flattens them."""
    if not isinstance(logs, Mapping):
        return
    for name, value in logs.items():
        if isinstance(value, Mapping):
            yield from _flat_items(value)
        else:
            yield name, value


def _is_close(logged: Any, number: float) -> bool:
    """Returns whether a logged value is a scalar that equals the number, but for rounding."""
    is_scalar = isinstance(logged, float) or (ops.is_tensor(logged) and not len(logged.shape))
    return is_scalar and math.isclose(float(logged), number, rel_tol=1e-6)
