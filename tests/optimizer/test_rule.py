"""What the rule estimates, checked against the data that made the gradients."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.optimizer.arrays import apply, random_variables, rms
from tf_fractal import PreconditionedSGD


def test_pretrained_kernels_take_a_twentieth_of_the_step_and_a_new_head_all_of_it():
    generator = np.random.default_rng(0)
    shapes = (576, 256), (576, 64), (256, 10)
    random = [generator.normal(0, 0.05, shape) for shape in shapes]
    # Training makes a kernel's singular values uneven. The head stays random.
    pretrained = [x * np.geomspace(1, 30, x.shape[1]) for x in random[:2]] + random[2:]
    gradients = [generator.normal(size=shape) for shape in shapes]
    weights = random_variables(*shapes)
    optimizer = PreconditionedSGD()
    optimizer.build(weights)
    first_state = optimizer.get_state()

    def relative_steps(values):
        optimizer.set_state(first_state)
        for weight, value in zip(weights, values, strict=True):
            weight.assign(value)
        apply(optimizer, gradients, weights)
        return [rms(w.numpy() - x) / rms(x) for w, x in zip(weights, values, strict=True)]

    ratios = np.divide(relative_steps(pretrained), relative_steps(random))
    assert ratios == pytest.approx([0.05, 0.05, 1], rel=0.05)


def test_the_row_of_an_input_that_is_always_zero_moves_only_by_rounding():
    generator = np.random.default_rng(0)
    kernel, bias = random_variables((20, 3), (3,))
    kernel.assign(np.zeros(kernel.shape))
    optimizer = PreconditionedSGD()
    is_used = np.arange(20) % 4 != 1
    for _ in range(4):
        x = generator.random((8, 20)) * is_used
        error = generator.normal(size=(8, 3))
        apply(optimizer, [x.T @ error + 1e-3 * kernel.numpy(), error.sum(0)], [kernel, bias])
    sizes = rms(kernel.numpy(), 1)
    assert sizes[~is_used].max() < 1e-3 * sizes[is_used].min()


@pytest.fixture(scope="module")
def last_move():
    """A function from batches of a layer's inputs and errors to its outputs' move at the last."""
    kernel, bias = random_variables((4, 16), (16,))
    optimizer = PreconditionedSGD()
    optimizer.build([kernel, bias])
    first_state = optimizer.get_state()

    @tf.function(autograph=False)
    def step_from_zero(kernel_gradient, bias_gradient):
        kernel.assign(keras.ops.zeros(kernel.shape))
        bias.assign(keras.ops.zeros(bias.shape))
        optimizer.apply([kernel_gradient, bias_gradient])

    def run(inputs, errors):
        optimizer.set_state(first_state)
        for x, error in zip(inputs, errors, strict=True):
            step_from_zero(np.float32(x.T @ error), np.float32(error.sum(0)))
        return inputs[0] @ kernel.numpy() + bias.numpy()

    return run


@pytest.mark.slow
@settings(max_examples=25)
@given(st.integers(0, 99))
def test_the_direction_in_which_the_outputs_move_does_not_depend_on_units(last_move, seed):
    """For units that differ by more, the bound on each row would change the direction."""
    generator = np.random.default_rng(seed)
    inputs = generator.normal(size=(60, 32, 4))
    errors = generator.normal(size=(60, 32, 16))
    scales = 10 ** generator.uniform(0, 1, 4)
    offsets = generator.uniform(-2, 2, 4)
    standard = last_move(inputs, errors)
    other = last_move((inputs + offsets) * scales, errors * 10 ** generator.uniform(-8, 8))
    assert rms(other / rms(other) - standard / rms(standard)) < 0.2


def count_entries(variables):
    return sum(np.prod(variable.shape) for variable in variables)


@pytest.mark.parametrize("width", [4, 64, 128, 256, 2560, 50_000])
def test_the_state_is_adams_and_two_thin_matrices_for_each_side(width):
    if width <= 128:
        shapes = (width, width), (width,), (width, width), (width,)
    else:
        shapes = (width, 256), (256,), (256, 1024), (1024,), (1024, 10), (10,)
    weights = random_variables(*shapes)
    optimizer = PreconditionedSGD()
    optimizer.build(weights)
    sides = [side + 1 for shape in shapes[::2] for side in shape]
    statistics = sum((2 * min(side, 32) + 5) * side + 50 for side in sides)
    assert count_entries(optimizer.variables) <= 2 * count_entries(weights) + statistics
