"""Silver steps, whose guarantees hold for convex losses and not only for quadratics."""

import math

import numpy as np

from tf_fractal import checks
from tf_fractal.checks import Floats

SILVER_RATIO = 1 + math.sqrt(2)


def silver_steps(max_curvature: float, cycle_length: int) -> Floats:
    """Returns the silver steps, which accelerate gradient descent on any smooth convex loss.

    For t from 1 to T, the steps of Altschuler and Parrilo (arXiv:2309.16530) are

        (1 + (1 + √2)^(v − 1)) / M

    where 2^v is the highest power of two that divides t. For a run of known length,
    `composed_steps` has a better guarantee.

    Args:
        max_curvature: M, a bound on the loss's curvature everywhere.
        cycle_length: T, from 1 to 2**20. The proof covers lengths of one less than a power of two.

    Returns:
        T steps, as a float64 array.

    Examples:
        >>> import tf_fractal
        >>> tf_fractal.silver_steps(1.0, 7).round(2).tolist()
        [1.41, 2.0, 1.41, 3.41, 1.41, 2.0, 1.41]
    """
    smoothness = checks.positive("max_curvature", max_curvature)
    length = checks.cycle_length(cycle_length)
    times = np.arange(1, length + 1)
    lowest_set_bits = times & -times
    exponents = np.log2(lowest_set_bits) - 1
    return (1 + SILVER_RATIO**exponents) / smoothness


def strongly_convex_silver_steps(
    min_curvature: float, max_curvature: float, cycle_length: int
) -> Floats:
    """Returns the silver steps for a smooth, strongly convex loss.

    Altschuler and Parrilo (arXiv:2309.07879) build them by doubling. Let z = m/M and
    ψ(u) = (1/M + u/m) / (1 + u). The cycle of one step is ψ(z). If g is a cycle without its last
    step, the cycle of twice its length is

        g, ψ(z/r), g, ψ(zr)    with r = 1 − z + √(1 + (1 − z)²)

    and z then becomes zr. A cycle multiplies the distance to the optimum by at most
    (1 − z)/(1 + z), with the last z.

    Args:
        min_curvature: m, a lower bound on the loss's curvature everywhere.
        max_curvature: M, an upper bound on the loss's curvature everywhere.
        cycle_length: T, a power of two up to 2**20.

    Returns:
        T steps, as a float64 array.

    Raises:
        ValueError: If T is not a power of two.

    Examples:
        >>> import tf_fractal
        >>> tf_fractal.strongly_convex_silver_steps(0.1, 1.0, 4).round(2).tolist()
        [1.38, 1.89, 1.38, 3.83]
    """
    low, high = checks.curvatures(min_curvature, max_curvature)
    length = checks.power_of_two(cycle_length)

    def psi(u: float) -> float:
        return (1 / high + u / low) / (1 + u)

    z = low / high
    steps = np.array([psi(z)])
    while len(steps) < length:
        r = 1 - z + math.hypot(1, 1 - z)
        all_but_last = steps[:-1]
        steps = np.concatenate([all_but_last, [psi(z / r)], all_but_last, [psi(z * r)]])
        z *= r
    return steps
