"""How fast a whole cycle of Chebyshev steps converges, in any order and at any length."""

import math

from tf_fractal import checks


def decay_exponent(min_curvature: float, max_curvature: float) -> float:
    """Returns acosh((M + m)/(M − m)), in a form that keeps its digits when M ≫ m."""
    low, high = checks.curvatures(min_curvature, max_curvature)
    if low == high:
        return math.inf
    return math.log1p(2 * math.sqrt(low) * (math.sqrt(high) + math.sqrt(low)) / (high - low))


def log_contraction(min_curvature: float, max_curvature: float, cycle_length: int) -> float:
    """Returns the natural logarithm of `contraction`, which underflows for long cycles."""
    exponent = checks.cycle_length(cycle_length) * decay_exponent(min_curvature, max_curvature)
    return math.log(2) - exponent - math.log1p(math.exp(-2 * exponent))


def contraction(min_curvature: float, max_curvature: float, cycle_length: int) -> float:
    """Returns 1 / cosh(T · acosh((M + m)/(M − m))), the most of the error that a cycle leaves.

    >>> round(contraction(0.05, 1.0, 8), 4)
    0.0525
    """
    return math.exp(log_contraction(min_curvature, max_curvature, cycle_length))


def mean_step(min_curvature: float, max_curvature: float, cycle_length: int) -> float:
    """Returns tanh(T · acosh((M + m)/(M − m))) / √(Mm), the mean of a cycle's steps."""
    exponent = checks.cycle_length(cycle_length) * decay_exponent(min_curvature, max_curvature)
    return math.tanh(exponent) / (math.sqrt(min_curvature) * math.sqrt(max_curvature))


def cycle_length_for(min_curvature: float, max_curvature: float, error: float) -> int:
    """Returns the shortest cycle whose contraction is at most `error`.

    >>> cycle_length_for(0.001, 1.0, 1e-6)
    230
    """
    exponent = decay_exponent(min_curvature, max_curvature)
    error = checks.positive("error", error)
    if error >= 1:
        raise ValueError(f"`error` must be below 1. Received: error={error}")
    estimate = math.acosh(1 / error) / exponent
    # Rounding can put the estimate on either side of a whole number.
    for length in range(max(1, math.floor(estimate)), checks.CYCLE_LIMIT + 1):
        if contraction(min_curvature, max_curvature, length) <= error:
            return length
    raise ValueError(
        f"`error` must be reachable in a cycle of at most {checks.CYCLE_LIMIT} steps. "
        f"Received: error={error}, which needs about {estimate:.3g}; repeat a shorter cycle."
    )


def overestimate_rate(
    min_curvature: float, max_curvature: float, true_min_curvature: float
) -> float:
    """Returns r, the share of the error removed by each step when m is above the truth, λ.

    r = 2(λ + √(Mm) − √((M − λ)(m − λ))) / (√M + √m)², for λ ≤ m.
    """
    low, high = checks.curvatures(min_curvature, max_curvature)
    true, _ = checks.ordered("true_min_curvature", true_min_curvature, "min_curvature", low)
    low, true = low / high, true / high
    # The difference of the two roots, rewritten so that it does not cancel for a tiny λ.
    gap = true * (1 + low - true) / (math.sqrt(low) + math.sqrt((1 - true) * (low - true)))
    return min(1.0, 2 * (true + gap) / (1 + math.sqrt(low)) ** 2)


def overestimate_bound(
    min_curvature: float, max_curvature: float, cycle_length: int, true_min_curvature: float
) -> float:
    """Returns 2(1 − r)^T, a bound on the error a cycle leaves; r is `overestimate_rate`."""
    rate = overestimate_rate(min_curvature, max_curvature, true_min_curvature)
    return 2 * (1 - rate) ** checks.cycle_length(cycle_length)
