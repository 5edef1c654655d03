"""The bounds on fourth-kind, composed and anytime steps, against dense quadratics and PEPit."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PEPit import PEP
from PEPit.functions import SmoothConvexFunction

import tf_fractal
from tf_fractal import theory


def worst_convex_loss(steps, smoothness):
    """Solves the semidefinite program whose value is the worst case over all such losses."""
    problem = PEP()
    function = problem.declare_function(SmoothConvexFunction, L=smoothness)
    optimum = function.stationary_point()
    point = problem.set_initial_point()
    problem.set_initial_condition((point - optimum) ** 2 <= 1)
    for step in steps:
        point = point - float(step) * function.gradient(point)
    problem.set_performance_metric(function(point) - function(optimum))
    return problem.solve(solver="CLARABEL", verbose=0)


@given(st.integers(1, 130), st.floats(0.01, 100))
def test_fourth_kind_steps_attain_their_bound_and_never_move_away(length, smoothness):
    steps = tf_fractal.fourth_kind_steps(smoothness, length)
    curvatures = smoothness * np.sin(np.linspace(0, np.pi / 2, 20 * (2 * length + 1) + 1)) ** 2
    errors = np.cumprod(1 - np.outer(steps, curvatures), axis=0)
    worst = np.max(curvatures * errors[-1] ** 2 / 2)
    assert worst == pytest.approx(theory.fourth_kind_loss(smoothness, length), rel=1e-8)
    assert np.abs(errors).max() <= 1 + 1e-9
    assert steps.mean() * smoothness == pytest.approx(2 * (length + 1) / 3)


@pytest.mark.parametrize("length", [1, 2, 3, 5, 10])
def test_composed_steps_attain_their_bound_on_smooth_convex_losses(length):
    worst = worst_convex_loss(tf_fractal.composed_steps(2.0, length), 2.0)
    assert worst == pytest.approx(theory.composed_loss(2.0, length), rel=1e-3)


def test_composed_steps_have_the_published_worst_cases():
    found = [theory.composed_loss(1, length) for length in (1, 2, 3, 5, 10, 31)]
    published = [0.125, 0.065946, 0.042893, 0.024071, 0.010622253, 0.002632]
    assert found == pytest.approx(published, abs=1e-6)


@pytest.mark.parametrize("power", range(1, 14, 3))
def test_composed_steps_go_further_than_silver_ones(power):
    length = 2**power - 1
    steps = tf_fractal.composed_steps(1, length)
    assert len(steps) == length
    assert steps.sum() > tf_fractal.silver_steps(1, length).sum()


@pytest.mark.parametrize("length", [2, 4, 8, 12, 16])
def test_anytime_steps_attain_their_bound_at_the_end_of_a_block(length):
    worst = worst_convex_loss(tf_fractal.anytime_steps(2.0, length), 2.0)
    assert worst == pytest.approx(theory.anytime_loss(2.0, length), rel=1e-3)


def test_anytime_steps_accelerate_wherever_they_stop():
    steps = tf_fractal.anytime_steps(1, 2**15)
    np.testing.assert_array_equal(tf_fractal.anytime_steps(1, 1000), steps[:1000])
    curvatures = np.geomspace(1e-7, 1, 20_000)
    errors = np.ones_like(curvatures)
    quadratic = []
    for step in steps[:4096]:
        errors *= 1 - step * curvatures
        quadratic.append(np.max(curvatures * errors**2 / 2))
    huber = 1 / (2 + 4 * np.cumsum(steps))
    speed = np.arange(1, len(steps) + 1) ** 1.119
    assert np.max(quadratic * speed[:4096]) < 0.4
    assert np.max(huber * speed) < 0.2  # The best constant step, at 1 / (8T), would reach 0.43.


def test_the_anytime_bound_names_the_lengths_where_it_is_known():
    with pytest.raises(ValueError, match=r"as 8 or 12 does. Received: cycle_length=9"):
        theory.anytime_loss(1, 9)


@pytest.mark.parametrize("name", ["fourth_kind", "composed", "anytime"])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [((0, 8), "max_curvature"), ((1, 0), "cycle_length"), ((1, 2**21), "cycle_length")],
)
def test_a_bad_argument_is_named(name, arguments, message):
    for function in (getattr(tf_fractal, f"{name}_steps"), getattr(theory, f"{name}_loss")):
        with pytest.raises(ValueError, match=message):
            function(*arguments)
