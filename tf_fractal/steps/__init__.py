"""Sequences of step sizes, as float64 NumPy arrays.

To train with any of them, give it to `CyclicSchedule`. The curvatures that they take are
eigenvalues of the loss's Hessian, and `estimate_curvature` measures the largest.
"""

from tf_fractal.steps.chebyshev import (
    ascending_steps,
    descending_steps,
    fourth_kind_steps,
    fractal_order,
    fractal_steps,
    random_steps,
)
from tf_fractal.steps.composed import anytime_steps, composed_steps
from tf_fractal.steps.conjugate_gradient import conjugate_gradient_steps
from tf_fractal.steps.silver import silver_steps, strongly_convex_silver_steps
from tf_fractal.steps.surrogates import spiky_steps, triangular_steps

__all__ = [
    "anytime_steps",
    "ascending_steps",
    "composed_steps",
    "conjugate_gradient_steps",
    "descending_steps",
    "fourth_kind_steps",
    "fractal_order",
    "fractal_steps",
    "random_steps",
    "silver_steps",
    "spiky_steps",
    "strongly_convex_silver_steps",
    "triangular_steps",
]
