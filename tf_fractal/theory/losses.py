"""The most loss that steps can leave, when only the largest curvature is known."""

import numpy as np

from tf_fractal import checks
from tf_fractal.steps.composed import anytime_blocks, composed_steps


def fourth_kind_loss(max_curvature: float, cycle_length: int) -> float:
    """Returns the exact worst case of `fourth_kind_steps` on convex quadratics.

    From a start at distance D from the optimum, the loss ends within

        M · D² / (2(2T + 1)²)

    of the lowest.

    Args:
        max_curvature: M, the largest curvature that the quadratic may have.
        cycle_length: T, the number of steps, from 1 to 2**20.

    Returns:
        The most by which the loss can exceed the lowest, for D = 1.

    Examples:
        >>> from tf_fractal import theory
        >>> theory.fourth_kind_loss(1.0, 2)
        0.02
    """
    smoothness = checks.positive("max_curvature", max_curvature)
    length = checks.cycle_length(cycle_length)
    return smoothness / (2 * (2 * length + 1) ** 2)


def composed_loss(max_curvature: float, cycle_length: int) -> float:
    """Returns the exact worst case of `composed_steps` on smooth convex losses.

    From a start at distance D from the optimum, the loss ends within

        M · D² / (2 + 4M · the sum of the steps)

    of the lowest (Grimmer, Shu and Wang, arXiv:2410.16249).

    Args:
        max_curvature: M, a bound on the loss's curvature everywhere.
        cycle_length: T, the number of steps, from 1 to 8,192.

    Returns:
        The most by which the loss can exceed the lowest, for D = 1.

    Examples:
        >>> from tf_fractal import theory
        >>> round(theory.composed_loss(1.0, 10), 6)
        0.010622
    """
    smoothness = checks.positive("max_curvature", max_curvature)
    step_sum = composed_steps(1.0, cycle_length).sum()
    return smoothness * _worst_huber_loss(step_sum)


def anytime_loss(max_curvature: float, cycle_length: int) -> float:
    """Returns the exact worst case of `anytime_steps` on smooth convex losses.

    The formula is that of `composed_loss`, and for these steps it falls as T^−1.119 (Zhang, Lee,
    Du and Chen, arXiv:2411.17668). It is known to hold only where a block of the steps ends.

    Args:
        max_curvature: M, a bound on the loss's curvature everywhere.
        cycle_length: T, the end of a block. Those are 2, 4, 6, 8, 12, 16, ..., 52, 60, 68, ...

    Returns:
        The most by which the loss can exceed the lowest, from a start at distance 1.

    Raises:
        ValueError: If no block ends at T. The message names the nearest ends.

    Examples:
        >>> from tf_fractal import theory
        >>> round(theory.anytime_loss(1.0, 8), 6)
        0.016251
    """
    smoothness = checks.positive("max_curvature", max_curvature)
    length = checks.cycle_length(cycle_length)
    block_end = 0
    step_sum = 0.0
    blocks = anytime_blocks()
    while block_end < length:
        block = next(blocks)
        previous_end = block_end
        block_end += len(block)
        step_sum += block.sum()
    if block_end != length:
        nearest = " or ".join(str(end) for end in (previous_end, block_end) if end > 0)
        raise ValueError(
            f"`cycle_length` must end a block of the anytime steps, as {nearest} does. "
            f"Received: cycle_length={length}"
        )
    return smoothness * _worst_huber_loss(step_sum)


def _worst_huber_loss(step_sum: float | np.floating) -> float:
    """Returns the loss left on the worst Huber function, which no steps with this sum can beat."""
    return float(1 / (2 * (1 + 2 * step_sum)))
