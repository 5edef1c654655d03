"""Simpler cycles that imitate the fractal one, without its guarantees."""

import numpy as np

from tf_fractal import checks
from tf_fractal.checks import Floats
from tf_fractal.steps.chebyshev import in_fractal_order


def triangular_steps(
    min_step: float, max_step: float, cycle_length: int, reverse: bool = False
) -> Floats:
    """Returns evenly spaced steps in fractal order. A cycle of 1 is `min_step`.

    >>> triangular_steps(1, 4, 4).tolist()
    [4.0, 1.0, 3.0, 2.0]
    """
    low, high = checks.ordered("min_step", min_step, "max_step", max_step)
    ascending = np.linspace(low, high, checks.cycle_length(cycle_length))
    return in_fractal_order(ascending[::-1], reverse)


def spiky_steps(min_step: float, max_step: float, cycle_length: int) -> Floats:
    """Returns one step of `max_step`, then `min_step` for the rest of the cycle.

    >>> spiky_steps(1, 20, 4).tolist()
    [20.0, 1.0, 1.0, 1.0]
    """
    low, high = checks.ordered("min_step", min_step, "max_step", max_step)
    steps = np.full(checks.cycle_length(cycle_length), low)
    steps[0] = high
    return steps
