"""Each of the paper's bounds, against the computed worst case."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tf_fractal import fractal_steps, random_steps, theory
from tf_fractal.theory import worst_case, worst_case_factor

SLACK = 1 + 1e-7


@st.composite
def curvature_bounds(draw):
    """Draws m and M, whose ratio is up to 10**5."""
    decades = draw(st.floats(0.05, 5))
    high = draw(st.floats(0.01, 100))
    return high / 10**decades, high


powers = st.integers(0, 7).map(lambda power: 2**power)
lengths = st.integers(1, 140)


@given(curvature_bounds(), lengths)
def test_a_cycle_contracts_alike_in_any_order(bounds, length):
    steps = random_steps(*bounds, length)
    expected = theory.contraction(*bounds, length)
    assert worst_case_factor(steps, *bounds) == pytest.approx(expected, rel=1e-6, abs=0)
    assert theory.mean_step(*bounds, length) == pytest.approx(steps.mean())


@given(curvature_bounds(), powers, st.booleans(), st.data())
def test_no_part_of_a_cycle_exceeds_its_bound(bounds, length, reverse, data):
    steps = fractal_steps(*bounds, length, reverse)
    first = data.draw(st.integers(1, length))
    last = data.draw(st.integers(first, length))
    for part, bound in [
        (steps[:last], theory.prefix_bound(*bounds, length, last, reverse)),
        (steps[first - 1 :], theory.suffix_bound(*bounds, length, first, reverse)),
        (steps[first - 1 : last], theory.infix_bound(*bounds, length, first, last, reverse)),
    ]:
        assert worst_case_factor(part, *bounds) <= bound * SLACK


def test_bounds_have_their_stated_values():
    def settle(n):
        return 2 / (1 + math.cosh(n * math.acosh(21 / 19)))

    assert theory.suffix_bound(0.05, 1, 16, 11) == pytest.approx(settle(2) * settle(4))
    assert theory.prefix_bound(0.05, 1, 16, 6) == pytest.approx(19 / 4 * settle(4))
    assert theory.infix_bound(0.05, 1, 16, 5, 10) == pytest.approx(settle(4) * 19 / 4)
    assert theory.noise_gain_bound(1, 3, 8) == pytest.approx(36 * math.exp(0.5) * (1 + math.log(2)))


@given(curvature_bounds(), powers, st.data())
def test_the_noise_gain_stays_within_its_bound(bounds, length, data):
    steps = fractal_steps(*bounds, length)[: data.draw(st.integers(1, length))]
    assert worst_case(steps, *bounds).noise_gain <= theory.noise_gain_bound(*bounds, length)


@given(curvature_bounds(), powers)
def test_no_iterate_of_a_reversed_cycle_moves_away(bounds, length):
    assert worst_case(fractal_steps(*bounds, length, reverse=True), *bounds).excursion <= 1


@given(curvature_bounds(), powers, st.floats(0.01, 2), st.data())
def test_slow_steps_cost_no_stability(bounds, length, size, data):
    steps = fractal_steps(*bounds, length)
    places = data.draw(st.lists(st.integers(0, length), min_size=1, max_size=8))
    plain = worst_case(steps, *bounds)
    slowed = worst_case(np.insert(steps, places, size / bounds[1]), *bounds)
    assert slowed.factor <= plain.factor * SLACK
    assert slowed.excursion <= max(1, plain.excursion) * SLACK


@given(curvature_bounds(), lengths, st.floats(1e-6, 1))
def test_an_overestimate_of_m_still_converges(bounds, length, share):
    low, high = bounds
    true = low * share
    factor = worst_case_factor(fractal_steps(low, high, length), true, high)
    assert factor <= theory.overestimate_bound(low, high, length, true) * SLACK
    gap = true + math.sqrt(high * low) - math.sqrt((high - true) * (low - true))
    rate = 2 * gap / (high**0.5 + low**0.5) ** 2
    assert theory.overestimate_rate(low, high, true) == pytest.approx(rate, rel=1e-6)


@given(curvature_bounds(), st.floats(1e-30, 0.99))
def test_cycle_length_for_an_error_is_the_shortest(bounds, error):
    length = theory.cycle_length_for(*bounds, error)
    assert theory.contraction(*bounds, length) <= error
    assert length == 1 or theory.contraction(*bounds, length - 1) > error


@pytest.mark.parametrize(("spread", "allowance"), [(20, 1), (1000, 1), (1e5, 2.9)])
@pytest.mark.slow
def test_other_lengths_are_stable_numerically(spread, allowance):
    """A check, not a proof: suffixes never grow the error, and infixes stay near κ − 1."""
    for length in [*range(1, 140), 255, 333, 1000]:
        steps = fractal_steps(1 / spread, 1, length)
        assert worst_case(steps[::-1], 1 / spread, 1).excursion <= 1
        grid = 1 / spread + (1 - 1 / spread) * np.sin(np.linspace(0, np.pi / 2, 8 * length)) ** 2
        logs = np.log(np.abs(1 - np.outer([0, *steps], grid)) + 1e-300).cumsum(0)
        infix = (logs - np.minimum.accumulate(logs)).max()
        assert math.exp(infix) <= allowance * (spread - 1)


@pytest.mark.parametrize("low", [1e-14, 0.05, 1.0])
def test_nothing_overflows_at_the_cycle_limit(low):
    limit = (low, 1.0, 2**20)
    values = [
        theory.contraction(*limit),
        theory.mean_step(*limit),
        theory.infix_bound(*limit, 12345, 2**19 + 77),
        theory.prefix_bound(*limit, 2**20 - 1),
        theory.suffix_bound(*limit, 2),
        theory.noise_gain_bound(*limit),
        theory.overestimate_bound(*limit, low / 2),
    ]
    assert all(0 <= value < math.inf for value in values)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("prefix_bound", (6, 1), "power of two"),
        ("noise_gain_bound", (6,), "power of two"),
        ("suffix_bound", (8, 9), "first"),
        ("infix_bound", (8, 5, 4), "last"),
        ("overestimate_rate", (0.5,), "true_min_curvature"),
        ("cycle_length_for", (1.0,), "below 1"),
    ],
)
def test_a_bound_outside_its_conditions_is_an_error(name, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(theory, name)(0.1, 1.0, *arguments)
