"""What a variable's regulariser adds to the curvature."""

import math

import keras
import tensorflow as tf


def _mean_penalty(variable: keras.Variable | None, value: float) -> float:
    if variable is None or variable.regularizer is None:
        return 0.0
    penalty = variable.regularizer(value * tf.ones(variable.shape, variable.dtype))
    return float(penalty) / math.prod(variable.shape)


def penalty_curvature(variable: keras.Variable | None) -> float:
    """It is exact for an L2 penalty, and a scale for any other."""
    return 2 * max(_mean_penalty(variable, 1.0), 0.0)


def is_quadratic(variable: keras.Variable) -> bool:
    return math.isclose(_mean_penalty(variable, 2), 4 * _mean_penalty(variable, 1), rel_tol=1e-4)
