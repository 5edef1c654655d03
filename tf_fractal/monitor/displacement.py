"""Measures how far weights move, on their own device: a copy to the host would stall a GPU."""

import math
from collections.abc import Sequence
from typing import Any

import keras
from keras import ops

from tf_fractal.fit.meter import squares_of, value_of
from tf_fractal.lazy import IS_TENSORFLOW, tf
from tf_fractal.optimizer.backends import compiled


class WeightDisplacement:
    def __init__(self, variables: Sequence[keras.Variable]) -> None:
        def values() -> list[Any]:
            return [variable.value for variable in variables]

        self._earlier = list(map(value_of, variables))
        if IS_TENSORFLOW:  # Capturing the variables is much quicker than passing them.
            traced = tf.function(lambda earlier: _moved(values(), earlier), autograph=False)
            self._measure = traced.get_concrete_function(self._earlier)
        else:
            moved = compiled(_moved)
            self._measure = lambda earlier: moved(values(), earlier)

    def distance(self) -> float:
        """Since the last call."""
        self._earlier, squares = self._measure(self._earlier)
        return math.sqrt(ops.convert_to_numpy(squares))


def _moved(values: list[Any], earlier: list[Any]) -> tuple[list[Any], Any]:
    now = list(map(value_of, values))
    squares = (ops.cast(squares_of(a - b), "float32") for a, b in zip(now, earlier, strict=True))
    return now, sum(squares, ops.zeros(()))
