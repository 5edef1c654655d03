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


def dense_largest(model, example_weights):
    """Returns the eigenvalue from second differences of the loss, written again in float64."""

    def loss(flat):
        hidden_kernel = flat[:9].reshape(3, 3)
        output_kernel = flat[9:].reshape(3, 2)
        log_probabilities = special.log_softmax(np.tanh(X @ hidden_kernel) @ output_kernel, axis=1)
        data_term = -example_weights @ log_probabilities[np.arange(len(Y)), Y]
        return data_term + 0.1 * (hidden_kernel**2).sum()

    weights = np.concatenate([w.ravel() for w in model.get_weights()]).astype("float64")
    step = 1e-4

    def second_derivative(a, b):
        along = loss(weights + a + b) + loss(weights - a - b)
        across = loss(weights + a - b) + loss(weights - a + b)
        return (along - across) / (4 * step**2)

    moves = step * np.eye(len(weights))
    hessian = [[second_derivative(a, b) for a in moves] for b in moves]
    return np.linalg.eigvalsh(hessian)[-1]
