"""The most loss that steps can leave, when only the largest curvature is known.

Each function returns the worst f − f* from a start at distance 1 from the optimum. For a start at
distance D, multiply by D².
"""

import numpy as np

from tf_fractal import checks
from tf_fractal.steps.composed import anytime_blocks, composed_steps


def fourth_kind_loss(max_curvature: float, cycle_length: int) -> float:
    """Returns M / (2(2T + 1)²), the exact worst case of `fourth_kind_steps` on quadratics.

    >>> fourth_kind_loss(1.0, 2)
    0.02
    """
    smoothness = checks.positive("max_curvature", max_curvature)
    return smoothness / (2 * (2 * checks.cycle_length(cycle_length) + 1) ** 2)


def composed_loss(max_curvature: float, cycle_length: int) -> float:
    """Returns the exact worst case of `composed_steps` on smooth convex losses.

    >>> round(composed_loss(1.0, 10), 6)
    0.010622
    """
    smoothness = checks.positive("max_curvature", max_curvature)
    return smoothness * _huber_loss(composed_steps(1.0, cycle_length).sum())


def anytime_loss(max_curvature: float, cycle_length: int) -> float:
    """Returns the exact worst case of `anytime_steps` on smooth convex losses.

    It is known where a block of those steps ends: at T = 2, 4, 6, 8, 12, 16, ..., 52, 60, 68 and
    so on. Any other length raises a `ValueError` that names the nearest two.

    >>> round(anytime_loss(1.0, 8), 6)
    0.016251
    """
    smoothness = checks.positive("max_curvature", max_curvature)
    length = checks.cycle_length(cycle_length)
    done = 0
    total = 0.0
    blocks = anytime_blocks()
    while done < length:
        block = next(blocks)
        previous_end = done
        done += len(block)
        total += block.sum()
    if done != length:
        nearest = " or ".join(str(end) for end in (previous_end, done) if end)
        raise ValueError(
            f"`cycle_length` must end a block of the anytime steps, as {nearest} does. "
            f"Received: cycle_length={length}"
        )
    return smoothness * _huber_loss(total)


def _huber_loss(step_sum: float | np.floating) -> float:
    """Returns what the worst Huber function leaves. No steps with this sum can do better."""
    return float(1 / (2 * (1 + 2 * step_sum)))
