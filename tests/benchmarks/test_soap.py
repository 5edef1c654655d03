"""SOAP against a plain NumPy version of the paper's algorithm."""

import keras
import numpy as np
import pytest
import tensorflow as tf

from benchmarks.rivals.soap import SOAP, matrix_shape


def twin(gradients, rate, period, longest_side, beta=0.95):
    """Returns the change that the paper's algorithm makes to one matrix, in float64."""
    g = gradients[0]
    factors = [(1 - beta) * g @ g.T, (1 - beta) * g.T @ g]
    rotated = [axis for axis in (0, 1) if g.shape[axis] <= longest_side]
    q = [np.eye(size) for size in g.shape]
    for axis in rotated:
        q[axis] = np.linalg.eigh(factors[axis])[1][:, ::-1]
    change, m, v = np.zeros((3, *g.shape))
    for t, g in enumerate(gradients[1:], 1):
        m = beta * m + (1 - beta) * g
        v = beta * v + (1 - beta) * (q[0].T @ g @ q[1]) ** 2
        step = (q[0].T @ m @ q[1] / (1 - beta**t)) / np.sqrt(v / (1 - beta**t))
        change -= rate * q[0] @ step @ q[1].T
        factors = [
            beta * factors[0] + (1 - beta) * g @ g.T,
            beta * factors[1] + (1 - beta) * g.T @ g,
        ]
        if t % period != 0:
            continue
        for axis in rotated:
            order = np.argsort(-np.diag(q[axis].T @ factors[axis] @ q[axis]))
            v = v.take(order, axis)
            q[axis] = np.linalg.qr(factors[axis] @ q[axis][:, order])[0]
    return change


# No rotated side is longer than the other by more than 1, or its first basis would be arbitrary.
@pytest.mark.parametrize(
    ("shape", "matrix", "longest_side"),
    [((4, 5), (4, 5), 5), ((2, 2, 3, 4), (12, 4), 5), ((3, 7), (3, 7), 5), ((6,), (6, 1), 0)],
)
def test_steps_match_a_numpy_twin(shape, matrix, longest_side):
    gradients = np.random.default_rng(0).normal(size=(12, *matrix))
    weights = keras.Variable(np.zeros(shape, "float32"))
    optimizer = SOAP(0.1, period=3, longest_side=longest_side)
    optimizer.build([weights])
    for gradient in gradients:
        optimizer.apply([tf.constant(gradient.reshape(shape), "float32")], [weights])
    expected = twin(gradients, 0.1, 3, longest_side)
    np.testing.assert_allclose(weights.numpy().reshape(matrix), expected, atol=1e-4)


def test_a_traced_step_sums_an_embeddings_repeated_rows():
    values = np.random.default_rng(0).normal(size=(6, 5, 3))
    rows = [0, 2, 2, 5, 6]
    weights = keras.Variable(np.zeros((8, 3), "float32"))
    optimizer = SOAP(0.1, period=2, longest_side=5)
    optimizer.build([weights])

    @tf.function
    def step(value):
        gradient = tf.IndexedSlices(value, tf.constant(rows), tf.constant([8, 3]))
        optimizer.apply([gradient], [weights])

    for value in values:
        step(tf.constant(value, "float32"))
    touched = sorted(set(rows))
    dense = np.eye(8)[touched][:, rows] @ values
    np.testing.assert_allclose(weights.numpy()[touched], twin(dense, 0.1, 2, 3), atol=1e-4)


@pytest.mark.parametrize(
    ("shape", "matrix"),
    [((384, 12, 32), (384, 384)), ((12, 32, 384), (384, 384)), ((3, 16, 48), (48, 48))],
)
def test_kernels_of_three_axes_split_into_inputs_and_outputs(shape, matrix):
    assert matrix_shape(shape) == matrix
