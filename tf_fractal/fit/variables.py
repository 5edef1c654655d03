"""Reads and writes variables while `fit` is running, on any back end."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np
from keras import ops
from numpy.typing import NDArray

from tf_fractal.data.batch import to_numpy
from tf_fractal.fit import optimizers
from tf_fractal.lazy import IS_TENSORFLOW, tf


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


def value_of(variable: Any) -> Any:
    """Returns a variable's value as a tensor that later assignments leave alone."""
    value = variable.value if isinstance(variable, keras.Variable) else variable
    return tf.convert_to_tensor(value) if IS_TENSORFLOW else ops.copy(value)


def squares_of(variable: Any) -> Any:
    """Returns the sum of the squares of a variable's entries, in at least single precision."""
    value = variable.value if isinstance(variable, keras.Variable) else variable
    if "16" in str(value.dtype) or "float8" in str(value.dtype):
        value = ops.cast(value, "float32")
    if IS_TENSORFLOW:
        return 2 * tf.nn.l2_loss(value)  # It makes no temporary array.
    return (value * value).sum()
