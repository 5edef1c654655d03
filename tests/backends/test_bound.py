"""The bound on every step, on whichever back end `KERAS_BACKEND` names."""

import keras
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tests.optimizer.arrays import random_variables, rms, traced_apply
from tf_fractal import PreconditionedSGD

# What `docs/rule.md` allows, in units of the rate: the trust ratio, the decay and the rescaling.
BOUND = 3 + 0.25 + 2.5


@pytest.fixture(scope="module")
def every_block():
    """A function that resets a kernel with a bias, a wide one without, a vector and a scalar."""
    weights = random_variables((5, 7), (7,), (140, 3), (4,), ())
    optimizer = PreconditionedSGD()
    optimizer.build(weights)
    first = optimizer.get_state()
    traced = traced_apply(optimizer)

    def apply(gradients):
        traced([keras.ops.convert_to_tensor(gradient, "float32") for gradient in gradients])

    def reset():
        optimizer.set_state(first)
        return weights, optimizer, apply

    return reset


@settings(max_examples=25)
@example(79, [24, -15, 28, -4], 1e-4, 0)
@given(
    st.integers(0, 99),
    st.lists(st.integers(-44, 37), min_size=1, max_size=4),
    st.sampled_from([0, 1e-4, 0.3, 1e3]),
    st.sampled_from([0, 1e-3, 1]),
)
def test_no_row_moves_by_more_than_a_share_of_its_size_or_the_first_size(
    every_block, seed, powers, size, noise
):
    """Gradients that keep their direction raise the gains as far as they go."""
    weights, optimizer, apply = every_block()
    generator = np.random.default_rng(seed)
    for weight in weights:
        weight.assign(generator.normal(0, size, weight.shape))
    rows = [np.atleast_2d(weight.numpy()) for weight in weights]
    first = [max(rms(x), 0.3 / np.sqrt(len(x))) for x in rows]
    units = [10 ** generator.uniform(-6 * (seed % 2), 0, (len(x), 1)) for x in rows]
    steady = [generator.uniform(-1, 1, x.shape) for x in rows]
    for power in np.repeat(powers, 40 // len(powers)):
        gradients = []
        for direction, unit, weight in zip(steady, units, weights, strict=True):
            noisy = direction + noise * generator.uniform(-1, 1, direction.shape)
            gradients.append((10.0**power * noisy * unit).reshape(weight.shape))
        apply(gradients)
        before = rows
        rows = [np.atleast_2d(weight.numpy()) for weight in weights]
        moves = [rms(new - old, 1) / 1.0001 for old, new in zip(before, rows, strict=True)]
        rate = optimizer.step_size
        for kernel in (0, 2):
            sizes = np.maximum(rms(before[kernel], 1), first[kernel])
            assert np.all(moves[kernel] <= BOUND * rate * sizes)
        assert moves[1] <= (0.5 + 2.5 * rate) * max(rms(before[1]), first[0], 1)
        assert max(moves[3], moves[4]) <= 2 * rate


def test_a_faint_input_reaches_the_bound(every_block):
    weights, optimizer, apply = every_block()
    generator = np.random.default_rng(0)
    for weight in weights:
        weight.assign(np.zeros(weight.shape))
    gradients = [generator.normal(size=weight.shape) for weight in weights]
    gradients[0][1:] *= 1e-4
    apply(gradients)
    rate = optimizer.step_size * 0.07 * np.exp(0.25)
    assert rms(weights[0].numpy()[1:], 1) == pytest.approx([3 * rate * 0.3 / np.sqrt(5)] * 4, 1e-4)
