"""The computed worst cases of any steps, against the roots of their polynomial."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import Polynomial

import tf_fractal
from tf_fractal import theory
from tf_fractal.theory import computed


def norm_from_roots(steps, low, high):
    """Returns the polynomial's largest value at the ends and at its derivative's roots."""
    roots = Polynomial.fromroots(1 / np.array(steps)).deriv().roots().real
    points = np.clip([low, high, *roots], low, high)
    return np.abs(np.prod(1 - np.outer(points, steps), axis=1)).max()


@given(st.lists(st.floats(0.3, 20), min_size=1, max_size=7), st.floats(0.01, 0.9))
def test_the_worst_cases_match_the_critical_points_of_the_polynomial(steps, low):
    result = theory.worst_case(steps, low, 1)
    count = len(steps)
    prefixes = [norm_from_roots(steps[: t + 1], low, 1) for t in range(count)]
    suffixes = [norm_from_roots(steps[s:], low, 1) for s in range(count)]
    assert result.factor == pytest.approx(prefixes[-1], rel=1e-7)
    assert theory.worst_case_factor(steps, low, 1) == result.factor
    assert result.excursion == pytest.approx(max(prefixes), rel=1e-7)
    assert result.noise_gain == pytest.approx(sum(suffixes), rel=1e-7)


def test_a_blow_up_past_float64_keeps_its_logarithm():
    steps = tf_fractal.descending_steps(1e-6, 1, 2000)
    result = theory.worst_case(steps, 1e-6, 1)
    assert result.excursion == math.inf
    assert result.log_excursion == pytest.approx(np.log(np.abs(1 - steps)).cumsum().max())
    assert result.factor == pytest.approx(theory.contraction(1e-6, 1, 2000), rel=1e-6)


def test_a_plateau_is_climbed_once():
    """Steps too small to change a float make every point of the grid equally high."""
    assert computed._candidate_peaks(np.array([0.0, 0, 0, -1, 0, 0]), 0.0).tolist() == [0, 4]
    result = theory.worst_case(np.full(1000, 1e-19), 1e-4, 1)
    assert (result.factor, result.noise_gain) == pytest.approx((1, 1000))


def test_the_two_bounds_may_be_equal():
    assert theory.worst_case_factor([0.5], 2, 2) == 0
    assert theory.worst_case([0.25, 0.25], 2, 2).noise_gain == pytest.approx(0.75)


@pytest.mark.parametrize("steps", [[], [1, -1], [math.nan], [1e308], np.ones(2**13 + 1)])
def test_bad_steps_are_named(steps):
    with pytest.raises(ValueError, match="steps"):
        theory.worst_case(steps, 0.1, 10)
