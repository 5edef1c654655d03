"""The paper's bounds on parts of a fractal cycle, proved when T is a power of two.

Steps are counted from 1, and both `first` and `last` belong to the part.
"""

import math

from tf_fractal import checks
from tf_fractal.theory.convergence import contraction


def _settling(low: float, high: float, count: int) -> float:
    """V(n): the product of 2 / (1 + C_k) over the powers of two k that sum to n."""
    factors = (contraction(low, high, 2**bit) for bit in range(21) if count >> bit & 1)
    return math.prod((2 * factor / (1 + factor) for factor in factors), start=1.0)


def _overshoot(low: float, high: float, count: int) -> float:
    """V′(n) = (κ − 1) / k² · V(n − k), where k is the highest power of two that divides n."""
    if count == 0:
        return 1.0
    block = count & -count
    return (high - low) / low / block**2 * _settling(low, high, count - block)


def infix_bound(
    min_curvature: float,
    max_curvature: float,
    cycle_length: int,
    first: int,
    last: int,
    reverse: bool = False,
) -> float:
    """Bounds ‖p_{first:last}‖, the growth of the error over those steps of a cycle."""
    low, high = checks.curvatures(min_curvature, max_curvature)
    length = checks.power_of_two(cycle_length)
    first = checks.integer("first", first, 1, length)
    last = checks.integer("last", last, first, length)
    if checks.boolean("reverse", reverse):
        first, last = length + 1 - last, length + 1 - first
    # Split at the number in [first − 1, last] that the highest power of two divides.
    split = last
    while split and split & (split - 1) >= first - 1:
        split &= split - 1
    return _settling(low, high, split + 1 - first) * _overshoot(low, high, last - split)


def prefix_bound(
    min_curvature: float, max_curvature: float, cycle_length: int, last: int, reverse: bool = False
) -> float:
    """Bounds ‖p_{1:last}‖: how far from the optimum the weights can be after step `last`.

    >>> round(prefix_bound(0.05, 1.0, 8, 1), 6)
    19.0
    """
    low, high = checks.curvatures(min_curvature, max_curvature)
    count = checks.integer("last", last, 1, checks.power_of_two(cycle_length))
    bound = _settling if checks.boolean("reverse", reverse) else _overshoot
    return bound(low, high, count)


def suffix_bound(
    min_curvature: float, max_curvature: float, cycle_length: int, first: int, reverse: bool = False
) -> float:
    """Bounds ‖p_{first:T}‖: how much of an error made before step `first` is left at the end."""
    low, high = checks.curvatures(min_curvature, max_curvature)
    length = checks.power_of_two(cycle_length)
    count = length + 1 - checks.integer("first", first, 1, length)
    bound = _overshoot if checks.boolean("reverse", reverse) else _settling
    return bound(low, high, count)


def noise_gain_bound(min_curvature: float, max_curvature: float, cycle_length: int) -> float:
    """Bounds Σ_s ‖p_{s:t}‖ at every step t of a forward cycle, whatever its length.

    The bound is 18(κ − 1) · q^(1/ln 4) · (1 + ln q), with κ = M/m and q = (M + m)/2m.
    """
    low, high = checks.curvatures(min_curvature, max_curvature)
    checks.power_of_two(cycle_length)
    q = (high / low + 1) / 2
    return 18 * (high - low) / low * q ** (1 / math.log(4)) * (1 + math.log(q))
