"""Lanczos iterations, which find eigenvalues of a symmetric operator from its products alone.

Each product adds one vector to an orthonormal basis. Projected on that basis, the operator is a
small tridiagonal matrix. Its eigenvalues, the Ritz values, approach the operator's extreme ones.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tf_fractal.checks import Floats

Vector = NDArray[np.floating]
Operator = Callable[[NDArray[Any]], Vector]

# A new direction is only rounding error if it is below this many epsilons of its product.
_ROUNDING_EPSILONS = 10
# A largest eigenvalue near zero is resolved against this share of the most negative one.
_SPECTRUM_SHARE = 1e-3


class Ritz(NamedTuple):
    """Holds the estimates of an operator's eigenvalues after one Lanczos iteration.

    Attributes:
        values: The Ritz values, in ascending order.
        residual: ‖Av − λv‖ for the largest value λ and its vector v. Some eigenvalue of the
            operator A is at most this far from λ.
        coefficients: The coordinates of v in `basis`.
        basis: The orthonormal vectors explored so far, one in each row.
    """

    values: Floats
    residual: float
    coefficients: Floats
    basis: Vector


class Eigenpair(NamedTuple):
    """Holds an estimate of an eigenvalue and its eigenvector.

    Attributes:
        value: The eigenvalue.
        vector: The eigenvector, of unit length.
        residual: A bound on the distance from `value` to a true eigenvalue.
        converged: Whether the residual met the tolerance.
        products: How many times the operator was applied.
    """

    value: float
    vector: Vector
    residual: float
    converged: bool
    products: int


def lanczos_iterations(operator: Operator, start: Vector, max_products: int) -> Iterator[Ritz]:
    """Yields the Ritz values after each product, until the basis stops growing.

    Args:
        operator: Multiplies a vector by a symmetric matrix.
        start: The first direction. The basis is kept in its dtype.
        max_products: The most products to compute.

    Raises:
        FloatingPointError: If a product is not finite.
    """
    max_products = min(max_products, start.size)
    rounding_error = _ROUNDING_EPSILONS * np.finfo(start.dtype).eps
    all_vectors = np.empty((max_products, start.size), start.dtype)
    tridiagonal = np.zeros((max_products, max_products))  # `eigh` reads only the lower half.
    vector = start / np.linalg.norm(start)
    for index in range(max_products):
        size = index + 1
        all_vectors[index] = vector
        basis = all_vectors[:size]

        product, scale = _at_unit_scale(np.asarray(operator(vector), start.dtype))
        tridiagonal[index, index] = scale * float(vector @ product)
        direction = _orthogonal_part(product, basis)
        direction_norm = float(np.linalg.norm(direction))
        is_exhausted = direction_norm <= rounding_error * float(np.linalg.norm(product))

        values, eigenvectors = np.linalg.eigh(tridiagonal[:size, :size])
        coefficients = eigenvectors[:, -1]
        residual = 0.0
        if not is_exhausted:
            residual = scale * direction_norm * abs(coefficients[-1])
        yield Ritz(values, residual, coefficients, basis)

        if is_exhausted or size == max_products:
            return
        tridiagonal[size, index] = scale * direction_norm
        vector = direction / direction_norm


def largest_eigenpair(
    operator: Operator,
    start: Vector,
    *,
    tolerance: float,
    max_products: int,
    min_products: int = 1,
    basis_size: int = 20,
) -> Eigenpair:
    """Returns the largest signed eigenvalue of a symmetric operator, with its eigenvector.

    Args:
        operator: Multiplies a vector by a symmetric matrix.
        start: A guess at the eigenvector.
        tolerance: The search stops once the residual is this share of the eigenvalue.
        max_products: The search also stops after this many products.
        min_products: It goes on for at least this many, unless its basis ends sooner.
        basis_size: The most vectors to hold. It then restarts from its best estimate.
    """
    products = 0
    vector = start
    while True:
        products_to_restart = min(basis_size, max_products - products)
        for ritz in lanczos_iterations(operator, vector, products_to_restart):
            products += 1
            scale = max(abs(ritz.values[-1]), _SPECTRUM_SHARE * abs(ritz.values[0]))
            converged = bool(ritz.residual <= tolerance * scale)
            if converged and products >= min_products:
                break
        vector = ritz.coefficients.astype(vector.dtype) @ ritz.basis
        if converged or products >= max_products:
            value = float(ritz.values[-1])
            return Eigenpair(value, vector, float(ritz.residual), converged, products)


def _at_unit_scale(product: Vector) -> tuple[Vector, float]:
    """Returns a vector divided by its largest magnitude, and that divisor.

    At that scale its squares neither overflow nor vanish in float32.
    """
    if not np.isfinite(product).all():
        raise FloatingPointError("The operator returned a value that is not finite.")
    scale = float(np.abs(product).max())
    if scale == 0:
        scale = 1.0
    return product / scale, scale


def _orthogonal_part(vector: Vector, basis: Vector) -> Vector:
    """Returns the part of a vector that is orthogonal to every row of `basis`."""
    for _ in range(2):  # A second pass restores the orthogonality that rounding lost.
        vector = vector - (basis @ vector) @ basis
    return vector
