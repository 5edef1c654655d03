"""Measures how far weights move, on their own device: a copy to the host would stall a GPU."""

import math
from collections.abc import Sequence
from typing import Any

import keras
from keras import ops

from tf_fractal.lazy import IS_TENSORFLOW, tf
from tf_fractal.optimizer.backends import compiled


class Odometer:
    def __init__(self, variables: Sequence[keras.Variable]) -> None:
        self._variables = variables
        self._earlier = _copies(self._values())
        if IS_TENSORFLOW:  # Capturing the variables is much quicker than passing them.
            traced = tf.function(lambda earlier: _moved(self._values(), earlier), autograph=False)
            self._measure = traced.get_concrete_function(self._earlier)
        else:
            moved = compiled(_moved)
            self._measure = lambda earlier: moved(self._values(), earlier)

    def distance(self) -> float:
        """Since the last call."""
        self._earlier, squares = self._measure(self._earlier)
        return math.sqrt(ops.convert_to_numpy(squares))

    def _values(self) -> list[Any]:
        return [variable.value for variable in self._variables]


def _copies(values: list[Any]) -> list[Any]:
    return [tf.convert_to_tensor(x) if IS_TENSORFLOW else ops.stop_gradient(x) + 0 for x in values]


def _moved(values: list[Any], earlier: list[Any]) -> tuple[list[Any], Any]:
    now = _copies(values)
    moves = (ops.cast(a - b, "float32") for a, b in zip(now, earlier, strict=True))
    return now, sum((ops.sum(x * x) for x in moves), ops.zeros(()))
