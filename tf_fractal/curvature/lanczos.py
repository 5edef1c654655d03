"""The largest eigenvalue of a symmetric operator, by restarted Lanczos iterations."""

from typing import NamedTuple

from tf_fractal.steps.ritz import Operator, Ritz, Vector, ritz_steps

__all__ = ["Eigenpair", "Operator", "Ritz", "Vector", "largest_eigenpair", "ritz_steps"]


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
