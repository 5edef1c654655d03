"""The update against a dense float64 twin, and what it learns against the data itself."""

import keras
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from keras import layers
from scipy import linalg

from tf_fractal import PreconditionedSGD
from tf_fractal.optimizer.blocks import arrange


def variables(*shapes, dtype="float32"):
    generator = np.random.default_rng(0)
    return [keras.Variable(generator.normal(0, 0.3, shape), dtype=dtype) for shape in shapes]


def axes(factor):
    """Its eigenvectors, strongest gain first, each times the root of its gain."""
    gains, vectors = linalg.eigh(factor)
    return (vectors * np.sqrt(gains))[:, ::-1]


def twin(weights, gradients):
    """A first hidden layer's first updates, with the bias as the last row, in a two-layer model."""
    n, k = weights.shape[0] - 1, weights.shape[1]
    moments, outputs, momentum, power = 0, 0, np.zeros_like(weights), 0
    left, right, squares = np.eye(n + 1), np.eye(k), 0
    for t, gradient in enumerate(gradients, 1):
        noise, share = (gradient - momentum) @ right, 2 / (t + 1)
        energy = (noise[:n] ** 2).sum(1)
        if t == 1:
            level = energy.sum()
        else:
            old = np.diag(moments)[:n]
            importance = 1 / (old + moments[n, n] * unit**2)  # noqa: F821
            level = energy @ importance / (old @ importance)
        moments = (1 - share) * moments + share * noise @ noise.T / level
        sample = gradient.T @ left @ gradient
        outputs = (1 - share) * outputs + share * sample / np.trace(sample)

        second = moments / moments[n, n]
        mean, square = second[n, :n], np.diag(second)[:n]
        variance = np.maximum(square - mean**2, (1e-6 + t**-3) * square)
        usual = np.exp(np.log(variance).mean())
        unit = np.sqrt(variance + (1 - t / 6) ** 2 * usual)
        covariance = second[:n, :n] - np.outer(mean, mean)
        np.fill_diagonal(covariance, variance)
        correlation = covariance / np.outer(unit, unit)
        damping = 0.1 + n * (0.005 + 2 / (k * t))
        whiten = linalg.fractional_matrix_power(correlation + damping * np.eye(n), -0.6)
        standardise = np.block([[np.diag(1 / unit), (-mean / unit)[:, None]], [np.zeros(n), 1]])
        left = standardise.T @ linalg.block_diag(whiten, 1) @ standardise
        right = linalg.fractional_matrix_power(
            k * outputs + (0.003 + k / n / t**2) * np.eye(k), -0.5
        )
        white = whiten @ correlation
        reach = (np.trace(white @ white) + 1) / (np.trace(white) + 1)

        rate = 0.06 * t / 10 / np.sqrt(1 + t / 50)
        pull = 0.1 / np.sqrt(1 + t / 1000) * rate * weights[:n]
        weights = weights + np.vstack([-pull, mean @ pull])
        momentum = momentum + (gradient - momentum) / t
        inputs = standardise.T @ linalg.block_diag(axes(whiten), 1)
        basis = np.kron(inputs, axes(right))
        turned = basis.T @ (momentum + (gradient - momentum) / t).ravel()
        squares += (turned**2 - squares) / t
        even = turned / np.sqrt(squares + squares.mean())
        step = basis @ even
        power += (even @ even - power) / t
        size = 0.3 * 2**-0.2 * np.sqrt(k / reach / power)
        weights = weights - rate * size * step.reshape(n + 1, k)
        yield weights


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-6), ("float32", 1e-3)])
def test_the_first_updates_agree_with_a_dense_twin(dtype, tolerance):
    generator = np.random.default_rng(1)
    weights, optimizer = variables((5, 9), (9,), (9, 2), (2,), dtype=dtype), PreconditionedSGD()
    inputs = np.c_[generator.normal(size=(2, 20, 5)) * [1, 2, 0.1, 1, 1] + 0.5, np.ones((2, 20, 1))]
    gradients = inputs.transpose(0, 2, 1) @ generator.normal(size=(2, 20, 9))
    start = np.vstack(weights[:2])
    for gradient, expected in zip(gradients, twin(start, gradients), strict=True):
        parts = gradient[:5], gradient[5], *(generator.normal(size=w.shape) for w in weights[2:])
        optimizer.apply([keras.ops.convert_to_tensor(x, dtype) for x in parts], weights)
        error = np.linalg.norm(np.vstack(weights[:2]) - expected)
        assert error < tolerance * np.linalg.norm(expected - start)


@pytest.fixture(scope="module")
def hidden_layer():
    """Gives a function from batches of inputs and errors to the outputs' move at the last."""
    weights, optimizer = variables((4, 16), (16,), (16, 2), (2,)), PreconditionedSGD()
    optimizer.build(weights)
    first = [variable.numpy() for variable in optimizer.variables]

    def last_move(inputs, errors):
        optimizer.set_weights(first)
        for weight in weights:
            weight.assign(np.zeros(weight.shape))
        for x, error in zip(inputs, errors, strict=True):
            before = inputs[0] @ weights[0].numpy() + weights[1].numpy()
            parts = x.T @ error, error.sum(0), np.zeros((16, 2)), np.zeros(2)
            optimizer.apply([keras.ops.convert_to_tensor(part, "float32") for part in parts])
        return inputs[0] @ weights[0].numpy() + weights[1].numpy() - before

    return last_move


@settings(max_examples=4)
@given(st.integers(0, 99))
def test_how_far_the_outputs_move_does_not_depend_on_units(hidden_layer, seed):
    generator = np.random.default_rng(seed)
    inputs, errors = generator.normal(size=(60, 32, 4)), generator.normal(size=(60, 32, 16))
    scales, offsets = 10 ** generator.uniform(-3, 0, 4), generator.uniform(-2, 2, 4)
    standard = hidden_layer(inputs, errors)
    other = hidden_layer((inputs + offsets) * scales, errors * 10 ** generator.uniform(-8, 8))
    assert np.linalg.norm(other - standard) < 0.2 * np.linalg.norm(standard)


@pytest.mark.parametrize(
    ("layer", "shape", "expected"),
    [
        (lambda: layers.Dense(1), (1,), [(1, 1, True)]),
        (lambda: layers.Conv2D(8, 3), (5, 5, 2), [(18, 8, True)]),
        (lambda: layers.Conv1D(4, 1), (5, 1), [(1, 4, True)]),
        (lambda: layers.DepthwiseConv2D(3), (5, 5, 4), [(9, 4, False)]),
        (lambda: layers.LSTM(2), (5, 3), [(3, 8, True), (2, 8, False)]),
        (lambda: layers.EinsumDense("ab,bcd->acd", (2, 3), bias_axes="cd"), (5,), [(5, 6, True)]),
        (lambda: layers.LayerNormalization(), (5,), []),
    ],
)
def test_a_kernel_is_a_matrix_from_inputs_to_outputs(layer, shape, expected):
    model = keras.Sequential([keras.Input(shape), layer()])
    stacks, _ = arrange(model.trainable_weights, "float32")
    blocks = sorted((b for stack in stacks for b in stack.blocks), key=lambda b: b.kernel)
    assert [(b.inputs, b.outputs, b.bias is not None) for b in blocks] == expected


def test_a_norm_is_no_bias_of_the_embedding_before_it():
    stack = [layers.Embedding(9, 4), layers.LayerNormalization()]
    model = keras.Sequential([keras.Input((2,), dtype="int32"), *stack])
    assert arrange(model.trainable_weights, "float32")[1] == [1, 2]


@given(st.lists(st.lists(st.integers(1, 4), max_size=4), min_size=1, max_size=6))
def test_every_variable_has_one_place_and_comes_back_from_it(shapes):
    weights = variables(*shapes)
    stacks, loose = arrange(weights, "float32")
    returned = [stack.unpack(stack.pack([w.value for w in weights]), weights) for stack in stacks]
    assert sorted([*loose, *(i for values in returned for i in values)]) == [*range(len(shapes))]
    for index, value in (item for values in returned for item in values.items()):
        np.testing.assert_array_equal(value, weights[index])


@pytest.mark.parametrize("width", [256, 2560, 50_000])
def test_the_state_is_at_most_five_times_the_weights(width):
    weights = variables((width, 256), (256,), (256, 1024), (1024,), (1024, 10), (10,))
    (optimizer := PreconditionedSGD()).build(weights)
    sizes = [sum(np.prod(v.shape) for v in part) for part in (optimizer.variables, weights)]
    assert sizes[0] < 5 * sizes[1]
