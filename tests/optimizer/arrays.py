"""Helpers for tests that give the optimizer gradients directly, on any back end."""

import keras
import numpy as np


def random_variables(*shapes):
    generator = np.random.default_rng(0)
    return [keras.Variable(generator.normal(0, 0.3, shape), dtype="float32") for shape in shapes]


def apply(optimizer, gradients, weights):
    """Makes one update from gradients that are NumPy arrays."""
    optimizer.apply([keras.ops.convert_to_tensor(x, "float32") for x in gradients], weights)


def traced_apply(optimizer):
    """Returns a built optimizer's `apply`, traced on TensorFlow, where that is far quicker."""
    if keras.backend.backend() != "tensorflow":
        return optimizer.apply
    import tensorflow as tf

    return tf.function(optimizer.apply, autograph=False)


def rms(x, axis=None):
    return np.sqrt(np.mean(np.square(x, dtype="float64"), axis))
