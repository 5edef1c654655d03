"""The steps with which gradient descent reproduces conjugate gradient on one quadratic."""

import bisect
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tf_fractal import checks
from tf_fractal.checks import Floats
from tf_fractal.steps.lanczos import Ritz, lanczos_iterations

_MAX_LENGTH = 512

_SYMMETRY_TOLERANCE = 1e-5  # This leaves room for a matrix that was computed in float32.
_SYMMETRY_PROBES = 4
_SINGULAR_RATIO = float(np.finfo(np.float64).eps)  # of the smallest curvature to the largest
# How far the steps may miss conjugate gradient, as shares of the last and of the first gradient.
_LAST_GRADIENT_TOLERANCE = 1e-2
_FIRST_GRADIENT_TOLERANCE = 1e-6


def conjugate_gradient_steps(hessian: Any, gradient: ArrayLike, cycle_length: int) -> Floats:
    """Returns steps that take gradient descent where conjugate gradient goes on a quadratic.

    The steps are the reciprocals of the Ritz values after T Lanczos iterations on `hessian` from
    `gradient` (Agarwal, Goel and Zhang, arXiv:2103.01338). They fit only this quadratic and this
    starting point.

    They are also fragile. Once a Ritz value has converged to an eigenvalue, the other steps
    magnify its rounding error in any order. So this function tries the steps in float64, and if
    they miss, it gives a `RuntimeWarning` that names a length that works.

    Args:
        hessian: A symmetric positive definite array, SciPy sparse matrix or `LinearOperator`.
        gradient: The gradient at the starting point, as a vector.
        cycle_length: T, the number of iterations to reproduce, from 1 to 512.

    Returns:
        T steps as a float64 array, or fewer if conjugate gradient finds the optimum sooner.

    Raises:
        ValueError: If `hessian` is not symmetric positive definite, `gradient` is zero, either is
            not finite, or their shapes do not match.

    Examples:
        >>> import tf_fractal
        >>> hessian = [[1, 0], [0, 4]]
        >>> tf_fractal.conjugate_gradient_steps(hessian, [1, 1], 2).round(6).tolist()
        [0.25, 1.0]
    """
    length = checks.integer("cycle_length", cycle_length, 1, _MAX_LENGTH)
    matrix, first_gradient = _checked_quadratic(hessian, gradient)
    iterations = list(lanczos_iterations(lambda vector: matrix @ vector, first_gradient, length))
    nodes = iterations[-1].values
    if nodes[0] <= _SINGULAR_RATIO * abs(nodes[-1]):
        raise ValueError(
            "`hessian` must be positive definite, beyond rounding. "
            f"Received curvatures from {nodes[0]:.3g} to {nodes[-1]:.3g}"
        )

    def misses(ritz: Ritz) -> bool:
        return _misses_conjugate_gradient(matrix, first_gradient, ritz)

    if misses(iterations[-1]):
        safe_length = bisect.bisect(iterations, False, key=misses)
        warnings.warn(
            f"With `cycle_length={length}`, rounding keeps these steps from reproducing conjugate "
            f"gradient on this quadratic, and they may diverge. `cycle_length={safe_length}` works "
            "in float64; for more, compute new steps from where those end.",
            RuntimeWarning,
            stacklevel=2,
        )
    return 1 / _leja_order(nodes)


def _checked_quadratic(hessian: Any, gradient: ArrayLike) -> tuple[Any, Floats]:
    """Returns the Hessian in a form that supports `@`, and the gradient at unit scale."""
    is_from_scipy = hasattr(hessian, "matvec") or hasattr(hessian, "tocsr")
    if is_from_scipy:
        matrix = hessian
    else:
        matrix = _as_floats("hessian", hessian)
    vector = _as_floats("gradient", gradient)
    if vector.ndim != 1 or matrix.shape != (vector.size, vector.size):
        raise ValueError(
            "`hessian` must be n × n and `gradient` of length n. "
            f"Received shapes {matrix.shape} and {vector.shape}"
        )
    if not (np.isfinite(vector).all() and vector.any()):
        raise ValueError(f"`gradient` must be finite and not zero. Received: gradient={vector}")
    _check_symmetry(matrix)
    return matrix, vector / np.abs(vector).max()


def _as_floats(name: str, values: Any) -> Floats:
    """Converts an argument to a float64 array, or raises an error that names it."""
    try:
        return np.asarray(values, np.float64)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"`{name}` must be an array of numbers. Received: {name}={values!r:.80}"
        ) from None


def _check_symmetry(matrix: Any) -> None:
    """Raises a `ValueError` unless the matrix is finite and symmetric."""
    with np.errstate(all="ignore"):
        entries = _visible_entries(matrix)
        asymmetry = np.abs(entries - entries.T).max()
    # An entry that is not finite makes the asymmetry NaN, which fails this comparison.
    is_symmetric = asymmetry <= _SYMMETRY_TOLERANCE * np.abs(entries).max()
    if not is_symmetric:
        raise ValueError(
            f"`hessian` must be finite and symmetric. Received an asymmetry of {asymmetry:.3g}"
        )


def _visible_entries(matrix: Any) -> Any:
    """Returns a matrix's entries, or for an operator A, the products uᵀAv of a few vectors."""
    if isinstance(matrix, np.ndarray):
        return matrix
    if hasattr(matrix, "tocsr"):
        return matrix.tocsr()
    probes = np.random.default_rng(0).standard_normal((_SYMMETRY_PROBES, matrix.shape[0]))
    products = np.column_stack([matrix @ probe for probe in probes])
    return probes @ products


def _misses_conjugate_gradient(matrix: Any, first_gradient: Floats, ritz: Ritz) -> bool:
    """Runs gradient descent on the steps of `ritz`, and returns whether it ends in the wrong place.

    Conjugate gradient's last gradient is orthogonal to all the directions that it has explored, so
    the part of the gradient that lies along those measures the miss.
    """
    displacement = np.zeros(len(first_gradient))
    gradient = first_gradient
    with np.errstate(all="ignore"):
        for node in _leja_order(ritz.values):
            displacement = displacement - gradient / node
            gradient = first_gradient + matrix @ displacement
        miss = np.linalg.norm(ritz.basis @ gradient)
        tolerance = _LAST_GRADIENT_TOLERANCE * np.linalg.norm(gradient)
        tolerance += _FIRST_GRADIENT_TOLERANCE * np.linalg.norm(first_gradient)
        return not miss <= tolerance < np.inf


def _leja_order(ascending_nodes: Floats) -> Floats:
    """Orders the nodes so that each is where the error polynomial of the earlier ones is largest.

    The fractal order is stable only for nodes spread as Chebyshev's are, and Ritz values cluster.
    """
    remaining = ascending_nodes[::-1]
    log_errors = np.zeros(len(remaining))
    ordered = []
    while remaining.size:
        index = int(np.argmax(log_errors))
        node = remaining[index]
        ordered.append(node)
        remaining = np.delete(remaining, index)
        log_errors = np.delete(log_errors, index)
        with np.errstate(divide="ignore"):
            log_errors += np.log(np.abs(node - remaining))
    return np.array(ordered)
