"""Silver steps (Altschuler and Parrilo, arXiv:2309.16530 and 2309.07879)."""

import math

import numpy as np

from tf_fractal import checks
from tf_fractal.checks import Floats


def silver_steps(max_curvature: float, cycle_length: int) -> Floats:
    """Returns the steps for smooth convex functions; the proof covers lengths 2^k − 1.

    Step t is (1 + (1 + √2)^(v − 1)) / `max_curvature`, where 2^v is the highest power of two
    that divides t.

    >>> silver_steps(1.0, 7).round(2).tolist()
    [1.41, 2.0, 1.41, 3.41, 1.41, 2.0, 1.41]
    """
    smoothness = checks.positive("max_curvature", max_curvature)
    times = np.arange(1, checks.cycle_length(cycle_length) + 1)
    return (1 + (1 + math.sqrt(2)) ** (np.log2(times & -times) - 1)) / smoothness


def strongly_convex_silver_steps(
    min_curvature: float, max_curvature: float, cycle_length: int
) -> Floats:
    """Returns the steps for strongly convex functions. The length must be a power of two."""
    low, high = checks.curvatures(min_curvature, max_curvature)
    length = checks.power_of_two(cycle_length)

    def step(u: float) -> float:
        return (1 / high + u / low) / (1 + u)

    z = low / high
    steps = np.array([step(z)])
    while len(steps) < length:
        ratio = 1 - z + math.hypot(1, 1 - z)
        steps = np.concatenate([steps[:-1], [step(z / ratio)], steps[:-1], [step(z * ratio)]])
        z *= ratio
    return steps
