"""The Chebyshev steps and their fractal order."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tf_fractal
from tf_fractal import fractal_order, fractal_steps


@pytest.mark.parametrize(
    "order",
    [
        [1],
        [1, 6, 3, 4, 2, 5],
        [1, 7, 3, 5, 2, 6, 4],
        [1, 16, 8, 9, 4, 13, 5, 12, 2, 15, 7, 10, 3, 14, 6, 11],
    ],
)
def test_the_order_matches_known_ones(order):
    assert (fractal_order(len(order)) + 1).tolist() == order


def test_the_default_cycle_has_the_reference_steps():
    expected = [16.91274948, 1.00921106, 2.31303668, 1.61899298]
    expected += [7.68923589, 1.08701788, 3.82988949, 1.26759443]
    np.testing.assert_allclose(fractal_steps(0.05, 1, 8), expected, atol=1e-8)
    np.testing.assert_allclose(fractal_steps(0.05, 1, 8, reverse=True), expected[::-1], atol=1e-8)


@given(st.integers(1, 300), st.floats(1e-4, 0.99), st.integers(0, 99))
def test_every_order_holds_the_reciprocals_of_numpys_chebyshev_points(length, low, seed):
    nodes = (1 + low) / 2 + (1 - low) / 2 * np.polynomial.chebyshev.chebpts1(length)
    np.testing.assert_allclose(tf_fractal.descending_steps(low, 1, length), 1 / nodes, rtol=1e-10)
    ascending = tf_fractal.ascending_steps(low, 1, length)
    for steps in (fractal_steps(low, 1, length), tf_fractal.random_steps(low, 1, length, seed)):
        np.testing.assert_array_equal(np.sort(steps), ascending)


@pytest.mark.parametrize("level", range(7))
def test_largest_steps_are_evenly_spaced(level):
    places = np.argsort(-fractal_steps(0.01, 1, 64))[: 64 >> level]
    assert sorted(places) == list(range(0, 64, 2**level))


@given(st.integers(1, 8))
def test_each_pair_of_steps_is_one_step_of_the_half_length_cycle(power):
    """Self-similarity: paired nodes are ±x, and 2x² − 1 is a node of the shorter cycle."""
    nodes = 2 / fractal_steps(1, 2, 2**power) - 3
    halved = 2 / fractal_steps(1, 2, 2 ** (power - 1)) - 3
    np.testing.assert_allclose(nodes[::2], -nodes[1::2], atol=1e-12)
    np.testing.assert_allclose(1 - 2 * nodes[::2] ** 2, halved, atol=1e-12)


def test_random_order_follows_its_seed():
    steps = tf_fractal.random_steps(0.1, 1, 32, seed=1)
    assert (steps == tf_fractal.random_steps(0.1, 1, 32, seed=1)).all()
    assert (steps != tf_fractal.random_steps(0.1, 1, 32, seed=2)).any()


def test_equal_bounds_give_a_constant_step():
    assert fractal_steps(2, 2, 3).tolist() == [0.5] * 3


def test_the_longest_order_is_a_permutation():
    assert (np.sort(fractal_order(2**20)) == np.arange(2**20)).all()
