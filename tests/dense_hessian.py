"""A small network, and the largest eigenvalue of its Hessian by an independent route."""

import keras
import numpy as np
from keras import layers
from scipy import special

generator = np.random.default_rng(0)
X = generator.normal(size=(48, 3)).astype("float32")
Y = generator.integers(0, 2, 48)
WEIGHTS = generator.uniform(0.1, 3, 48).astype("float32")


def small_network(reduction="sum_over_batch_size"):
    penalty = keras.regularizers.L2(0.1)
    hidden = layers.Dense(3, "tanh", use_bias=False, kernel_regularizer=penalty)
    model = keras.Sequential([keras.Input((3,)), hidden, layers.Dense(2, use_bias=False)])
    model.compile("sgd", keras.losses.SparseCategoricalCrossentropy(True, reduction=reduction))
    return model


def dense_largest(model, weights):
    """From second differences of the loss, written again in float64 NumPy."""

    def loss(flat):
        first, second = flat[:9].reshape(3, 3), flat[9:].reshape(3, 2)
        logs = special.log_softmax(np.tanh(X @ first) @ second, axis=1)
        return -weights @ logs[np.arange(len(Y)), Y] + 0.1 * (first**2).sum()

    at = np.concatenate([w.ravel() for w in model.get_weights()]).astype("float64")
    moves = 1e-4 * np.eye(len(at))
    hessian = [
        [loss(at + a + b) - loss(at + a - b) - loss(at - a + b) + loss(at - a - b) for a in moves]
        for b in moves
    ]
    return np.linalg.eigvalsh(np.array(hessian) / 4e-8)[-1]
