"""Reciprocals of Chebyshev nodes, and the orders to take them in."""

import numpy as np
from numpy.typing import NDArray

from tf_fractal import checks
from tf_fractal.checks import Floats


def fractal_order(cycle_length: int) -> NDArray[np.int64]:
    """Returns the order in which to visit the nodes; index 0 is the largest step.

    The order for T replaces each i in the order for T // 2 by the pair i, T − 1 − i, and
    appends the middle index if T is odd.

    >>> fractal_order(8).tolist()
    [0, 7, 3, 4, 1, 6, 2, 5]
    """
    length = checks.cycle_length(cycle_length)
    if length == 1:
        return np.zeros(1, np.int64)
    half = fractal_order(length // 2)
    pairs = np.column_stack([half, length - 1 - half]).ravel()
    return np.append(pairs, length // 2) if length % 2 else pairs


def descending_steps(min_curvature: float, max_curvature: float, cycle_length: int) -> Floats:
    """Returns the Chebyshev steps from largest to smallest, an unstable order.

    Step t is 1 / ((M + m)/2 − (M − m)/2 · cos((t − ½)π / T)), where m is `min_curvature`,
    M is `max_curvature` and T is `cycle_length`.
    """
    low, high = checks.curvatures(min_curvature, max_curvature)
    length = checks.cycle_length(cycle_length)
    # The half-angle form has no cancellation at the small nodes, which set the large steps.
    half_angles = (np.arange(length) + 0.5) * np.pi / (2 * length)
    return 1 / (low + (high - low) * np.sin(half_angles) ** 2)


def ascending_steps(min_curvature: float, max_curvature: float, cycle_length: int) -> Floats:
    """Returns the Chebyshev steps from smallest to largest, an unstable order."""
    return descending_steps(min_curvature, max_curvature, cycle_length)[::-1].copy()


def random_steps(
    min_curvature: float, max_curvature: float, cycle_length: int, seed: int = 0
) -> Floats:
    """Returns the Chebyshev steps in a seeded random order."""
    generator = np.random.default_rng(checks.integer("seed", seed, 0))
    return generator.permutation(descending_steps(min_curvature, max_curvature, cycle_length))


def fractal_steps(
    min_curvature: float, max_curvature: float, cycle_length: int, reverse: bool = False
) -> Floats:
    """Returns the Chebyshev steps in fractal order: largest first, or last if `reverse`.

    >>> fractal_steps(0.05, 1.0, 8).round(2).tolist()
    [16.91, 1.01, 2.31, 1.62, 7.69, 1.09, 3.83, 1.27]
    """
    return in_fractal_order(descending_steps(min_curvature, max_curvature, cycle_length), reverse)


def fourth_kind_steps(max_curvature: float, cycle_length: int) -> Floats:
    """Returns Chebyshev steps of the fourth kind, which need no smallest curvature.

    Step i is 1 / (M sin²(πi / (2T + 1))) (Grewenig, Weickert and Bruhn, 2010). They come in
    reversed fractal order, so on a quadratic the weights never get farther from the optimum than
    they began. `theory.fourth_kind_loss` gives their worst case.

    Args:
        max_curvature: M.
        cycle_length: T, from 1 to 2**20.

    Returns:
        T steps, as a float64 array. Their mean is 2(T + 1) / (3M).

    >>> fourth_kind_steps(1.0, 2).round(4).tolist()
    [1.1056, 2.8944]
    """
    smoothness = checks.positive("max_curvature", max_curvature)
    length = checks.cycle_length(cycle_length)
    angles = np.arange(1, length + 1) * np.pi / (2 * length + 1)
    return in_fractal_order(1 / (smoothness * np.sin(angles) ** 2), reverse=True)


def in_fractal_order(descending: Floats, reverse: bool) -> Floats:
    order = fractal_order(len(descending))
    return descending[order[::-1] if checks.boolean("reverse", reverse) else order]
