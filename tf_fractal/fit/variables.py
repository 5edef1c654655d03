"""Reads and writes variables between steps, at a fraction of the usual eager cost."""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from numpy.typing import NDArray


def _handle(variable: keras.Variable) -> tf.Tensor | None:
    """Returns the resource of a variable that lives on one TensorFlow device."""
    value = variable.value
    is_plain = isinstance(value, tf.Variable) and not hasattr(value, "distribute_strategy")
    return value.handle if is_plain else None


def reader(variable: keras.Variable) -> Callable[[], NDArray[Any]]:
    """Returns a function that gives the value of the moment; later updates do not change it."""
    if (handle := _handle(variable)) is None:
        return lambda: np.asarray(variable.numpy())
    dtype = tf.as_dtype(variable.dtype)
    return lambda: np.asarray(tf.raw_ops.ReadVariableOp(resource=handle, dtype=dtype))


def read(variable: keras.Variable) -> NDArray[Any]:
    return reader(variable)()


def is_finite(variable: keras.Variable) -> bool:
    return bool(np.isfinite(read(variable)).all())


def write(variable: keras.Variable, number: float) -> None:
    if (handle := _handle(variable)) is None:
        variable.assign(number)
    else:
        tf.raw_ops.AssignVariableOp(resource=handle, value=np.asarray(number, variable.dtype))
