"""The bound on every step, on whichever back end `KERAS_BACKEND` names."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tests.optimizer.test_rule import apply, rms, variables
from tf_fractal import PreconditionedSGD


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
