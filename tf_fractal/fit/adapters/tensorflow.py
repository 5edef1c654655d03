"""The adapter for TensorFlow, which traces the meter and the model's step into one graph."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import keras
import numpy as np

from tf_fractal.fit.adapters.base import Adapter
from tf_fractal.fit.embeddings import SparseEmbeddings
from tf_fractal.fit.meter import StepMeter
from tf_fractal.fit.records import Keep, Logs, Step, StepBudget, StepData
from tf_fractal.lazy import tf


class _Result(NamedTuple):
    """The tensors of one measured step: its logs, the meter's numbers and the kept values."""

    logs: Logs
    counters: tf.Tensor
    floats: tf.Tensor
    kept: list[Any]


class _Trace(NamedTuple):
    """The graphs for one kind of batch.

    Attributes:
        meter: The meter that the graphs hold.
        sparse_embeddings: The variables of which the graphs keep only the rows that change.
        step: Takes a batch, and returns a `_Result`.
        loop: Runs steps back to back, if the data and `steps_per_execution` allow it.
    """

    meter: StepMeter
    sparse_embeddings: list[keras.Variable]
    step: Any
    loop: Any = None


class TensorFlowAdapter(Adapter):
    """Runs measured steps, each alone or several in one graph loop."""

    def __call__(self, iterator: Iterator[Any]) -> Logs:
        """Trains on the batches of one execution."""
        if not self._claim():
            return self._original(iterator)
        self._iterator = iterator
        self._spec = getattr(iterator, "element_spec", None)
        try:
            return self._execute(iterator, self._model.steps_per_execution)
        finally:
            del self._iterator

    def next_batch(self, batches: Iterator[Any]) -> StepData:
        """Returns the data of the next step, with each replica's part of it."""
        data = next(batches)
        strategy = self._model.distribute_strategy
        if strategy.num_replicas_in_sync > 1:
            return StepData(data, strategy.experimental_local_results(data))
        return StepData(data, [data])

    def prepare(self, batch: StepData, keep: Keep) -> None:
        """Traces the step, which creates whatever Keras builds lazily."""
        super().prepare(batch, keep)
        if self._model.run_eagerly:
            if keep:
                _build(self._model, batch)
            return
        key = repr((self._spec, keep))
        if key not in self._traces:
            self._traces[key] = self._make_trace(batch, self._spec, keep)
        self._trace = self._traces[key]
        self.meter = self._trace.meter
        if keep:
            self.sparse_embeddings = self._trace.sparse_embeddings

    def run(self, batch: StepData, budget: StepBudget) -> tuple[Logs, list[Step]]:
        """Trains on the batch, and on as many after it as the budget allows if there is a loop."""
        earlier: list[Step] = []
        if self._model.run_eagerly:
            self._renew_eager_meter()
            embeddings = SparseEmbeddings(self._model, None)
            result = self._measured_step(self.meter, embeddings, batch.data)
        elif budget.steps > 1 and self._trace.loop is not None:
            earlier, batch, result = self._run_loop(batch, budget)
        else:
            result = self._trace.step(batch.data)
        counters = np.asarray(result.counters).tolist()
        floats = np.asarray(result.floats).tolist()
        logs, last = self._record(result.logs, counters, floats, batch, result.kept)
        return logs, earlier + last

    def _run_loop(
        self, batch: StepData, budget: StepBudget
    ) -> tuple[list[Step], StepData, _Result]:
        """Returns all steps but the last, then the last step's batch and result."""
        limits = tf.convert_to_tensor(np.array(budget, np.float64))
        counters, floats, data, result = self._trace.loop(batch.data, self._iterator, limits)
        earlier = map(self.meter.decode, counters.numpy().tolist(), floats.numpy().tolist())
        return list(earlier), StepData(data, [data]), result

    def _plain_step(self, data: Any) -> Logs:
        return self._original(iter([data]))

    def _measured_step(self, meter: StepMeter, embeddings: SparseEmbeddings, data: Any) -> _Result:
        """Keeps the variables, then runs the model's own step between the meter's two halves."""
        rows = embeddings.rows(data)
        kept = [
            rows.get(id(variable)) or tf.convert_to_tensor(variable.value)
            for variable in meter.kept.variables
        ]
        start = meter.begin()
        logs = self._plain_step(data)
        changed_rows = {
            id(variable): variable.value.sparse_read(rows[id(variable)].indices)
            for variable in embeddings.variables
        }
        counters, floats = meter.end(logs, start, changed_rows)
        return _Result(logs, counters, floats, kept)

    def _make_trace(self, batch: StepData, spec: Any, keep: Keep) -> _Trace:
        model = self._model
        # The meter must find every variable, so the plain step is traced first.
        tf.function(self._plain_step, autograph=False).get_concrete_function(spec or batch.data)
        meter = StepMeter(model, keep)
        embeddings = SparseEmbeddings(model, spec if keep else None)
        step = tf.function(
            lambda data: self._measured_step(meter, embeddings, data),
            autograph=False,
            reduce_retracing=True,
        )
        if spec is None:
            return _Trace(meter, embeddings.variables, step)
        step = step.get_concrete_function(spec)
        if model.steps_per_execution == 1 or not _holds_only_tensors(spec):
            return _Trace(meter, embeddings.variables, step)
        return _Trace(meter, embeddings.variables, step, _make_loop(step, meter, spec))


def _build(model: keras.Model, batch: StepData) -> None:
    """Creates the weights of an unbuilt model, so that they can be kept from the first step."""
    if model.built or model.weights:
        return
    # A model whose `train_step` does all the work may have no `call`.
    has_no_call = contextlib.suppress(NotImplementedError)
    with has_no_call, model.distribute_strategy.scope(), keras.StatelessScope():
        model(batch.shards[0].x)


def _holds_only_tensors(spec: Any) -> bool:
    """Returns whether a batch has no per-replica or optional values, which a loop cannot carry."""
    tensor_specs = tf.TensorSpec | tf.RaggedTensorSpec | tf.SparseTensorSpec
    return all(isinstance(leaf, tensor_specs) for leaf in tf.nest.flatten(spec))


class _LoopState(NamedTuple):
    """What the graph loop carries from one step to the next.

    Attributes:
        next_data: An optional batch, which is empty if the loop is to end.
        done: The steps before the latest one.
        counters: The meter's counters of those steps.
        floats: The meter's floats of those steps.
        data: The latest step's batch.
        result: The latest step's result.
    """

    next_data: Any
    done: tf.Tensor
    counters: tf.TensorArray
    floats: tf.TensorArray
    data: Any
    result: _Result


def _make_loop(step: Any, meter: StepMeter, spec: Any) -> Any:
    """Returns a graph that runs steps until the budget is spent or the data ends.

    It stops at the first suspect loss, so a listener acts on the same step as it would with one
    step an execution.
    """

    def no_data() -> Any:
        return tf.experimental.Optional.empty(spec)

    def array_of(like: tf.Tensor) -> tf.TensorArray:
        return tf.TensorArray(like.dtype, 0, dynamic_size=True, element_shape=like.shape)

    def loop(first_data: Any, iterator: Any, limits: tf.Tensor) -> Any:
        def train(data: Any, done: Any, counters: Any, floats: Any) -> _LoopState:
            result = step(data)
            has_steps_left = tf.cast(done + 1, tf.float64) < limits[0]
            goes_on = has_steps_left & meter.is_within_limit(result.floats, limits[1])
            next_data = tf.cond(goes_on, iterator.get_next_as_optional, no_data)
            return _LoopState(next_data, done, counters, floats, data, result)

        def body(state: _LoopState) -> list[_LoopState]:
            counters = state.counters.write(state.done, state.result.counters)
            floats = state.floats.write(state.done, state.result.floats)
            return [train(state.next_data.get_value(), state.done + 1, counters, floats)]

        like = step.structured_outputs
        first = train(first_data, tf.constant(0), array_of(like.counters), array_of(like.floats))
        (last,) = tf.while_loop(lambda state: state.next_data.has_value(), body, [first])
        return last.counters.stack(), last.floats.stack(), last.data, last.result

    limits_spec = tf.TensorSpec([len(StepBudget._fields)], tf.float64)
    traced = tf.function(loop, autograph=False)
    return traced.get_concrete_function(spec, tf.data.IteratorSpec(spec), limits_spec)
