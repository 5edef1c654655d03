"""Simpler cycles that imitate the fractal one, without its guarantees."""

import numpy as np

from tf_fractal import checks
from tf_fractal.checks import Floats
from tf_fractal.steps.chebyshev import in_fractal_order


def triangular_steps(
    min_step: float, max_step: float, cycle_length: int, reverse: bool = False
) -> Floats:
    """Returns evenly spaced steps in fractal order.

    This is the triangular surrogate of Agarwal, Goel and Zhang (arXiv:2103.01338). It keeps the
    order of `fractal_steps`, but not their sizes or their guarantees.

    Args:
        min_step: The smallest step. A cycle of one step holds only this.
        max_step: The largest step.
        cycle_length: The number of steps, from 1 to 2**20.
        reverse: Whether to take the largest step last instead of first.

    Returns:
        The steps, as a float64 array.

    Examples:
        >>> import tf_fractal
        >>> tf_fractal.triangular_steps(1, 4, 4).tolist()
        [4.0, 1.0, 3.0, 2.0]
    """
    low, high = checks.ordered("min_step", min_step, "max_step", max_step)
    length = checks.cycle_length(cycle_length)
    ascending = np.linspace(low, high, length)
    return in_fractal_order(ascending[::-1], reverse)


def spiky_steps(min_step: float, max_step: float, cycle_length: int) -> Floats:
    """Returns one large step, followed by equal small ones.

    Agarwal, Goel and Zhang (arXiv:2103.01338) show that such a cycle cannot accelerate in general.
    It is here for comparison with `fractal_steps`.

    Args:
        min_step: The size of every step but the first.
        max_step: The size of the first step.
        cycle_length: The number of steps, from 1 to 2**20.

    Returns:
        The steps, as a float64 array.

    Examples:
        >>> import tf_fractal
        >>> tf_fractal.spiky_steps(1, 20, 4).tolist()
        [20.0, 1.0, 1.0, 1.0]
    """
    low, high = checks.ordered("min_step", min_step, "max_step", max_step)
    length = checks.cycle_length(cycle_length)
    steps = np.full(length, low)
    steps[0] = high
    return steps
