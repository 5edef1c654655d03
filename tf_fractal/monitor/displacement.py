"""Measures how far weights move, on their own device: a copy to the host would stall a GPU."""

import math
from collections.abc import Sequence
from typing import Any

import keras
from keras import ops

from tf_fractal.data.batch import to_numpy
from tf_fractal.fit.variables import squares_of, value_of
from tf_fractal.lazy import IS_TENSORFLOW, tf
from tf_fractal.optimizer.backends import compiled


class WeightDisplacement:
    """Keeps one copy of some variables, and measures their distance from it."""

    def __init__(self, variables: Sequence[keras.Variable]) -> None:
        def present_values() -> list[Any]:
            return [variable.value for variable in variables]

        self._earlier = list(map(value_of, variables))
        if IS_TENSORFLOW:  # Capturing the variables is much quicker than passing them.
            traced = tf.function(
                lambda earlier: _copy_and_compare(present_values(), earlier), autograph=False
            )
            self._measure = traced.get_concrete_function(self._earlier)
        else:
            compare = compiled(_copy_and_compare)
            self._measure = lambda earlier: compare(present_values(), earlier)

    def distance(self) -> float:
        """Returns the Euclidean distance that the variables have moved since the last call."""
        self._earlier, squared_distance = self._measure(self._earlier)
        return math.sqrt(to_numpy(squared_distance))


def _copy_and_compare(values: list[Any], earlier: list[Any]) -> tuple[list[Any], Any]:
    """Returns a copy of `values`, and their squared distance from `earlier`."""
    copies = list(map(value_of, values))
    squared_distance = ops.zeros(())
    for new, old in zip(copies, earlier, strict=True):
        squared_distance = squared_distance + ops.cast(squares_of(new - old), "float32")
    return copies, squared_distance
