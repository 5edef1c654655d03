"""Stand-ins for each back end's `train_function`, which run measured steps for the dispatcher."""

from __future__ import annotations

import contextlib
import copy
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import keras
import numpy as np
from keras import ops

from tf_fractal.fit.embeddings import SparseEmbeddings
from tf_fractal.fit.meter import StepMeter
from tf_fractal.fit.records import Keep, Logs, Step, StepBudget, StepData
from tf_fractal.lazy import tf

# Takes an execution's batches and how many it may use. None says that nobody is listening.
Execute = Callable[[Iterator[Any], int], Logs | None]


class Stepper:
    """Wraps the model's own train function, and stays until the next `compile`."""

    meter: StepMeter

    def __init__(self, model: keras.Model, is_wanted: Callable[[], bool], execute: Execute) -> None:
        self._model, self._is_wanted, self._execute = model, is_wanted, execute
        self._original = model.train_function
        self._prepared: dict[Any, Any] = {}
        self.sparse_embeddings: list[
            keras.Variable
        ] = []  # those of which a step changes only some rows

    def batch(self, data: Any, rest: Iterator[Any]) -> StepData:
        return StepData(data, [data])

    def prepare(self, batch: StepData, keep: Keep) -> None:
        self._keep, self._eager_steps = keep, 0

    def run(self, batch: StepData, step_budget: StepBudget) -> tuple[Logs, list[Step]]:
        """Trains on the batch, and perhaps on as many after it as the step_budget allows."""
        raise NotImplementedError

    def retrace(self) -> None:
        """Takes up a change that a traced step cannot see, such as another schedule."""
        self._model.make_train_function(force=True)
        self._original, self._model.train_function = self._model.train_function, self
        self._prepared = {}

    def _renew_meter(self) -> None:
        """With no trace to build them ahead, the first step may make new variables."""
        if self._eager_steps < 2:
            self.meter = StepMeter(self._model, self._keep)
        self._eager_steps += 1

    def _record(
        self, logs: Logs, wholes: Any, reals: Any, batch: StepData, kept: list[Any]
    ) -> tuple[Logs, list[Step]]:
        before = self.meter.kept.holding(list(kept)) if kept else None
        reals = self.meter.pooled(reals)
        step = self.meter.decode(wholes, reals)._replace(batch=batch, before=before)
        return self.meter.running_logs(logs, reals), [step]


class TensorFlowStepper(Stepper):
    def __call__(self, iterator: Iterator[Any]) -> Logs | None:
        if not self._is_wanted():
            return self._original(iterator)
        self._iterator, self._spec = iterator, getattr(iterator, "element_spec", None)
        try:
            return self._execute(iterator, self._model.steps_per_execution)
        finally:
            del self._iterator

    def batch(self, data: Any, rest: Iterator[Any]) -> StepData:
        strategy = self._model.distribute_strategy
        is_shared = strategy.num_replicas_in_sync > 1
        return StepData(data, strategy.experimental_local_results(data) if is_shared else [data])

    def prepare(self, batch: StepData, keep: Keep) -> None:
        """Traces the step, which creates whatever Keras builds lazily."""
        model, key = self._model, repr((self._spec, keep))
        super().prepare(batch, keep)
        if model.run_eagerly:
            if keep and not (model.built or model.weights):
                # A model whose `train_step` does all the work may have no `call`.
                scope = model.distribute_strategy.scope()
                with contextlib.suppress(NotImplementedError), scope, keras.StatelessScope():
                    model(batch.shards[0].x)
            return
        if key not in self._prepared:
            self._prepared[key] = self._trace(batch, self._spec, keep)
        self.meter, tables, self._one, self._several = self._prepared[key]
        if keep:
            self.sparse_embeddings = tables

    def run(self, batch: StepData, step_budget: StepBudget) -> tuple[Logs, list[Step]]:
        earlier: list[Step] = []
        if self._model.run_eagerly:
            self._renew_meter()
            result = self._measured(self.meter, SparseEmbeddings(self._model, None), batch.data)
        elif step_budget.steps > 1 and self._several is not None:
            limits = tf.convert_to_tensor(np.array(step_budget, np.float64))
            wholes, reals, data, result = self._several(batch.data, self._iterator, limits)
            earlier = list(map(self.meter.decode, wholes.numpy().tolist(), reals.numpy().tolist()))
            batch = StepData(data, [data])
        else:
            result = self._one(batch.data)
        logs, wholes, reals, kept = result
        numbers = np.asarray(wholes).tolist(), np.asarray(reals).tolist()
        logs, last = self._record(logs, *numbers, batch, kept)
        return logs, earlier + last

    def _train(self, data: Any) -> Logs:
        return self._original(iter([data]))

    def _measured(self, meter: StepMeter, tables: SparseEmbeddings, data: Any) -> tuple[Any, ...]:
        rows = tables.rows(data)
        kept = [rows.get(id(v)) or tf.convert_to_tensor(v.value) for v in meter.kept.variables]
        begun = meter.begin()
        logs = self._train(data)
        changed = {id(v): v.value.sparse_read(rows[id(v)].indices) for v in tables.variables}
        return logs, *meter.end(logs, begun, changed), kept

    def _trace(self, batch: StepData, spec: Any, keep: Keep) -> tuple[Any, ...]:
        model = self._model
        tf.function(self._train, autograph=False).get_concrete_function(spec or batch.data)
        meter, tables = StepMeter(model, keep), SparseEmbeddings(model, spec if keep else None)
        one = tf.function(
            lambda data: self._measured(meter, tables, data), autograph=False, reduce_retracing=True
        )
        if spec is None:
            return meter, tables.variables, one, None
        one, several = one.get_concrete_function(spec), None
        plain = tf.TensorSpec | tf.RaggedTensorSpec | tf.SparseTensorSpec
        is_plain = all(isinstance(leaf, plain) for leaf in tf.nest.flatten(spec))
        if is_plain and model.steps_per_execution > 1:
            several = _looped(one, meter, spec)
        return meter, tables.variables, one, several


def _looped(one: Any, meter: StepMeter, spec: Any) -> Any:
    """Returns a function that runs steps in one graph, until the step_budget or the data is used up."""

    def several(data: Any, iterator: Any, limits: tf.Tensor) -> Any:
        def after(done: Any, wholes: Any, reals: Any, data: Any) -> list[Any]:
            result = one(data)
            goes_on = (tf.cast(done + 1, tf.float64) < limits[0]) & meter.is_calm(
                result[2], limits[1]
            )
            nothing = tf.experimental.Optional.empty
            coming = tf.cond(goes_on, iterator.get_next_as_optional, lambda: nothing(spec))
            return [coming, done, wholes, reals, data, result]

        def body(coming: Any, done: Any, wholes: Any, reals: Any, _: Any, last: Any) -> list[Any]:
            wholes, reals = wholes.write(done, last[1]), reals.write(done, last[2])
            return after(done + 1, wholes, reals, coming.get_value())

        wholes, reals = [
            tf.TensorArray(like.dtype, 0, dynamic_size=True, element_shape=like.shape)
            for like in one.structured_outputs[1:3]
        ]
        start = after(tf.constant(0), wholes, reals, data)
        *_, wholes, reals, data, result = tf.while_loop(lambda c, *_: c.has_value(), body, start)
        return wholes.stack(), reals.stack(), data, result

    specs = spec, tf.data.IteratorSpec(spec), tf.TensorSpec([2], tf.float64)
    return tf.function(several, autograph=False).get_concrete_function(*specs)


class TorchStepper(Stepper):
    def __call__(self, batches: list[Any]) -> Logs | None:
        if not self._is_wanted():
            return self._original(batches)
        return self._execute(iter(batches := list(batches)), len(batches))

    def run(self, batch: StepData, step_budget: StepBudget) -> tuple[Logs, list[Step]]:
        import torch

        self._renew_meter()
        with torch.no_grad():
            kept = [variable.value.clone() for variable in self.meter.kept.variables]
            begun = self.meter.begin()
        logs = self._original([batch.data])
        with torch.no_grad():
            wholes, reals = self.meter.end(logs, begun)
        return self._record(logs, wholes.tolist(), reals.tolist(), batch, kept)


class JaxStepper(Stepper):
    """Its step is a whole execution, since how Keras packs several batches is its own affair."""

    _state: Any = None  # while it is newer than the variables
    _is_executing = False

    def __call__(self, state: Any, iterator: Iterator[Any]) -> tuple[Logs | None, Any]:
        self._state, self._is_executing = state, True
        try:
            if not self._is_wanted():
                return self._original(self._state or self._read_state(), iterator)
            logs = self._execute(iterator, 1)
            return logs, self._state or self._read_state()
        except BaseException:
            # Keras would end by handing over the state from before this step, which is spent.
            state = self._state or self._read_state()
            self._sync_with_keras()
            self._state = state
            self.sync()
            raise
        finally:
            self._state, self._is_executing = None, False

    def sync(self) -> None:
        """Gives the variables the state of the moment. The next step starts from them."""
        if not self._is_executing:
            self._sync_with_keras()
        if self._state is not None:
            for variables, values in zip(self._variables(), self._state, strict=True):
                for variable, value in zip(variables, values, strict=True):
                    variable.assign(value)
            self._state = None

    def batch(self, data: Any, rest: Iterator[Any]) -> StepData:
        (repeatable,) = itertools.tee(itertools.chain([data], rest), 1)
        if self._model.steps_per_execution > 1:
            return StepData(repeatable, [])
        return StepData([data], [data])

    def prepare(self, batch: StepData, keep: Keep) -> None:
        self.sync()
        if keep not in self._prepared:
            meter = StepMeter(self._model, keep)

            def begin() -> Any:
                return [ops.copy(variable) for variable in meter.kept.variables], meter.begin()

            self._prepared[keep] = meter, self._compiled(begin), self._compiled(meter.end)
        self.meter, self._begin, self._end = self._prepared[keep]

    def run(self, batch: StepData, step_budget: StepBudget) -> tuple[Logs, list[Step]]:
        *rest, _ = state = self._state or self._read_state()
        (kept, begun), metrics = self._begin(state)
        logs, state = self._original((*rest, metrics), iter(copy.copy(batch.data)))
        (wholes, reals), metrics = self._end(state, logs, begun)
        self._state = (*state[:-1], metrics)
        return self._record(logs, wholes.tolist(), reals.tolist(), batch, kept)

    def _compiled(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Runs a function on the state, and returns its result and the metrics' new values."""
        import jax

        variables = self._variables()

        def call(state: Any, *arguments: Any) -> Any:
            pairs = zip(itertools.chain(*variables), itertools.chain(*state), strict=True)
            with keras.StatelessScope(list(pairs)) as scope:
                result = function(*arguments)
            return result, [scope.get_current_value(variable) for variable in variables[-1]]

        return jax.jit(call)

    def _variables(self) -> list[list[keras.Variable]]:
        model = self._model
        own = model.optimizer.variables if model.optimizer is not None else []
        return [
            model.trainable_variables,
            model.non_trainable_variables,
            own,
            model.metrics_variables,
        ]

    def _read_state(self) -> Any:
        return tuple([variable.value for variable in part] for part in self._variables())

    def _sync_with_keras(self) -> None:
        (getattr(self._model, "state_sync", None) or self._model.jax_state_sync)()


STEPPERS = {"tensorflow": TensorFlowStepper, "torch": TorchStepper, "jax": JaxStepper}
