"""Copies the values of variables, and puts them back: the one way to go back in training."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import keras
import numpy as np

from tf_fractal.data.batch import to_numpy
from tf_fractal.fit.variables import read
from tf_fractal.lazy import IS_TENSORFLOW, tf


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
