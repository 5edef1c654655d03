"""The steps with which gradient descent reproduces conjugate gradient on one quadratic."""

from collections import deque

import numpy as np
from numpy.typing import ArrayLike

from tf_fractal import checks
from tf_fractal.checks import Floats
from tf_fractal.lanczos import ritz_steps

LENGTH_LIMIT = 512


def conjugate_gradient_steps(hessian: ArrayLike, gradient: ArrayLike, cycle_length: int) -> Floats:
    """Returns steps that end at conjugate gradient's iterate number `cycle_length`.

    They are the reciprocals of the Ritz values of `hessian`, a symmetric positive definite
    matrix, from `gradient`, the gradient at the starting point. There are fewer than
    `cycle_length` of them if conjugate gradient finds the optimum sooner.

    >>> conjugate_gradient_steps([[1, 0], [0, 4]], [1, 1], 2).round(6).tolist()
    [0.25, 1.0]
    """
    length = checks.integer("cycle_length", cycle_length, 1, LENGTH_LIMIT)
    matrix, start = np.asarray(hessian, np.float64), np.asarray(gradient, np.float64)
    if start.ndim != 1 or matrix.shape != (start.size, start.size):
        raise ValueError(
            "`hessian` must be n × n and `gradient` of length n. "
            f"Received shapes {matrix.shape} and {start.shape}"
        )
    if not (np.isfinite(start).all() and start.any()):
        raise ValueError(f"`gradient` must be finite and not zero. Received: gradient={start}")
    asymmetry = np.abs(matrix - matrix.T).max()
    if not asymmetry <= 1e-10 * np.abs(matrix).max():
        raise ValueError(
            f"`hessian` must be finite and symmetric. Received an asymmetry of {asymmetry:.3g}"
        )
    nodes = deque(ritz_steps(lambda vector: matrix @ vector, start, length), maxlen=1)[0].values
    if nodes[0] <= 0:
        raise ValueError(
            f"`hessian` must be positive definite. Received a curvature of {nodes[0]:.3g}"
        )
    return 1 / _leja_order(nodes)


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
