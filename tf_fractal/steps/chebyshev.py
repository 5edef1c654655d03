"""Chebyshev steps, which are the reciprocals of Chebyshev nodes, and the orders to take them in.

On a quadratic, every order of the same steps ends at the same point. The order decides how far the
weights stray on the way, and so how much rounding errors and noise are magnified.
"""

import numpy as np
from numpy.typing import NDArray

from tf_fractal import checks
from tf_fractal.checks import Floats


def fractal_order(cycle_length: int) -> NDArray[np.int64]:
    """Returns the fractal order of a cycle's steps, as indices into the steps sorted largest first.

    The order for T replaces each i in the order for T // 2 by the pair i, T − 1 − i, and appends
    the middle index if T is odd. So each large step is followed by a small one that repairs its
    overshoot. For powers of two this is the order of Lebedev and Finogenov (1971), which Agarwal,
    Goel and Zhang (arXiv:2103.01338) prove stable. Other lengths are checked only numerically.

    Args:
        cycle_length: T, the number of steps, from 1 to 2**20.

    Returns:
        A permutation of `range(T)`, as an int64 array. Index 0 stands for the largest step.

    Examples:
        >>> import tf_fractal
        >>> tf_fractal.fractal_order(8).tolist()
        [0, 7, 3, 4, 1, 6, 2, 5]
    """
    length = checks.cycle_length(cycle_length)
    if length == 1:
        return np.zeros(1, np.int64)
    half_order = fractal_order(length // 2)
    partners = length - 1 - half_order
    order = np.column_stack([half_order, partners]).ravel()
    if length % 2 == 1:
        order = np.append(order, length // 2)
    return order


def fractal_steps(
    min_curvature: float, max_curvature: float, cycle_length: int, reverse: bool = False
) -> Floats:
    """Returns one cycle of Chebyshev steps in fractal order.

    These are the steps of Agarwal, Goel and Zhang, *Acceleration via Fractal Learning Rate
    Schedules* (arXiv:2103.01338). For t from 1 to T, they are

        1 / ((M + m)/2 − (M − m)/2 · cos((t − ½)π / T))

    taken in the order of `fractal_order(T)`. On a quadratic whose curvatures lie between m and M,
    no other T steps leave less error in the worst case. `theory.contraction` gives that error.
    To train with them, use `FractalSchedule`.

    Args:
        min_curvature: m, the smallest curvature to cover. The largest step is below 1/m.
        max_curvature: M, the largest curvature to cover. The smallest step is above 1/M.
        cycle_length: T, the number of steps, from 1 to 2**20.
        reverse: Whether to take the largest step last instead of first.

    Returns:
        T steps, as a float64 array.

    Raises:
        ValueError: If a curvature is not positive and finite, m exceeds M, or T is out of range.

    Examples:
        >>> import tf_fractal
        >>> tf_fractal.fractal_steps(0.05, 1.0, 8).round(2).tolist()
        [16.91, 1.01, 2.31, 1.62, 7.69, 1.09, 3.83, 1.27]
    """
    descending = descending_steps(min_curvature, max_curvature, cycle_length)
    return in_fractal_order(descending, reverse)


def descending_steps(min_curvature: float, max_curvature: float, cycle_length: int) -> Floats:
    """Returns the steps of `fractal_steps`, sorted from largest to smallest.

    This order is unstable, and is here for comparison: the first steps throw the weights so far
    from the optimum that a long cycle overflows.

    Args:
        min_curvature: m, the smallest curvature to cover.
        max_curvature: M, the largest curvature to cover.
        cycle_length: T, the number of steps, from 1 to 2**20.

    Returns:
        T steps, as a float64 array.

    Examples:
        >>> import tf_fractal
        >>> tf_fractal.descending_steps(0.05, 1.0, 4).round(2).tolist()
        [11.61, 2.91, 1.41, 1.04]
    """
    low, high = checks.curvatures(min_curvature, max_curvature)
    length = checks.cycle_length(cycle_length)
    # The half-angle form has no cancellation at the small nodes, which set the large steps.
    half_angles = (np.arange(length) + 0.5) * np.pi / (2 * length)
    nodes = low + (high - low) * np.sin(half_angles) ** 2
    return 1 / nodes


def ascending_steps(min_curvature: float, max_curvature: float, cycle_length: int) -> Floats:
    """Returns the steps of `fractal_steps`, sorted from smallest to largest.

    This order is unstable, and is here for comparison: the last steps magnify any noise or
    rounding error, and no small step follows to repair that.

    Args:
        min_curvature: m, the smallest curvature to cover.
        max_curvature: M, the largest curvature to cover.
        cycle_length: T, the number of steps, from 1 to 2**20.

    Returns:
        T steps, as a float64 array.

    Examples:
        >>> import tf_fractal
        >>> tf_fractal.ascending_steps(0.05, 1.0, 4).round(2).tolist()
        [1.04, 1.41, 2.91, 11.61]
    """
    descending = descending_steps(min_curvature, max_curvature, cycle_length)
    return descending[::-1].copy()


def random_steps(
    min_curvature: float, max_curvature: float, cycle_length: int, seed: int = 0
) -> Floats:
    """Returns the steps of `fractal_steps`, shuffled.

    A random order is usually unstable, and is here for comparison.

    Args:
        min_curvature: m, the smallest curvature to cover.
        max_curvature: M, the largest curvature to cover.
        cycle_length: T, the number of steps, from 1 to 2**20.
        seed: A non-negative integer that fixes the order.

    Returns:
        T steps, as a float64 array.

    Examples:
        >>> import tf_fractal
        >>> tf_fractal.random_steps(0.05, 1.0, 4, seed=0).round(2).tolist()
        [1.41, 11.61, 2.91, 1.04]
    """
    generator = np.random.default_rng(checks.integer("seed", seed, 0))
    descending = descending_steps(min_curvature, max_curvature, cycle_length)
    return generator.permutation(descending)


def fourth_kind_steps(max_curvature: float, cycle_length: int) -> Floats:
    """Returns Chebyshev steps of the fourth kind, which need no smallest curvature.

    For i from 1 to T, the steps of Grewenig, Weickert and Bruhn (2010) are

        1 / (M · sin²(πi / (2T + 1)))

    They come in reversed fractal order, so on a quadratic the weights never get farther from the
    optimum than they began. `theory.fourth_kind_loss` gives their worst case.

    Args:
        max_curvature: M, the largest curvature to cover.
        cycle_length: T, the number of steps, from 1 to 2**20.

    Returns:
        T steps, as a float64 array. Their mean is 2(T + 1) / (3M).

    Examples:
        >>> import tf_fractal
        >>> tf_fractal.fourth_kind_steps(1.0, 2).round(4).tolist()
        [1.1056, 2.8944]
    """
    smoothness = checks.positive("max_curvature", max_curvature)
    length = checks.cycle_length(cycle_length)
    angles = np.arange(1, length + 1) * np.pi / (2 * length + 1)
    nodes = smoothness * np.sin(angles) ** 2
    return in_fractal_order(1 / nodes, reverse=True)


def in_fractal_order(descending: Floats, reverse: bool) -> Floats:
    """Rearranges steps that are sorted largest first into the fractal order, or its reverse."""
    order = fractal_order(len(descending))
    if checks.boolean("reverse", reverse):
        order = order[::-1]
    return descending[order]
