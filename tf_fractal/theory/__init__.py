"""What a sequence of steps guarantees for gradient descent, on quadratic or convex losses.

Throughout, m is `min_curvature`, M is `max_curvature` and T is `cycle_length`. The *error* is the
distance from the weights to the optimum. On a quadratic, a step η multiplies the error along a
direction of curvature λ by 1 − ηλ. So the most that steps s to t, counted from 1, can multiply it
by is the largest |∏ (1 − ηλ)| for λ from m to M. That number is written ‖p(s:t)‖.

The results on Chebyshev steps are those of Agarwal, Goel and Zhang, *Acceleration via Fractal
Learning Rate Schedules* (arXiv:2103.01338).
"""

from tf_fractal.theory.computed import WorstCase, worst_case, worst_case_factor
from tf_fractal.theory.convergence import (
    contraction,
    cycle_length_for,
    log_contraction,
    mean_step,
    overestimate_bound,
    overestimate_rate,
)
from tf_fractal.theory.losses import anytime_loss, composed_loss, fourth_kind_loss
from tf_fractal.theory.stability import infix_bound, noise_gain_bound, prefix_bound, suffix_bound

__all__ = [
    "WorstCase",
    "anytime_loss",
    "composed_loss",
    "contraction",
    "cycle_length_for",
    "fourth_kind_loss",
    "infix_bound",
    "log_contraction",
    "mean_step",
    "noise_gain_bound",
    "overestimate_bound",
    "overestimate_rate",
    "prefix_bound",
    "suffix_bound",
    "worst_case",
    "worst_case_factor",
]
