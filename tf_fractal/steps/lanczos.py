"""Eigenvalues of a symmetric operator that is given by its products, by Lanczos iterations."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tf_fractal.checks import Floats

Vector = NDArray[np.floating]
Operator = Callable[[NDArray[Any]], Vector]


class Ritz(NamedTuple):
    """The operator as seen from the subspace explored so far."""

    values: Floats  # ascending
    residual: float  # ‖Av − λv‖ for the last value: some eigenvalue is at most this far away
    coefficients: Floats  # of that v in `basis`
    basis: Vector


def ritz_steps(operator: Operator, start: Vector, max_steps: int) -> Iterator[Ritz]:
    """Yields the Ritz values after each product, until the subspace stops growing."""
    max_steps = min(max_steps, start.size)
    basis = np.empty((max_steps, start.size), start.dtype)
    projected = np.zeros((max_steps, max_steps))
    vector = start / np.linalg.norm(start)
    for index in range(max_steps):
        basis[index] = vector
        known = basis[: index + 1]
        image = np.asarray(operator(vector), start.dtype)
        if not np.isfinite(image).all():
            raise FloatingPointError("The operator returned a value that is not finite.")
        # Work at unit scale, so that squares neither overflow nor vanish in float32.
        scale = float(np.abs(image).max()) or 1.0
        image = image / scale
        size = float(np.linalg.norm(image))
        projected[index, index] = scale * float(vector @ image)
        for _ in range(2):  # A second pass restores the orthogonality that rounding lost.
            image = image - (known @ image) @ known
        length = float(np.linalg.norm(image))
        exhausted = length <= 10 * np.finfo(start.dtype).eps * size
        values, vectors = np.linalg.eigh(projected[: index + 1, : index + 1])
        residual = 0.0 if exhausted else scale * length * abs(vectors[-1, -1])
        yield Ritz(values, residual, vectors[:, -1], known)
        if exhausted or index + 1 == max_steps:
            return
        projected[index + 1, index] = scale * length
        vector = image / length


class Eigenpair(NamedTuple):
    value: float
    vector: Vector
    residual: float
    converged: bool
    products: int


def largest_eigenpair(
    operator: Operator,
    start: Vector,
    *,
    tolerance: float,
    max_products: int,
    min_products: int = 1,
    basis_size: int = 20,
) -> Eigenpair:
    """Finds the largest signed eigenvalue, restarting so as to keep `basis_size` vectors."""
    products = 0
    while True:
        for ritz in ritz_steps(operator, start, min(basis_size, max_products - products)):
            products += 1
            # A top eigenvalue of zero can only be resolved against the rest of the spectrum.
            scale = max(abs(ritz.values[-1]), 1e-3 * abs(ritz.values[0]))
            converged = ritz.residual <= tolerance * scale
            if converged and products >= min_products:
                break
        start = ritz.coefficients.astype(start.dtype) @ ritz.basis
        if converged or products >= max_products:
            value, residual = float(ritz.values[-1]), float(ritz.residual)
            return Eigenpair(value, start, residual, bool(converged), products)
