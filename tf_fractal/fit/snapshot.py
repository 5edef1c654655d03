"""Reads variables, and puts earlier values back: the one way to go back in training."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import keras
import numpy as np
from numpy.typing import NDArray

from tf_fractal import keras_internals
from tf_fractal.curvature.layers import all_layers
from tf_fractal.fit import optimizers
from tf_fractal.lazy import IS_TENSORFLOW, tf


def up_to_date(model: keras.Model) -> keras.Model:
    """On JAX a running `fit` holds the state apart from the variables, until someone asks."""
    if sync := getattr(getattr(model, "train_function", None), "sync", None):
        sync()
    return model


def read(variable: keras.Variable) -> NDArray[Any]:
    """Returns the value of the moment; later updates do not change it."""
    if (handle := _handle(variable)) is None:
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
def rate_lent(model: keras.Model, multiplier: float, base: float | None) -> Iterator[None]:
    """Sets the rate for one step, by default as a multiple of the optimizer's own."""
    variable = optimizers.inner_optimizer(up_to_date(model)).learning_rate
    shown = float(read(variable))
    write(variable, (shown if base is None else base) * multiplier)
    try:
        yield
    finally:
        up_to_date(model)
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

    def restore(self) -> None:
        for variable, value in zip(self.variables, self.values, strict=True):
            if isinstance(value, Rows):
                variable.value.scatter_update(tf.IndexedSlices(value.values, value.indices))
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


class TrainingState(Snapshot):
    """All that training changes: weights, statistics, seeds and every optimizer's variables."""

    def __init__(
        self, model: keras.Model, metrics: bool = False, values: Iterable[Any] | None = None
    ) -> None:
        self._model, held = up_to_date(model), optimizers.optimizers_of(model)
        self._unbuilt = [optimizer for optimizer in held if not optimizer.built]
        variables = model.variables + [v for each in held for v in optimizers.variables_of(each)]
        # Keras does not count a stateful layer's states among the model's variables.
        states = [
            getattr(layer, "states", None)
            for layer in all_layers(model)
            if getattr(layer, "stateful", False)
        ]
        variables += [v for v in keras.tree.flatten(states) if isinstance(v, keras.Variable)]
        variables += model.metrics_variables if metrics else []
        super().__init__({id(variable): variable for variable in variables}.values(), values)

    def restore(self, keep_clock: bool = False) -> None:
        """`keep_clock` leaves the optimizers' counters and rates, so that schedules go on."""
        model = up_to_date(self._model)
        clock = Snapshot(
            optimizers.counters_of(model) + optimizers.rate_variables(model) if keep_clock else ()
        )
        super().restore()
        if built_since := [optimizer for optimizer in self._unbuilt if optimizer.built]:
            for optimizer in built_since:
                _reset(optimizer)
            super().restore()  # The variables that it had before it was built
        # Keras fills the averages at update 0, and copies them to the weights when `fit` ends.
        holders = optimizers.rate_holders(model)
        restart_averages(each for each in holders if not read(optimizers.batch_counter(each)))
        clock.restore()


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
