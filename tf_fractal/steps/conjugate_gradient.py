"""The steps with which gradient descent reproduces conjugate gradient on one quadratic."""

import bisect
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tf_fractal import checks
from tf_fractal.checks import Floats
from tf_fractal.steps.lanczos import Ritz, ritz_steps

LENGTH_LIMIT = 512

_ASYMMETRY = 1e-5  # Room for a matrix that was computed in float32.
_SINGULAR = float(np.finfo(np.float64).eps)
# How far the steps may miss conjugate gradient: shares of the last and the first gradient.
_MISS_OF_LAST, _MISS_OF_FIRST = 1e-2, 1e-6


def conjugate_gradient_steps(hessian: Any, gradient: ArrayLike, cycle_length: int) -> Floats:
    """Returns steps that end at conjugate gradient's iterate number `cycle_length`.

    They are the reciprocals of the Ritz values of `hessian` from `gradient`. There are fewer
    than `cycle_length` of them if conjugate gradient finds the optimum sooner.

    Once a Ritz value has converged to an eigenvalue, the other steps magnify its rounding error
    in any order. So this tries the steps in float64, and warns if they miss.

    Args:
        hessian: A symmetric positive definite array, SciPy sparse matrix or `LinearOperator`.
        gradient: The gradient at the starting point.
        cycle_length: The number of steps, at most 512.

    >>> conjugate_gradient_steps([[1, 0], [0, 4]], [1, 1], 2).round(6).tolist()
    [0.25, 1.0]
    """
    length = checks.integer("cycle_length", cycle_length, 1, LENGTH_LIMIT)
    matrix, start = _checked_quadratic(hessian, gradient)
    stages = list(ritz_steps(lambda vector: matrix @ vector, start, length))
    nodes = stages[-1].values
    if nodes[0] <= _SINGULAR * abs(nodes[-1]):
        raise ValueError(
            "`hessian` must be positive definite, beyond rounding. "
            f"Received curvatures from {nodes[0]:.3g} to {nodes[-1]:.3g}"
        )
    if _misses(matrix, start, stages[-1]):
        safe = bisect.bisect(stages, False, key=lambda stage: _misses(matrix, start, stage))
        warnings.warn(
            f"With `cycle_length={length}`, rounding keeps these steps from reproducing conjugate "
            f"gradient on this quadratic, and they may diverge. `cycle_length={safe}` works in "
            "float64; for more, compute new steps from where those end.",
            RuntimeWarning,
            stacklevel=2,
        )
    return 1 / _leja_order(nodes)


def _checked_quadratic(hessian: Any, gradient: ArrayLike) -> tuple[Any, Floats]:
    """Returns something to multiply vectors by, and the gradient at unit scale."""
    is_operator = hasattr(hessian, "matvec") or hasattr(hessian, "tocsr")
    matrix = hessian if is_operator else _numbers("hessian", hessian)
    start = _numbers("gradient", gradient)
    if start.ndim != 1 or matrix.shape != (start.size, start.size):
        raise ValueError(
            "`hessian` must be n × n and `gradient` of length n. "
            f"Received shapes {matrix.shape} and {start.shape}"
        )
    if not (np.isfinite(start).all() and start.any()):
        raise ValueError(f"`gradient` must be finite and not zero. Received: gradient={start}")
    with np.errstate(all="ignore"):
        seen = _visible_entries(matrix)
        asymmetry = np.abs(seen - seen.T).max()
    if not asymmetry <= _ASYMMETRY * np.abs(seen).max():
        raise ValueError(
            f"`hessian` must be finite and symmetric. Received an asymmetry of {asymmetry:.3g}"
        )
    return matrix, start / np.abs(start).max()


def _visible_entries(matrix: Any) -> Any:
    """Returns a matrix's own entries. An operator shows only products, so it gives a few uᵀAv."""
    if isinstance(matrix, np.ndarray):
        return matrix
    if hasattr(matrix, "tocsr"):
        return matrix.tocsr()
    probes = np.random.default_rng(0).standard_normal((4, matrix.shape[0]))
    return probes @ np.column_stack([matrix @ probe for probe in probes])


def _numbers(name: str, values: Any) -> Floats:
    try:
        return np.asarray(values, np.float64)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"`{name}` must be an array of numbers. Received: {name}={values!r:.80}"
        ) from None


def _misses(matrix: Any, start: Floats, stage: Ritz) -> bool:
    """Conjugate gradient's last gradient is orthogonal to all the directions it explored."""
    move, gradient = np.zeros(len(start)), start
    with np.errstate(all="ignore"):
        for node in _leja_order(stage.values):
            move = move - gradient / node
            gradient = start + matrix @ move
        allowed = _MISS_OF_LAST * np.linalg.norm(gradient) + _MISS_OF_FIRST * np.linalg.norm(start)
        return not np.linalg.norm(stage.basis @ gradient) <= allowed < np.inf


def _leja_order(ascending: Floats) -> Floats:
    """Takes next the node where the error polynomial is largest so far.

    The fractal order is stable only for nodes spread as Chebyshev's are; Ritz values cluster.
    """
    remaining, log_error = ascending[::-1], np.zeros(len(ascending))
    ordered = []
    while remaining.size:
        index = int(np.argmax(log_error))
        ordered.append(remaining[index])
        remaining, log_error = np.delete(remaining, index), np.delete(log_error, index)
        with np.errstate(divide="ignore"):
            log_error += np.log(np.abs(ordered[-1] - remaining))
    return np.array(ordered)
