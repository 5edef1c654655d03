"""The Lanczos eigensolver, against a dense one."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tf_fractal.steps.lanczos import largest_eigenpair


@given(
    st.integers(0, 999), st.integers(1, 60), st.sampled_from([1e-25, 1.0, 1e25]), st.integers(4, 30)
)
def test_the_eigenvalue_matches_a_dense_solver_at_any_scale(seed, size, scale, basis_size):
    generator = np.random.default_rng(seed)
    matrix = generator.normal(size=(size, size))
    matrix = scale * (matrix + matrix.T)
    start = generator.normal(size=size).astype("float32")
    pair = largest_eigenpair(
        lambda v: matrix @ v, start, tolerance=1e-4, max_products=3000, basis_size=basis_size
    )
    assert pair.converged
    assert pair.value / scale == pytest.approx(np.linalg.eigvalsh(matrix)[-1] / scale, rel=1e-3)
