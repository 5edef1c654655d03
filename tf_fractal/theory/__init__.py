"""What a step sequence guarantees for gradient descent on a quadratic, or a smooth convex loss.

Throughout, m is `min_curvature`, M is `max_curvature`, T is `cycle_length`, and ‖p_{s:t}‖ is
the largest |∏ (1 − ηλ)| over λ in [m, M], the product taken over steps s to t, counted from 1.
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
