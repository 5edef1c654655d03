"""How fast a whole cycle of Chebyshev steps converges, in any order and at any length."""

import math

from tf_fractal import checks


def contraction(min_curvature: float, max_curvature: float, cycle_length: int) -> float:
    """Returns the largest share of the error that a Chebyshev cycle can leave on a quadratic.

    In any order of the steps, that share is exactly

        1 / cosh(T · acosh((M + m)/(M − m)))

    Args:
        min_curvature: m, the smallest curvature of the cycle and of the quadratic.
        max_curvature: M, the largest.
        cycle_length: T, the number of steps, from 1 to 2**20.

    Returns:
        A number from 0 to 1. It underflows to 0 for a long cycle, where `log_contraction` does not.

    Examples:
        >>> from tf_fractal import theory
        >>> round(theory.contraction(0.05, 1.0, 8), 4)
        0.0525
    """
    return math.exp(log_contraction(min_curvature, max_curvature, cycle_length))


def log_contraction(min_curvature: float, max_curvature: float, cycle_length: int) -> float:
    """Returns the natural logarithm of `contraction`, computed so that it does not underflow.

    Args:
        min_curvature: m, the smallest curvature of the cycle and of the quadratic.
        max_curvature: M, the largest.
        cycle_length: T, the number of steps, from 1 to 2**20.

    Returns:
        A negative number, or minus infinity if m equals M.

    Examples:
        >>> from tf_fractal import theory
        >>> round(theory.log_contraction(0.05, 1.0, 10_000))
        -4548
    """
    length = checks.cycle_length(cycle_length)
    exponent = length * _decay_per_step(min_curvature, max_curvature)
    return math.log(2) - exponent - math.log1p(math.exp(-2 * exponent))


def mean_step(min_curvature: float, max_curvature: float, cycle_length: int) -> float:
    """Returns the mean of a Chebyshev cycle's steps.

    The mean is

        tanh(T · acosh((M + m)/(M − m))) / √(Mm)

    It approaches 1/√(Mm) as the cycle grows, whereas a constant step must stay below 2/M.

    Args:
        min_curvature: m, the smallest curvature that the cycle covers.
        max_curvature: M, the largest.
        cycle_length: T, the number of steps, from 1 to 2**20.

    Returns:
        The mean of `fractal_steps(m, M, T)`.

    Examples:
        >>> from tf_fractal import theory
        >>> round(theory.mean_step(0.01, 1.0, 64), 2)
        10.0
    """
    length = checks.cycle_length(cycle_length)
    exponent = length * _decay_per_step(min_curvature, max_curvature)
    return math.tanh(exponent) / (math.sqrt(min_curvature) * math.sqrt(max_curvature))


def cycle_length_for(min_curvature: float, max_curvature: float, error: float) -> int:
    """Returns the length of the shortest Chebyshev cycle that shrinks the error to a given share.

    Args:
        min_curvature: m, the smallest curvature of the cycle and of the quadratic.
        max_curvature: M, the largest.
        error: The share of the error that may be left, above 0 and below 1.

    Returns:
        The smallest T for which `contraction(m, M, T)` is at most `error`.

    Raises:
        ValueError: If the cycle would need more than 2**20 steps.

    Examples:
        >>> from tf_fractal import theory
        >>> theory.cycle_length_for(0.001, 1.0, error=1e-6)
        230
    """
    decay = _decay_per_step(min_curvature, max_curvature)
    error = checks.positive("error", error)
    if error >= 1:
        raise ValueError(f"`error` must be below 1. Received: error={error}")
    estimate = math.acosh(1 / error) / decay
    # Rounding can put the estimate on either side of a whole number.
    shortest = max(1, math.floor(estimate))
    for length in range(shortest, checks.CYCLE_LIMIT + 1):
        if contraction(min_curvature, max_curvature, length) <= error:
            return length
    raise ValueError(
        f"`error` must be reachable in a cycle of at most {checks.CYCLE_LIMIT} steps. "
        f"Received: error={error}, which needs about {estimate:.3g}; repeat a shorter cycle."
    )


def overestimate_rate(
    min_curvature: float, max_curvature: float, true_min_curvature: float
) -> float:
    """Returns the rate of convergence of a Chebyshev cycle whose `min_curvature` is too high.

    Such a cycle still converges, but more slowly. Its rate is

        r = 2(λ + √(Mm) − √((M − λ)(m − λ))) / (√M + √m)²

    Args:
        min_curvature: m, the smallest curvature that the cycle covers.
        max_curvature: M, the largest curvature of the cycle and of the quadratic.
        true_min_curvature: λ, the quadratic's smallest curvature. It must not exceed m.

    Returns:
        The share r of the error that each step removes, as `overestimate_bound` uses it.

    Examples:
        >>> from tf_fractal import theory
        >>> round(theory.overestimate_rate(0.05, 1.0, true_min_curvature=0.01), 4)
        0.0462
    """
    low, high = checks.curvatures(min_curvature, max_curvature)
    true_low, _ = checks.ordered("true_min_curvature", true_min_curvature, "min_curvature", low)
    # Work in units where M = 1.
    low /= high
    true_low /= high
    # The difference of the two roots comes from their sum, so that it does not cancel for a tiny λ.
    sum_of_roots = math.sqrt(low) + math.sqrt((1 - true_low) * (low - true_low))
    difference_of_roots = true_low * (1 + low - true_low) / sum_of_roots
    rate = 2 * (true_low + difference_of_roots) / (1 + math.sqrt(low)) ** 2
    return min(1.0, rate)


def overestimate_bound(
    min_curvature: float, max_curvature: float, cycle_length: int, true_min_curvature: float
) -> float:
    """Bounds the share of the error that a Chebyshev cycle leaves if `min_curvature` is too high.

    Args:
        min_curvature: m, the smallest curvature that the cycle covers.
        max_curvature: M, the largest curvature of the cycle and of the quadratic.
        cycle_length: T, the number of steps, from 1 to 2**20.
        true_min_curvature: The quadratic's smallest curvature. It must not exceed m.

    Returns:
        The bound 2(1 − r)^T, where r is `overestimate_rate`.

    Examples:
        >>> from tf_fractal import theory
        >>> round(theory.overestimate_bound(0.05, 1.0, 64, true_min_curvature=0.01), 3)
        0.097
    """
    rate = overestimate_rate(min_curvature, max_curvature, true_min_curvature)
    length = checks.cycle_length(cycle_length)
    return 2 * (1 - rate) ** length


def _decay_per_step(min_curvature: float, max_curvature: float) -> float:
    """Returns acosh((M + m)/(M − m)), in a form that keeps its digits when M ≫ m."""
    low, high = checks.curvatures(min_curvature, max_curvature)
    if low == high:
        return math.inf
    root_low = math.sqrt(low)
    root_high = math.sqrt(high)
    return math.log1p(2 * root_low * (root_high + root_low) / (high - low))
