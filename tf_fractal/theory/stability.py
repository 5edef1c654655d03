"""Bounds on how much a part of a fractal cycle can multiply the error on a quadratic.

They are those of Agarwal, Goel and Zhang (arXiv:2103.01338), who prove them when the cycle's length
is a power of two. All come from two functions of a number of steps n. V(n), here `_end_bound`,
bounds the last n steps of a forward cycle. V′(n), here `_start_bound`, bounds the first n.
"""

import math

from tf_fractal import checks
from tf_fractal.theory.convergence import contraction


def prefix_bound(
    min_curvature: float, max_curvature: float, cycle_length: int, last: int, reverse: bool = False
) -> float:
    """Bounds how far from the optimum the weights can be partway through a fractal cycle.

    In a forward cycle the error may first grow M/m − 1 times. In a reversed one it never grows.

    Args:
        min_curvature: m, the smallest curvature of the cycle and of the quadratic.
        max_curvature: M, the largest.
        cycle_length: T, a power of two up to 2**20.
        last: The number of steps taken, from 1 to T.
        reverse: Whether the cycle takes its largest step last.

    Returns:
        A bound on ‖p(1:last)‖, the error after those steps as a multiple of the first error.

    Examples:
        >>> from tf_fractal import theory
        >>> round(theory.prefix_bound(0.05, 1.0, 8, last=1), 2)
        19.0
        >>> round(theory.prefix_bound(0.05, 1.0, 8, last=1, reverse=True), 2)
        0.95
    """
    low, high = checks.curvatures(min_curvature, max_curvature)
    length = checks.power_of_two(cycle_length)
    count = checks.integer("last", last, 1, length)
    if checks.boolean("reverse", reverse):
        return _end_bound(low, high, count)
    return _start_bound(low, high, count)


def suffix_bound(
    min_curvature: float, max_curvature: float, cycle_length: int, first: int, reverse: bool = False
) -> float:
    """Bounds how much of an error made partway through a fractal cycle is left at its end.

    The bound is at most 1 for a forward cycle, which is why that order suits noisy gradients.

    Args:
        min_curvature: m, the smallest curvature of the cycle and of the quadratic.
        max_curvature: M, the largest.
        cycle_length: T, a power of two up to 2**20.
        first: The first step after the error is made, from 1 to T.
        reverse: Whether the cycle takes its largest step last.

    Returns:
        A bound on ‖p(first:T)‖, the most that the remaining steps multiply the error by.

    Examples:
        >>> from tf_fractal import theory
        >>> round(theory.suffix_bound(0.05, 1.0, 8, first=8), 2)
        0.95
        >>> round(theory.suffix_bound(0.05, 1.0, 8, first=8, reverse=True), 2)
        19.0
    """
    low, high = checks.curvatures(min_curvature, max_curvature)
    length = checks.power_of_two(cycle_length)
    first = checks.integer("first", first, 1, length)
    count = length + 1 - first
    if checks.boolean("reverse", reverse):
        return _start_bound(low, high, count)
    return _end_bound(low, high, count)


def infix_bound(
    min_curvature: float,
    max_curvature: float,
    cycle_length: int,
    first: int,
    last: int,
    reverse: bool = False,
) -> float:
    """Bounds how much any run of consecutive steps in a fractal cycle can multiply the error.

    Args:
        min_curvature: m, the smallest curvature of the cycle and of the quadratic.
        max_curvature: M, the largest.
        cycle_length: T, a power of two up to 2**20.
        first: The first of the steps, from 1 to T.
        last: The last of the steps, from `first` to T.
        reverse: Whether the cycle takes its largest step last.

    Returns:
        A bound on ‖p(first:last)‖, the most that those steps multiply the error by.

    Examples:
        >>> from tf_fractal import theory
        >>> round(theory.infix_bound(0.05, 1.0, 16, first=5, last=10), 2)
        2.28
    """
    low, high = checks.curvatures(min_curvature, max_curvature)
    length = checks.power_of_two(cycle_length)
    first = checks.integer("first", first, 1, length)
    last = checks.integer("last", last, first, length)
    if checks.boolean("reverse", reverse):
        return infix_bound(low, high, length, first=length + 1 - last, last=length + 1 - first)
    # The steps up to the split behave like the end of a cycle, and the rest like its start.
    split = _most_divisible_by_two(first - 1, last)
    return _end_bound(low, high, split + 1 - first) * _start_bound(low, high, last - split)


def noise_gain_bound(min_curvature: float, max_curvature: float, cycle_length: int) -> float:
    """Bounds the error that noise of unit size at every step causes in a forward fractal cycle.

    The bound holds after each step t, and does not grow with the cycle's length. It is

        18(M/m − 1) · q^(1/ln 4) · (1 + ln q)    with q = (M + m)/2m

    It is loose. For the exact value of a given cycle, use `worst_case(...).noise_gain`.

    Args:
        min_curvature: m, the smallest curvature of the cycle and of the quadratic.
        max_curvature: M, the largest.
        cycle_length: T, a power of two up to 2**20.

    Returns:
        A bound on the sum of ‖p(s:t)‖ over the steps s up to t.

    Examples:
        >>> from tf_fractal import theory
        >>> round(theory.noise_gain_bound(1.0, 3.0, 8), 1)
        100.5
    """
    low, high = checks.curvatures(min_curvature, max_curvature)
    checks.power_of_two(cycle_length)
    q = (high / low + 1) / 2
    return 18 * (high - low) / low * q ** (1 / math.log(4)) * (1 + math.log(q))


def _end_bound(low: float, high: float, count: int) -> float:
    """Returns V(n) for n = `count`.

    It is the product of 2c / (1 + c) over the powers of two k that sum to n, where c is the
    contraction of a cycle of k steps.
    """
    bound = 1.0
    for bit in range(count.bit_length()):
        power = 2**bit
        if count & power:
            factor = contraction(low, high, power)
            bound *= 2 * factor / (1 + factor)
    return bound


def _start_bound(low: float, high: float, count: int) -> float:
    """Returns V′(n) for n = `count`.

    It is (M/m − 1) / k² · V(n − k), where k is the highest power of two that divides n.
    """
    if count == 0:
        return 1.0
    power = count & -count
    return (high - low) / low / power**2 * _end_bound(low, high, count - power)


def _most_divisible_by_two(lowest: int, highest: int) -> int:
    """Returns the number in a closed range that the highest power of two divides, or 0 if in it."""
    number = highest
    while number > 0:
        without_lowest_bit = number & (number - 1)
        if without_lowest_bit < lowest:
            break
        number = without_lowest_bit
    return number
