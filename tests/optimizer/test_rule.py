"""What the rule learns, against the data itself."""

import keras
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tf_fractal import PreconditionedSGD


def variables(*shapes, dtype="float32"):
    generator = np.random.default_rng(0)
    return [keras.Variable(generator.normal(0, 0.3, shape), dtype=dtype) for shape in shapes]


def apply(optimizer, gradients, weights):
    optimizer.apply([keras.ops.convert_to_tensor(x, "float32") for x in gradients], weights)


def rms(x, axis=None):
    return np.sqrt(np.mean(np.square(x, dtype="float64"), axis))


def test_a_trained_models_matrices_take_a_twentieth_of_the_step_and_its_new_head_all():
    generator, steps = np.random.default_rng(0), []
    shapes = (576, 256), (576, 64), (256, 10)
    start = [generator.normal(0, 0.05, shape) for shape in shapes]
    uneven = [
        x * np.geomspace(1, top, x.shape[1]) for x, top in zip(start, (30, 30, 1), strict=True)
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
    assert [first, second] == pytest.approx([0.05, 0.05], rel=0.05) and head == pytest.approx(
        1, rel=0.05
    )


def test_the_row_of_an_input_that_is_always_zero_moves_only_by_rounding():
    generator, (kernel, bias) = np.random.default_rng(0), variables((20, 3), (3,))
    kernel.assign(np.zeros(kernel.shape))
    optimizer, is_used = PreconditionedSGD(), np.arange(20) % 4 != 1
    for _ in range(4):
        x, error = generator.random((8, 20)) * is_used, generator.normal(size=(8, 3))
        apply(optimizer, [x.T @ error + 1e-3 * kernel.numpy(), error.sum(0)], [kernel, bias])
    sizes = rms(kernel.numpy(), 1)
    assert sizes[~is_used].max() < 1e-3 * sizes[is_used].min()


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
    """The bound on rows ends this for units that differ by more. How far they move does depend."""
    generator = np.random.default_rng(seed)
    inputs, errors = generator.normal(size=(60, 32, 4)), generator.normal(size=(60, 32, 16))
    scales, offsets = 10 ** generator.uniform(0, 1, 4), generator.uniform(-2, 2, 4)
    standard = hidden_layer(inputs, errors)
    other = hidden_layer((inputs + offsets) * scales, errors * 10 ** generator.uniform(-8, 8))
    assert rms(other / rms(other) - standard / rms(standard)) < 0.2


@pytest.mark.parametrize("width", [4, 64, 128, 256, 2560, 50_000])
def test_the_state_is_adams_and_two_thin_matrices_for_each_side(width):
    shapes = (width, 256), (256,), (256, 1024), (1024,), (1024, 10), (10,)
    if width <= 128:
        shapes = (width, width), (width,), (width, width), (width,)
    (optimizer := PreconditionedSGD()).build(weights := variables(*shapes))
    state, count = (sum(np.prod(v.shape) for v in x) for x in (optimizer.variables, weights))
    sides = [side for shape in shapes[::2] for side in shape]
    assert state <= 2 * count + sum((2 * min(n + 1, 32) + 5) * (n + 1) + 50 for n in sides)
