"""Steps for smooth convex losses, made by joining shorter sequences around one new step.

Within this module, steps are in units of 1/M, and a sequence is known by the sum of its steps.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from tf_fractal import checks
from tf_fractal.checks import Floats
from tf_fractal.steps.silver import silver_steps

COMPOSED_LIMIT = 2**13  # The search's cost grows with the square of the length.
_SILVER_RATIO = 1 + math.sqrt(2)


class _Join(NamedTuple):
    """The best join of a given length: how many steps come before the new one, and its size."""

    before: int
    step: float


def composed_steps(max_curvature: float, cycle_length: int) -> Floats:
    """Returns the best known steps for a smooth convex loss and a run of known length.

    They are the optimized basic schedules of Grimmer, Shu and Wang (arXiv:2410.16249).
    `theory.composed_loss` gives their worst case.

    Args:
        max_curvature: M, a bound on the loss's curvature everywhere.
        cycle_length: T, from 1 to 8,192.

    Returns:
        T steps, as a float64 array.

    >>> composed_steps(1.0, 2).round(4).tolist()
    [1.4142, 1.8768]
    """
    smoothness = checks.positive("max_curvature", max_curvature)
    length = checks.integer("cycle_length", cycle_length, 1, COMPOSED_LIMIT)

    # The paper's s-composable sequences are "inner" here, and its f-composable ones "final".
    inner_sums = np.zeros(length + 1)
    final_sums = np.zeros(length + 1)
    inner_joins = {}
    final_joins = {}
    for size in range(1, length + 1):
        inner_joins[size], inner_sums[size] = _best_join(_inner_step, inner_sums, inner_sums, size)
        final_joins[size], final_sums[size] = _best_join(_final_step, inner_sums, final_sums, size)

    def unfolded(joins: dict[int, _Join], size: int) -> list[float]:
        if size == 0:
            return []
        before, step = joins[size]
        return [*unfolded(inner_joins, before), step, *unfolded(joins, size - 1 - before)]

    return np.array(unfolded(final_joins, length)) / smoothness


def anytime_steps(max_curvature: float, cycle_length: int) -> Floats:
    """Returns steps that accelerate on a smooth convex loss wherever the run stops.

    The loss falls as T^−1.119 (Zhang, Lee, Du and Chen, arXiv:2411.17668). A longer sequence
    begins with the shorter one. `theory.anytime_loss` gives their worst case.

    Args:
        max_curvature: M, a bound on the loss's curvature everywhere.
        cycle_length: T, from 1 to 2**20.

    Returns:
        T steps, as a float64 array.

    >>> anytime_steps(1.0, 5).round(4).tolist()
    [1.6012, 1.4142, 2.2606, 1.4142, 2.5879]
    """
    smoothness = checks.positive("max_curvature", max_curvature)
    length = checks.cycle_length(cycle_length)
    steps = itertools.chain.from_iterable(anytime_blocks())
    return np.fromiter(steps, np.float64, length) / smoothness


def anytime_blocks() -> Iterator[Floats]:
    """Yields the anytime steps, without end. A block is a joining step, then silver steps."""
    total = 0.0
    for order in itertools.count(1):
        silver = silver_steps(1.0, 2**order - 1)
        for _ in range(math.floor(2 * _SILVER_RATIO**order)):
            block = np.insert(silver, 0, _inner_step(total, silver.sum()))
            total += block.sum()
            yield block


def _inner_step(first_sum: Any, second_sum: Any) -> Any:
    """Returns the step that joins two s-composable sequences into another."""
    x = 1 + first_sum
    y = 1 + second_sum
    return 1 + (np.sqrt(x**2 + 6 * x * y + y**2) - x - y) / 2


def _final_step(first_sum: Any, second_sum: Any) -> Any:
    """Returns the step that joins an s-composable sequence to an f-composable one."""
    x = 1 + first_sum
    w = 1 + 2 * second_sum
    return 1 + (np.sqrt(w**2 + 8 * x * w) - w) / 4


def _best_join(
    joining_step: Any, first_sums: Floats, second_sums: Floats, size: int
) -> tuple[_Join, float]:
    """Tries each place for the new step. Returns the join with the largest sum, and that sum."""
    first = first_sums[:size]
    second = second_sums[:size][::-1]
    steps = joining_step(first, second)
    sums = first + steps + second
    # Mirror images tie, and rounding must not choose between them.
    before = int(np.argmax(sums >= sums.max() * (1 - 1e-12)))
    return _Join(before, float(steps[before])), float(sums[before])
