"""The silver, spiky, triangular and conjugate-gradient steps."""

import re
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, cg

import tf_fractal
from tf_fractal import theory


def test_strongly_convex_silver_steps_contract_as_pepit_finds():
    steps = tf_fractal.strongly_convex_silver_steps(1, 32, 8)
    assert theory.worst_case_factor(steps, 1, 32) ** 2 == pytest.approx(0.22144968, abs=1e-8)


@given(st.integers(1, 10), st.floats(0.1, 10))
def test_convex_silver_steps_sum_to_a_power_of_the_silver_ratio(power, smoothness):
    total = tf_fractal.silver_steps(smoothness, 2**power - 1).sum() * smoothness
    assert total == pytest.approx((1 + 2**0.5) ** power - 1)


@given(st.floats(10, 1000), st.floats(0, 1))
def test_a_spiky_cycle_makes_the_worst_error_grow(large, share):
    slow = max(1, int(share * 0.1 * large))
    steps = tf_fractal.spiky_steps(1, large, slow + 1)
    assert theory.worst_case_factor(steps, 1 / large, 1) > 1.34


def test_triangular_steps_rank_as_fractal_ones_do():
    steps = tf_fractal.triangular_steps(1, 7, 7, reverse=True)
    assert sorted(steps) == [1, 2, 3, 4, 5, 6, 7]
    assert (steps.argsort() == tf_fractal.fractal_steps(0.1, 1, 7, True).argsort()).all()


def descend(matrix, target, steps):
    """Returns where gradient descent on ½xᵀ·matrix·x − targetᵀx ends, from zero."""
    x = np.zeros(len(target))
    for step in steps:
        x -= step * (matrix @ x - target)
    return x


@pytest.mark.filterwarnings("error")
@given(st.integers(0, 99), st.integers(1, 24))
def test_conjugate_gradient_steps_end_where_scipy_does(seed, length):
    generator = np.random.default_rng(seed)
    factor = generator.normal(size=(80, 80))
    matrix = factor @ factor.T / 80 + 0.01 * np.eye(80)
    target = generator.normal(size=80)
    x = descend(matrix, target, tf_fractal.conjugate_gradient_steps(matrix, -target, length))
    np.testing.assert_allclose(x, cg(matrix, target, rtol=0, maxiter=length)[0], atol=1e-7)


@pytest.mark.parametrize("outlier", [10, 100, 1e4])
def test_conjugate_gradient_steps_that_rounding_ruins_name_a_length_that_works(outlier):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(100, 100)))[0]
    matrix = rotation * [*np.linspace(0.01, 1, 99), outlier] @ rotation.T
    target = np.ones(100)
    with pytest.warns(RuntimeWarning, match="rounding") as caught:
        ruined = tf_fractal.conjugate_gradient_steps(matrix, -target, 30)
    assert np.linalg.norm(matrix @ descend(matrix, target, ruined) - target) > 1e3
    length = int(re.search(r"=(\d+)` works", str(caught[0].message))[1])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        x = descend(matrix, target, tf_fractal.conjugate_gradient_steps(matrix, -target, length))
    expected = cg(matrix, target, rtol=0, maxiter=length)[0]
    assert length >= 3
    assert np.linalg.norm(x - expected) < 0.01 * np.linalg.norm(expected)


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.coo_matrix, aslinearoperator])
@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
def test_conjugate_gradient_steps_take_what_scipy_takes_at_any_scale(form, scale):
    hessian = form(np.diag([1.0, 2.0, 4.0]) * scale)
    steps = tf_fractal.conjugate_gradient_steps(hessian, np.full(3, scale), 3)
    np.testing.assert_allclose(np.sort(steps) * scale, [0.25, 0.5, 1])


def test_a_hessian_computed_in_float32_counts_as_symmetric():
    hessian = np.array([[2, 1], [np.nextafter(np.float32(1), 2), 2]], "float32")
    steps = tf_fractal.conjugate_gradient_steps(hessian, [1, 0], 2)
    np.testing.assert_allclose(steps, [1 / 3, 1], rtol=1e-6)


@pytest.mark.parametrize("form", [np.asarray, sparse.dia_array])
@pytest.mark.parametrize("entry", [1e-3, np.nan])
def test_one_wrong_entry_of_a_large_hessian_is_refused(form, entry):
    hessian = np.eye(1000)
    hessian[0, 1] = entry
    with pytest.raises(ValueError, match="finite and symmetric"):
        tf_fractal.conjugate_gradient_steps(form(hessian), np.ones(1000), 2)


def test_a_hessian_that_is_not_symmetric_is_refused_as_an_operator():
    with pytest.raises(ValueError, match="symmetric"):
        tf_fractal.conjugate_gradient_steps(aslinearoperator(np.tri(2)), [1, 1], 2)


def test_a_hessian_of_another_type_is_named():
    with pytest.raises(TypeError, match="`hessian` must be an array"):
        tf_fractal.conjugate_gradient_steps({}, [1, 1], 2)


def test_conjugate_gradient_steps_stop_at_the_optimum():
    steps = tf_fractal.conjugate_gradient_steps(np.diag([1, 1, 5, 5]), np.ones(4), 4)
    np.testing.assert_allclose(sorted(steps), [0.2, 1])


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("strongly_convex_silver_steps", (1, 2, 6), "power of two"),
        ("spiky_steps", (2, 1, 4), "min_step"),
        ("conjugate_gradient_steps", ([[1, 2], [0, 1]], [1, 1], 2), "symmetric"),
        ("conjugate_gradient_steps", ([[1, 0], [0, -1]], [1, 1], 2), "positive definite"),
        ("conjugate_gradient_steps", ([[1, 0], [0, 0]], [1, 1], 2), "positive definite"),
        ("conjugate_gradient_steps", ([[1, 0], [0, np.inf]], [1, 1], 2), "finite"),
        ("conjugate_gradient_steps", ([[1, 0], [0]], [1, 1], 2), "`hessian` must be an array"),
        ("conjugate_gradient_steps", (np.eye(2), [0, 0], 2), "not zero"),
        ("conjugate_gradient_steps", (np.eye(2), [1, 1, 1], 2), "shapes"),
    ],
)
def test_a_bad_argument_is_named(name, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(tf_fractal, name)(*arguments)
