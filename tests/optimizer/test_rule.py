"""The bound on every step, and what the rule learns against the data itself."""

import keras
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tf_fractal import PreconditionedSGD


def variables(*shapes, dtype="float32"):
    generator = np.random.default_rng(0)
    return [keras.Variable(generator.normal(0, 0.3, shape), dtype=dtype) for shape in shapes]


def apply(optimizer, gradients, weights):
    optimizer.apply([keras.ops.convert_to_tensor(x, "float32") for x in gradients], weights)


def rms(x, axis=None):
    return np.sqrt(np.mean(np.square(x, dtype="float64"), axis))


@pytest.fixture(scope="module")
def every_block():
    """A kernel with a bias, a wide one without, a vector and a scalar."""
    weights, optimizer = variables((5, 7), (7,), (140, 3), (4,), ()), PreconditionedSGD()
    optimizer.build(weights)
    return weights, optimizer, optimizer.get_state()


@settings(max_examples=10)
@example(79, [24, -15, 28, -4], 1e-4, 0)
@given(
    st.integers(0, 99),
    st.lists(st.integers(-44, 37), min_size=1, max_size=4),
    st.sampled_from([0, 1e-4, 0.3, 1e3]),
    st.sampled_from([0, 1e-3, 1]),
)
def test_no_row_moves_by_more_than_half_its_size_or_the_first_size(
    every_block, seed, powers, size, noise
):
    """Gradients that keep their direction raise the gains as far as they go."""
    (weights, optimizer, fresh), generator = every_block, np.random.default_rng(seed)
    optimizer.set_state(fresh)
    for weight in weights:
        weight.assign(generator.normal(0, size, weight.shape))
    rows = [np.atleast_2d(weight.numpy()) for weight in weights]
    glorot = [np.sqrt(2 / sum(w.shape)) if len(w.shape) > 1 else 1 for w in weights]
    first = [max(rms(x), 0.5 * usual) for x, usual in zip(rows, glorot, strict=True)]
    first[1] = max(first[0], 1)
    units = [10 ** generator.uniform(-6 * (seed % 2), 0, (len(x), 1)) for x in rows]
    steady = [generator.uniform(-1, 1, x.shape) for x in rows]
    for power in np.repeat(powers, 40 // len(powers)):
        parts = (x + noise * generator.uniform(-1, 1, x.shape) for x in steady)
        parts = zip(parts, units, weights, strict=True)
        apply(
            optimizer, [(10.0**power * x * unit).reshape(w.shape) for x, unit, w in parts], weights
        )
        before, rows = rows, [np.atleast_2d(weight.numpy()) for weight in weights]
        for old, new, least in zip(before, rows, first, strict=True):
            assert np.all(rms(new - old, 1) <= 0.50001 * np.maximum(rms(old, 1), least))


def test_steady_gradients_reach_the_bound(every_block):
    weights, optimizer, fresh = every_block
    optimizer.set_state(fresh)
    for weight in weights:
        weight.assign(np.ones(weight.shape))
    sizes = []
    for _ in range(60):
        apply(optimizer, [-np.ones(weight.shape) for weight in weights], weights)
        sizes.append(weights[3].numpy()[0])
    assert np.max(np.diff(sizes) / sizes[:-1]) == pytest.approx(0.5, rel=1e-3)


def test_a_trained_models_plainer_matrix_is_spared_and_its_new_head_is_not():
    """The second matrix's spectrum would pass for chance in a model that was not trained."""
    generator, steps = np.random.default_rng(0), []
    shapes = (576, 256), (576, 64), (256, 10)
    start = [generator.normal(0, 0.05, shape) for shape in shapes]
    uneven = [
        x * np.geomspace(1, top, x.shape[1]) for x, top in zip(start, (30, 3, 1), strict=True)
    ]
    gradients = [generator.normal(size=shape) for shape in shapes]
    weights, optimizer = variables(*shapes), PreconditionedSGD()
    optimizer.build(weights)
    fresh = optimizer.get_state()
    for values in (start, uneven):
        optimizer.set_state(fresh)
        for weight, value in zip(weights, values, strict=True):
            weight.assign(value)
        apply(optimizer, gradients, weights)
        steps.append([rms(w.numpy() - x) / rms(x) for w, x in zip(weights, values, strict=True)])
    first, second, head = np.divide(*steps[::-1])
    assert max(first, second) < 0.2 and head == pytest.approx(1, rel=0.05)


@pytest.fixture(scope="module")
def hidden_layer():
    """Gives a function from batches of inputs and errors to the outputs' move at the last."""
    weights, optimizer = variables((4, 16), (16,)), PreconditionedSGD()
    optimizer.build(weights)
    first = optimizer.get_state()

    def last_move(inputs, errors):
        optimizer.set_state(first)
        for x, error in zip(inputs, errors, strict=True):
            for weight in weights:
                weight.assign(np.zeros(weight.shape))
            apply(optimizer, [x.T @ error, error.sum(0)], weights)
        return inputs[0] @ weights[0].numpy() + weights[1].numpy()

    return last_move


@settings(max_examples=2)
@given(st.integers(0, 99))
def test_where_the_outputs_move_does_not_depend_on_units(hidden_layer, seed):
    """How far they move follows the size of the outputs that the first weights give."""
    generator = np.random.default_rng(seed)
    inputs, errors = generator.normal(size=(60, 32, 4)), generator.normal(size=(60, 32, 16))
    scales, offsets = 10 ** generator.uniform(0, 3, 4), generator.uniform(-2, 2, 4)
    standard = hidden_layer(inputs, errors)
    other = hidden_layer((inputs + offsets) * scales, errors * 10 ** generator.uniform(-8, 8))
    assert rms(other / rms(other) - standard / rms(standard)) < 0.2


@pytest.mark.parametrize("width", [4, 64, 128, 256, 2560, 50_000])
def test_the_state_is_adams_and_at_most_two_small_matrices_for_each_side(width):
    shapes = (width, 256), (256,), (256, 1024), (1024,), (1024, 10), (10,)
    if width <= 128:
        shapes = (width, width), (width,), (width, width), (width,)
    (optimizer := PreconditionedSGD()).build(weights := variables(*shapes))
    state, count = (sum(np.prod(v.shape) for v in x) for x in (optimizer.variables, weights))
    sides = [side for shape in shapes[::2] for side in shape]
    assert state <= 2.1 * count + sum(2 * n * n * (n <= 128) + 10 * n + 20 for n in sides)
