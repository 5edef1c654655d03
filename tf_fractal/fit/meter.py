"""Measures one training step from inside it, on any back end.

Keras's batch hooks see only the float32 mean loss since the epoch began, once for each execution.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import keras
from keras import ops

from tf_fractal.fit import optimizers
from tf_fractal.fit.records import Keep, Logs, Step
from tf_fractal.fit.snapshot import Snapshot, TrainingState, is_finite, sync_state
from tf_fractal.lazy import IS_TENSORFLOW, tf
from tf_fractal.workers import TorchWorkers, strategy_of

_TOKEN_WEIGHT = 2.0**-30  # in place of the batch size, when a custom step counts no examples
_as_written: Any = tf.autograph.experimental.do_not_convert if IS_TENSORFLOW else lambda same: same


class StepMeter:
    """`begin` and `end` go around the step, and can be traced. `decode` reads their numbers."""

    def __init__(self, model: keras.Model, keep: Keep) -> None:
        self._model, self._holders = model, optimizers.rate_holders(model)
        self._counters = optimizers.counters_of(model)
        places = {id(counter): index for index, counter in enumerate(self._counters)}
        self._places = [places[id(optimizers.batch_counter(each))] for each in self._holders]
        self._preconditioned = optimizers.preconditioned(model)
        self._sized = self._preconditioned[:1]
        self._first_loss = len(self._holders) + len(self._sized)  # its place among the reals
        self._scales_loss = optimizers.scales_loss(model)
        self._has_rivals = len(optimizers.optimizers_of(model, nested=False)) > 1
        means = {id(m): m for m in model.metrics if isinstance(m, keras.metrics.Mean)}.values()
        trackers = [mean for mean in means if _is_loss(mean.name)]
        self._tracked = [tracker.name for tracker in trackers]
        self.sums = [part for tracker in trackers for part in (tracker.total, tracker.count)]
        self.kept = Snapshot(model.variables if keep else (), ())
        others = model.non_trainable_weights if keep else []
        if keep == Keep.EVERYTHING:
            self.kept = TrainingState(model, metrics=True, values=())
        # Accumulated gradients hold a fault for some batches before the weights show it.
        accumulates = any(each.gradient_accumulation_steps for each in self._holders)
        if keep == Keep.EVERYTHING or (keep and accumulates):
            others += [v for each in optimizers.optimizers_of(model) for v in each.variables]
        self._trainable = model.trainable_weights if keep else []
        # A mask or a running minimum may be infinite by design.
        self._checked = self._trainable + [v for v in others if "float" in v.dtype and is_finite(v)]
        self._names: list[str] = []
        # The other back ends' steps return figures that are already those of all replicas.
        self._ranks = TorchWorkers() if keras.backend.backend() == "torch" else None

    def begin(self) -> tuple[list[Any], ...]:
        """With the running sums set aside, the step reports this batch's loss alone."""
        strategy = strategy_of(self._model)
        is_shared = strategy.num_replicas_in_sync > 1
        sums = strategy.run(self._set_aside) if is_shared else self._set_aside()
        return *self.clock(), sums, self._skipped_updates()

    def end(self, logs: Any, begun: Any, rows: Mapping[int, Any] | None = None) -> tuple[Any, Any]:
        """Returns whole and real numbers. `rows` maps a table's id to the part that changed."""
        strategy, (counters, rates, earlier, skipped) = strategy_of(self._model), begun
        if strategy.num_replicas_in_sync > 1:
            sums = strategy.run(self._put_back, args=(earlier,))
            sums = [strategy.reduce("SUM", part, axis=None) for part in sums]
        else:
            sums = self._put_back(earlier)
        squares = [squares_of((rows or {}).get(id(v), v)) for v in self._checked]
        sizes = self.step_sizes()
        # The optimizer keeps such a gradient out of the weights, so a size of NaN stands for it.
        for before, after in zip(skipped, self._skipped_updates(), strict=True):
            sizes = [ops.where(after > before, math.nan, size) for size in sizes]
        reals = [*rates, *sizes, *self.losses_in(logs), *sums, *squares] or [0.0]
        dtype = keras.config.floatx() if keras.config.floatx() == "float64" else "float32"
        wholes = [*counters, *map(value_of, self._counters)] or [0]
        return ops.stack(wholes), ops.stack([ops.cast(real, dtype) for real in reals])

    def clock(self) -> tuple[list[Any], list[Any]]:
        """Returns the counters and the rates."""
        rates = [value_of(optimizer.learning_rate) for optimizer in self._holders]
        return [value_of(counter) for counter in self._counters], rates

    def step_sizes(self) -> list[Any]:
        return [value_of(each.step_size_variable) if each.built else 0.0 for each in self._sized]

    def _skipped_updates(self) -> list[Any]:
        return [value_of(x.skipped_variable) if x.built else 0.0 for x in self._preconditioned]

    def losses_in(self, logs: Any) -> list[Any]:
        """Finds the losses by name. Beside "loss", others are its parts, unless in a contest."""
        logs = dict(_entries(logs))
        names = list(filter(_is_loss, logs))
        self._names = ["loss"] if "loss" in names and not self._has_rivals else sorted(names)
        values = [ops.convert_to_tensor(logs[name]) for name in self._names]
        return [ops.mean(value) if len(value.shape) else value for value in values]

    def is_calm(self, reals: tf.Tensor, limit: tf.Tensor) -> tf.Tensor:
        """Says in the graph whether all is finite, and the loss within the limit."""
        losses = reals[self._first_loss : self._first_loss + len(self._names)]
        loss = tf.reduce_sum(tf.abs(losses) if len(self._names) > 1 else losses)
        squares = tf.reduce_sum(reals[reals.shape[0] - len(self._checked) :])
        size = tf.reduce_sum(reals[len(self._holders) : self._first_loss])
        return tf.math.is_finite(loss + squares + size) & (tf.cast(loss, limit.dtype) <= limit)

    def pooled(self, reals: Sequence[float]) -> Sequence[float]:
        """Gives every PyTorch process the figures of all, so that they take one decision."""
        if self._ranks is None or self._ranks.count == 1:
            return reals
        totals = self._ranks.total(reals)
        means = totals / self._ranks.count
        start = self._first_loss + len(self._names)
        sums = slice(start, start + 2 * len(self.sums))
        means[sums] = totals[sums]
        return [*reals[: self._first_loss], *means[self._first_loss :].tolist()]

    def decode(self, wholes: Sequence[int], reals: Sequence[float]) -> Step:
        before, after = wholes[: len(self._counters)], wholes[len(self._counters) :]
        counter, rate = 0, math.nan
        for index, place in enumerate(self._places):
            if after[place]:
                counter, rate = before[place], reals[index]
                break
        start = self._first_loss + len(self._names)
        own, _ = self._means(reals)
        losses, examples = {}, 0.0
        for name, logged in zip(self._names, reals[self._first_loss : start], strict=True):
            total, count = own.get(name, (0.0, 0.0))
            losses[name], examples = total / count if count > 0 else logged, examples or count
        squares = reals[start + 2 * len(self.sums) :][: len(self._checked)]
        step_size = reals[len(self._holders)] if self._sized else None
        is_skipped = step_size is not None and math.isnan(step_size)
        are_finite = math.isfinite(sum(squares)) or self._are_finite()  # A square may overflow.
        return Step(
            counter,
            after[0] - before[0] if before else 0,
            before != after or not self._scales_loss,
            rate,
            sum(map(abs, losses.values()) if len(losses) > 1 else losses.values(), 0.0),
            losses,
            examples + _TOKEN_WEIGHT,
            are_finite and not is_skipped,
            squares[: len(self._trainable)],
            0.0 if is_skipped else step_size,
        )

    def running_logs(self, logs: Any, reals: Sequence[float]) -> Logs:
        """Returns the logs as they would be had the running sums never been set aside."""
        if not isinstance(logs, Mapping):
            return logs
        (own, running), logs = self._means(reals), dict(logs)
        for name, (total, count) in running.items():
            if count > 0 and name in logs:
                logs[name] = total / count
            elif own[name][1] > 0:  # A step may log a tracker's result under another name.
                result = own[name][0] / own[name][1]
                for key in (key for key in logs if key not in running and _is_number(logs[key])):
                    if math.isclose(float(logs[key]), result, rel_tol=1e-6):
                        logs[key] = total / count
        return logs

    def _means(self, reals: Sequence[float]) -> tuple[dict[str, Any], dict[str, Any]]:
        """Returns each name's total and count, of this batch and of the epoch."""
        at, means = self._first_loss + len(self._names), ({}, {})  # type: ignore[var-annotated]
        for sums in means:
            for name in self._tracked:  # Compiled models within the model bring the same names.
                total, count = sums.get(name, (0.0, 0.0))
                sums[name], at = (total + reals[at], count + reals[at + 1]), at + 2
        return means

    def _are_finite(self) -> bool:
        sync_state(self._model)
        are_finite = all(map(is_finite, self._checked))
        return all(self._ranks.exchange(are_finite)) if self._ranks else are_finite

    @_as_written
    def _set_aside(self) -> list[Any]:
        earlier = [value_of(variable) for variable in self.sums]
        for variable in self.sums:
            variable.assign(ops.zeros((), variable.dtype))
        return earlier

    @_as_written
    def _put_back(self, earlier: list[Any]) -> list[Any]:
        own = [value_of(variable) for variable in self.sums]
        running = [now + before for now, before in zip(own, earlier, strict=True)]
        for variable, value in zip(self.sums, running, strict=True):
            variable.assign(value)
        return own + running


def _is_loss(name: Any) -> bool:
    return bool(re.search("loss(?!_?(scale|weight))", str(name), re.IGNORECASE))


def _entries(logs: Any) -> Iterator[tuple[str, Any]]:
    """Keras flattens nested logs."""
    for name, value in logs.items() if isinstance(logs, Mapping) else ():
        yield from _entries(value) if isinstance(value, Mapping) else [(name, value)]


def _is_number(value: Any) -> bool:
    return isinstance(value, float) or (ops.is_tensor(value) and not len(value.shape))


def value_of(variable: Any) -> Any:
    """Returns a tensor that later assignments leave alone."""
    value = variable.value if isinstance(variable, keras.Variable) else variable
    return tf.convert_to_tensor(value) if IS_TENSORFLOW else ops.copy(value)


def squares_of(variable: Any) -> Any:
    """Their sum, in at least single precision."""
    value = variable.value if isinstance(variable, keras.Variable) else variable
    if "16" in str(value.dtype) or "float8" in str(value.dtype):
        value = ops.cast(value, "float32")
    return 2 * tf.nn.l2_loss(value) if IS_TENSORFLOW else (value * value).sum()
