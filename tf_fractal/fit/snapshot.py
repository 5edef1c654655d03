"""Reads variables, and puts earlier values back: the one way to go back in training."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import keras
import numpy as np
from numpy.typing import NDArray

from tf_fractal import keras_internals
from tf_fractal.data.batch import to_numpy
from tf_fractal.fit import optimizers
from tf_fractal.lazy import IS_TENSORFLOW, tf
from tf_fractal.model_layers import all_layers


def sync_state(model: keras.Model) -> keras.Model:
    """On JAX a running `fit` holds the state apart from the variables, until someone asks."""
    if sync := getattr(getattr(model, "train_function", None), "sync", None):
        sync()
    return model


def read(variable: keras.Variable) -> NDArray[Any]:
    """Returns the value of the moment; later updates do not change it."""
    if keras.backend.backend() == "jax" and variable.shape:
        return to_numpy(variable.value.copy())  # JAX would keep a second copy with the array.
    if not IS_TENSORFLOW:
        return to_numpy(variable.value)
    handle = _handle(variable)
    if handle is None:
        return np.asarray(variable.numpy())
    return np.asarray(tf.raw_ops.ReadVariableOp(resource=handle, dtype=variable.dtype))


def write(variable: keras.Variable, number: float) -> None:
    if (handle := _handle(variable)) is None:
        variable.assign(number)
    else:
        tf.raw_ops.AssignVariableOp(resource=handle, value=np.asarray(number, variable.dtype))


def is_finite(variable: keras.Variable) -> bool:
    return bool(np.isfinite(read(variable)).all())


@contextlib.contextmanager
def temporary_rate(model: keras.Model, multiplier: float, base: float | None) -> Iterator[None]:
    """Sets the rate for one step, by default as a multiple of the optimizer's own."""
    variable = optimizers.inner_optimizer(sync_state(model)).learning_rate
    shown = float(read(variable))
    write(variable, (shown if base is None else base) * multiplier)
    try:
        yield
    finally:
        sync_state(model)
        write(variable, shown)


def _handle(variable: keras.Variable) -> tf.Tensor | None:
    """A variable on one TensorFlow device is much cheaper to reach by its resource."""
    value = variable.value
    is_plain = IS_TENSORFLOW and not hasattr(value, "distribute_strategy")
    return value.handle if is_plain and isinstance(value, tf.Variable) else None


class Rows(NamedTuple):
    """The rows of a table that a step was about to change. They stand for it until the next."""

    indices: tf.Tensor
    values: tf.Tensor


class Snapshot:
    """Values of some variables. Its own copies are in host memory, and spare the accelerator."""

    def __init__(self, variables: Iterable[Any], values: Iterable[Any] | None = None) -> None:
        """Holds the variables' present values, or `values` stored from an earlier snapshot."""
        self.variables = list(variables)
        self.values = list(map(read, self.variables) if values is None else values)

    def holding(self, values: list[Any]) -> Snapshot:
        twin = copy.copy(self)
        twin.values = values
        return twin

    def followed(self) -> list[Any]:
        """Returns the variables that a renewed snapshot would hold."""
        return self.variables

    def renew(self, given: Mapping[int, Any]) -> None:
        """Holds the present values, or those `given` by `id(variable)`, in place of the old."""
        self.variables = self.followed()
        self.release()  # The old ones go first, so that memory does not double.
        for variable in self.variables:
            value = given.get(id(variable))
            if value is None:
                value = read(variable)
            elif not IS_TENSORFLOW and not isinstance(value, np.ndarray):
                value = to_numpy(value)
            self.values.append(np.asarray(value))  # TensorFlow's CPU tensors need no copy.

    def release(self) -> None:
        """Frees the values."""
        self.values = []

    def only(self, variables: Iterable[Any]) -> Snapshot:
        """Returns the part that holds any of these variables."""
        wanted = set(map(id, variables))
        places = [at for at, variable in enumerate(self.variables) if id(variable) in wanted]
        return Snapshot([self.variables[at] for at in places], [self.values[at] for at in places])

    def without(self, variables: Iterable[Any]) -> Snapshot:
        """Returns a copy that leaves these variables out."""
        unwanted = set(map(id, variables))
        part = self.only(v for v in self.variables if id(v) not in unwanted)
        twin = self.holding(part.values)
        twin.variables = part.variables
        return twin

    def is_current(self) -> bool:
        """Whether the variables still have the values held."""
        pairs = zip(self.variables, self.values, strict=True)
        return all(np.array_equal(read(v), value, equal_nan=True) for v, value in pairs)

    def restore(self, keep_clock: bool = False) -> None:
        """Gives the variables the values held. Only a `TrainingState` has a clock to keep."""
        for variable, value in zip(self.variables, self.values, strict=True):
            if isinstance(value, Rows):
                variable.value.scatter_update(tf.IndexedSlices(value.values, value.indices))
            elif keras.backend.backend() == "jax":
                variable.assign(_new_jax_array(value, like=variable.value))
            else:
                variable.assign(value)

    def by_id(self) -> dict[int, Any]:
        """Maps `id(variable)` to the whole value held."""
        return {
            id(variable): tf.tensor_scatter_nd_update(variable.value, held[0][:, None], held[1])
            if isinstance(held, Rows)
            else held
            for variable, held in zip(self.variables, self.values, strict=True)
        }


class _Buffer:
    """Lets a snapshot treat a PyTorch module's buffer, such as a running mean, as a variable."""

    def __init__(self, tensor: Any) -> None:
        self.value = tensor

    def assign(self, value: Any) -> None:
        self.value.copy_(keras.ops.convert_to_tensor(value))


class TrainingState(Snapshot):
    """All that training changes: weights, statistics, seeds and every optimizer's variables."""

    def __init__(
        self, model: keras.Model, metrics: bool = False, values: Iterable[Any] | None = None
    ) -> None:
        self._model = sync_state(model)
        self._own = [*model.variables, *_states_outside_variables(model)]
        if metrics:
            self._own += model.metrics_variables
        self._unbuilt = self._unbuilt_now()
        super().__init__(self.followed(), values)

    def followed(self) -> list[Any]:
        """An optimizer may have been built since the last look."""
        held = optimizers.optimizers_of(sync_state(self._model))
        variables = self._own + [v for each in held for v in optimizers.variables_of(each)]
        return list({id(variable): variable for variable in variables}.values())

    def renew(self, given: Mapping[int, Any]) -> None:
        self._unbuilt = self._unbuilt_now()
        super().renew(given)

    def _unbuilt_now(self) -> list[keras.optimizers.Optimizer]:
        return [each for each in optimizers.optimizers_of(self._model) if not each.built]

    def restore(self, keep_clock: bool = False) -> None:
        """`keep_clock` leaves the optimizers' counters and rates, so that schedules go on."""
        model = sync_state(self._model)
        clock = Snapshot(
            optimizers.counters_of(model) + optimizers.rate_variables(model) if keep_clock else ()
        )
        super().restore()
        built_since = [optimizer for optimizer in self._unbuilt if optimizer.built]
        if built_since:
            for optimizer in built_since:
                _reset(optimizer)
            super().restore()  # The variables that it had before it was built
        # Keras fills the averages at update 0, and copies them to the weights when `fit` ends.
        holders = optimizers.rate_holders(model)
        restart_averages(each for each in holders if not read(optimizers.batch_counter(each)))
        clock.restore()


def _new_jax_array(value: Any, like: Any) -> Any:
    """Returns a copy, since JAX's next step uses up the arrays that it is given."""
    import jax

    if isinstance(value, jax.Array):
        return value.copy()
    if like.is_fully_addressable:
        return value
    # Keras's way would check that all processes give equal values, which NaN fails.
    whole = np.asarray(value, like.dtype)
    return jax.make_array_from_callback(like.shape, like.sharding, whole.__getitem__)


def _states_outside_variables(model: keras.Model) -> list[Any]:
    """Returns stateful layers' states and PyTorch modules' buffers, which Keras does not list."""
    layers = all_layers(model)
    states = [getattr(x, "states", None) for x in layers if getattr(x, "stateful", False)]
    states = [state for state in keras.tree.flatten(states) if isinstance(state, keras.Variable)]
    buffers = model.buffers() if keras.backend.backend() == "torch" else ()
    return [*states, *map(_Buffer, buffers)]


def restart_averages(holders: Iterable[keras.optimizers.Optimizer]) -> None:
    for optimizer in holders:
        for variable, average in keras_internals.moving_averages(optimizer):
            average.assign(read(variable))


def _reset(optimizer: keras.optimizers.Optimizer) -> None:
    """Gives an optimizer the values that it was built with, which only a new twin knows."""
    try:
        twin = type(optimizer).from_config(optimizer.get_config())
        twin.build(keras_internals.trained_variables(optimizer))
        values = Snapshot(optimizers.variables_of(twin)).values
        Snapshot(optimizers.variables_of(optimizer), values).restore()
    except (NotImplementedError, TypeError, ValueError):  # A custom part may have no config.
        for variable in getattr(optimizer, "inner_optimizer", optimizer).variables:
            variable.assign(np.zeros(variable.shape, variable.dtype))
