"""Reads variables, and puts earlier values back: the one way to go back in training."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import keras
import numpy as np
from keras.optimizers import Optimizer
from numpy.typing import NDArray

from tf_fractal import keras_internals
from tf_fractal.data.batch import to_numpy
from tf_fractal.fit import optimizers
from tf_fractal.lazy import IS_TENSORFLOW, tf
from tf_fractal.model_layers import all_layers


def sync_state(model: keras.Model) -> keras.Model:
    """Brings the model's variables up to date, and returns the model.

    On JAX, a running `fit` holds the state apart from the variables. Elsewhere this does nothing.
    """
    adapter = getattr(model, "train_function", None)
    sync = getattr(adapter, "sync", None)
    if sync is not None:
        sync()
    return model


def read(variable: keras.Variable) -> NDArray[Any]:
    """Returns a variable's present value, which later updates do not change."""
    if keras.backend.backend() == "jax" and variable.shape:
        return to_numpy(variable.value.copy())  # JAX would keep a second copy with the array.
    if not IS_TENSORFLOW:
        return to_numpy(variable.value)
    handle = _resource_handle(variable)
    if handle is None:
        return np.asarray(variable.numpy())
    return np.asarray(tf.raw_ops.ReadVariableOp(resource=handle, dtype=variable.dtype))


def write(variable: keras.Variable, number: float) -> None:
    """Sets a scalar variable, cheaply enough to do at every step."""
    handle = _resource_handle(variable)
    if handle is None:
        variable.assign(number)
    else:
        tf.raw_ops.AssignVariableOp(resource=handle, value=np.asarray(number, variable.dtype))


def is_finite(variable: keras.Variable) -> bool:
    """Returns whether a variable holds no NaN and no infinity."""
    return bool(np.isfinite(read(variable)).all())


@contextlib.contextmanager
def temporary_rate(model: keras.Model, multiplier: float, base: float | None) -> Iterator[None]:
    """Sets the learning rate within the block to `multiplier * base`.

    Args:
        model: A model whose compiled optimizer has a number for its rate.
        multiplier: The factor on the base rate.
        base: The base rate, or None for the optimizer's own.
    """
    variable = optimizers.inner_optimizer(sync_state(model)).learning_rate
    own_rate = float(read(variable))
    if base is None:
        base = own_rate
    write(variable, base * multiplier)
    try:
        yield
    finally:
        sync_state(model)
        write(variable, own_rate)


def _resource_handle(variable: keras.Variable) -> tf.Tensor | None:
    """Returns the handle of a variable on one TensorFlow device: the cheapest way to reach it."""
    value = variable.value
    if not IS_TENSORFLOW or hasattr(value, "distribute_strategy"):
        return None
    return value.handle if isinstance(value, tf.Variable) else None


class Rows(NamedTuple):
    """The rows of an embedding that a step was about to change.

    They stand for the whole embedding only until the next step changes others.
    """

    indices: tf.Tensor
    values: tf.Tensor


class Snapshot:
    """The values of some variables at one moment.

    The copies that it makes are in host memory, which spares the accelerator's.

    Args:
        variables: The variables.
        values: A value for each, or None to read the present ones.
    """

    def __init__(self, variables: Iterable[Any], values: Iterable[Any] | None = None) -> None:
        self.variables = list(variables)
        if values is None:
            values = map(read, self.variables)
        self.values = list(values)

    def holding(self, values: list[Any]) -> Snapshot:
        """Returns a snapshot of the same variables, with other values."""
        other = copy.copy(self)
        other.values = values
        return other

    def followed(self) -> list[Any]:
        """Returns the variables that `renew` would hold."""
        return self.variables

    def renew(self, given: Mapping[int, Any]) -> None:
        """Replaces the values by those `given` by `id(variable)`, or else by the present ones."""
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
        indices = [index for index, own in enumerate(self.variables) if id(own) in wanted]
        return Snapshot(
            [self.variables[index] for index in indices], [self.values[index] for index in indices]
        )

    def without(self, variables: Iterable[Any]) -> Snapshot:
        """Returns a snapshot of the same class that leaves these variables out."""
        unwanted = set(map(id, variables))
        part = self.only(own for own in self.variables if id(own) not in unwanted)
        other = self.holding(part.values)
        other.variables = part.variables
        return other

    def is_current(self) -> bool:
        """Returns whether the variables still have the values held."""
        return all(
            np.array_equal(read(variable), value, equal_nan=True)
            for variable, value in zip(self.variables, self.values, strict=True)
        )

    def restore(self, keep_clock: bool = False) -> None:
        """Gives the variables the values held. `keep_clock` matters only to a `TrainingState`."""
        for variable, value in zip(self.variables, self.values, strict=True):
            if isinstance(value, Rows):
                variable.value.scatter_update(tf.IndexedSlices(value.values, value.indices))
            elif keras.backend.backend() == "jax":
                variable.assign(_new_jax_array(value, like=variable.value))
            else:
                variable.assign(value)

    def by_id(self) -> dict[int, Any]:
        """Returns each variable's whole value, by `id(variable)`."""
        return {
            id(variable): _whole_value(variable, value)
            for variable, value in zip(self.variables, self.values, strict=True)
        }


def _whole_value(variable: keras.Variable, value: Any) -> Any:
    if isinstance(value, Rows):
        return tf.tensor_scatter_nd_update(variable.value, value.indices[:, None], value.values)
    return value


def _new_jax_array(value: Any, like: Any) -> Any:
    """Returns a value that is safe to assign: JAX's next step donates the arrays that it gets."""
    import jax

    if isinstance(value, jax.Array):
        return value.copy()
    if like.is_fully_addressable:
        return value
    # Keras's way would check that all processes give equal values, which NaN fails.
    whole = np.asarray(value, like.dtype)
    return jax.make_array_from_callback(like.shape, like.sharding, whole.__getitem__)


class TrainingState(Snapshot):
    """A snapshot of all that training changes: weights, statistics, seeds and optimizers.

    Args:
        model: The model.
        metrics: Whether to hold the metrics' variables too.
        values: A value for each variable, or None to read the present ones.
    """

    def __init__(
        self, model: keras.Model, metrics: bool = False, values: Iterable[Any] | None = None
    ) -> None:
        self._model = sync_state(model)
        self._model_variables = [*model.variables, *_unlisted_variables(model)]
        if metrics:
            self._model_variables += model.metrics_variables
        self._unbuilt = self._unbuilt_optimizers()
        super().__init__(self.followed(), values)

    def followed(self) -> list[Any]:
        """Returns the variables as of now, since an optimizer may have been built meanwhile."""
        variables = list(self._model_variables)
        for optimizer in optimizers.optimizers_of(sync_state(self._model)):
            variables += optimizers.variables_of(optimizer)
        return optimizers.unique(variables)

    def renew(self, given: Mapping[int, Any]) -> None:
        """Replaces the values, and notes which optimizers are still unbuilt."""
        self._unbuilt = self._unbuilt_optimizers()
        super().renew(given)

    def restore(self, keep_clock: bool = False) -> None:
        """Goes back to the state held.

        Args:
            keep_clock: Whether the optimizers' counters and rates stay, so that schedules go on.
        """
        model = sync_state(self._model)
        clock = Snapshot(())
        if keep_clock:
            clock = Snapshot(optimizers.counters_of(model) + optimizers.rate_variables(model))
        super().restore()
        built_since = [optimizer for optimizer in self._unbuilt if optimizer.built]
        if built_since:
            for optimizer in built_since:
                _reset(optimizer)
            super().restore()  # An unbuilt optimizer had a counter and a rate already.
        # Keras fills the averages at update 0, and copies them to the weights when `fit` ends.
        restart_averages(
            optimizer
            for optimizer in optimizers.rate_holders(model)
            if not read(optimizers.batch_counter(optimizer))
        )
        clock.restore()

    def _unbuilt_optimizers(self) -> list[Optimizer]:
        found = optimizers.optimizers_of(self._model)
        return [optimizer for optimizer in found if not optimizer.built]


def restart_averages(holders: Iterable[Optimizer]) -> None:
    """Sets the moving averages that `use_ema` keeps to the present weights."""
    for optimizer in holders:
        for variable, average in keras_internals.moving_averages(optimizer):
            average.assign(read(variable))


class _TorchBuffer:
    """Lets a snapshot treat a PyTorch module's buffer, such as a running mean, as a variable."""

    def __init__(self, tensor: Any) -> None:
        self.value = tensor

    def assign(self, value: Any) -> None:
        self.value.copy_(keras.ops.convert_to_tensor(value))


def _unlisted_variables(model: keras.Model) -> list[Any]:
    """Returns stateful layers' states and PyTorch modules' buffers, which Keras does not list."""
    variables: list[Any] = []
    for layer in all_layers(model):
        if getattr(layer, "stateful", False):
            states = keras.tree.flatten(getattr(layer, "states", None))
            variables += [state for state in states if isinstance(state, keras.Variable)]
    if keras.backend.backend() == "torch":
        variables += map(_TorchBuffer, model.buffers())
    return variables


def _reset(optimizer: Optimizer) -> None:
    """Gives an optimizer the values that it was built with, which only a fresh copy knows."""
    try:
        fresh = type(optimizer).from_config(optimizer.get_config())
        fresh.build(keras_internals.trained_variables(optimizer))
        values = Snapshot(optimizers.variables_of(fresh)).values
        Snapshot(optimizers.variables_of(optimizer), values).restore()
    except (NotImplementedError, TypeError, ValueError):  # A custom part may have no config.
        for variable in getattr(optimizer, "inner_optimizer", optimizer).variables:
            variable.assign(np.zeros(variable.shape, variable.dtype))
