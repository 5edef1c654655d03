"""The adapter for JAX, where `fit` carries the state from step to step outside the variables."""

import copy
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import keras
from keras import ops

from tf_fractal.fit.adapters.base import Adapter
from tf_fractal.fit.meter import StepMeter
from tf_fractal.fit.records import Keep, Logs, Step, StepBudget, StepData

# Four lists of arrays: the trainable, non-trainable, optimizer's and metrics' variables.
State = tuple[list[Any], ...]


class JaxAdapter(Adapter):
    """Runs the meter on the state before and after the original `train_function`.

    A whole execution counts as one step, since how Keras packs several batches is private.
    """

    _state: State | None = None  # It is held for as long as it is newer than the variables.
    _is_executing = False

    def __call__(self, state: State, iterator: Iterator[Any]) -> tuple[Logs, State]:
        """Trains on the batches of one execution, and returns the logs and the new state."""
        self._state = state
        self._is_executing = True
        try:
            if not self._claim():
                return self._original(self._current_state(), iterator)
            logs = self._execute(iterator, 1)
            return logs, self._current_state()
        except BaseException:
            # Keras would end by handing over the state from before this step, which is donated.
            state = self._current_state()
            self._sync_with_keras()
            self._state = state
            self.sync()
            raise
        finally:
            self._state = None
            self._is_executing = False

    def sync(self) -> None:
        """Writes the current state to the variables. The next step starts from them."""
        if not self._is_executing:
            self._sync_with_keras()
        if self._state is None:
            return
        for variables, values in zip(self._variables(), self._state, strict=True):
            for variable, value in zip(variables, values, strict=True):
                variable.assign(value)
        self._state = None

    def next_batch(self, batches: Iterator[Any]) -> StepData:
        """Returns the execution's batches, in a form that can be trained on more than once."""
        data = next(batches)
        if self._model.steps_per_execution == 1:
            return StepData([data], [data])
        (repeatable,) = itertools.tee(itertools.chain([data], batches), 1)
        return StepData(repeatable, [])

    def prepare(self, batch: StepData, keep: Keep) -> None:
        """Compiles the two halves of the meter."""
        self.sync()
        if keep not in self._traces:
            meter = StepMeter(self._model, keep)

            def begin() -> Any:
                kept = [ops.copy(variable) for variable in meter.kept.variables]
                return kept, meter.begin()

            self._traces[keep] = meter, self._compile(begin), self._compile(meter.end)
        self.meter, self._begin, self._end = self._traces[keep]

    def run(self, batch: StepData, budget: StepBudget) -> tuple[Logs, list[Step]]:
        """Trains on the batches of one execution."""
        state = self._current_state()
        (kept, start), state = _with_new_metrics(self._begin, state)
        logs, state = self._original(state, iter(copy.copy(batch.data)))
        (counters, floats), self._state = _with_new_metrics(self._end, state, logs, start)
        return self._record(logs, counters.tolist(), floats.tolist(), batch, kept)

    def _compile(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Returns a function of the state that gives the result and the metrics' new values."""
        import jax

        variables = self._variables()

        def call(state: State, *arguments: Any) -> Any:
            pairs = zip(itertools.chain(*variables), itertools.chain(*state), strict=True)
            with keras.StatelessScope(list(pairs)) as scope:
                result = function(*arguments)
            return result, [scope.get_current_value(variable) for variable in variables[-1]]

        return jax.jit(call)

    def _variables(self) -> list[list[keras.Variable]]:
        """Returns the variables in the layout of the state."""
        model = self._model
        return [
            model.trainable_variables,
            model.non_trainable_variables,
            [] if model.optimizer is None else model.optimizer.variables,
            model.metrics_variables,
        ]

    def _current_state(self) -> State:
        if self._state is not None:
            return self._state
        return tuple([variable.value for variable in group] for group in self._variables())

    def _sync_with_keras(self) -> None:
        # The method's name depends on the version of Keras.
        sync = getattr(self._model, "state_sync", None) or self._model.jax_state_sync
        sync()


def _with_new_metrics(
    compiled: Callable[..., Any], state: State, *arguments: Any
) -> tuple[Any, State]:
    """Calls a half of the meter, and returns its result and the state with its metrics."""
    result, metrics = compiled(state, *arguments)
    return result, (*state[:-1], metrics)
