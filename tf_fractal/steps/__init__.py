"""Step sequences as float64 arrays. Any of them can be given to `CyclicSchedule`."""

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
