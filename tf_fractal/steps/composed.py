"""Steps for smooth convex losses, made by joining two shorter sequences around one new step.

The size of the joining step depends only on the sums of the two sequences, and the larger the sum
of the result, the better its guarantee. Grimmer, Shu and Wang have two kinds of sequence. Their
s-composable ones, called "inner" here, can come before a joining step. Their f-composable ones,
called "final" here, end a run. Within this module, steps are in units of 1/M.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from tf_fractal import checks
from tf_fractal.checks import Floats
from tf_fractal.steps.silver import SILVER_RATIO, silver_steps

_MAX_COMPOSED_LENGTH = 2**13  # The search's cost grows with the square of the length.
_TIE_TOLERANCE = 1e-12


class _Join(NamedTuple):
    """Describes a join: how many steps come before the joining step, and that step's size."""

    steps_before: int
    step: float


def composed_steps(max_curvature: float, cycle_length: int) -> Floats:
    """Returns the best known steps for a smooth convex loss and a run of known length.

    They are the optimized basic schedules of Grimmer, Shu and Wang (arXiv:2410.16249). From a
    start at distance D from the optimum, they leave a loss within

        M · D² / (2 + 4M · the sum of the steps)

    of the lowest. `theory.composed_loss` computes that bound. It holds only after the last step.

    Args:
        max_curvature: M, a bound on the loss's curvature everywhere.
        cycle_length: T, the number of updates in the run, from 1 to 8,192.

    Returns:
        T steps, as a float64 array.

    Examples:
        >>> import tf_fractal
        >>> tf_fractal.composed_steps(1.0, 2).round(4).tolist()
        [1.4142, 1.8768]
    """
    smoothness = checks.positive("max_curvature", max_curvature)
    length = checks.integer("cycle_length", cycle_length, 1, _MAX_COMPOSED_LENGTH)

    # Dynamic programming: the best sequence of each size joins the best ones of two smaller sizes.
    inner_sums = np.zeros(length + 1)
    final_sums = np.zeros(length + 1)
    inner_joins = {}
    final_joins = {}
    for size in range(1, length + 1):
        inner_joins[size], inner_sums[size] = _best_join(_inner_step, inner_sums, inner_sums, size)
        final_joins[size], final_sums[size] = _best_join(_final_step, inner_sums, final_sums, size)

    def unfold(joins: dict[int, _Join], size: int) -> list[float]:
        if size == 0:
            return []
        join = joins[size]
        before = unfold(inner_joins, join.steps_before)
        after = unfold(joins, size - 1 - join.steps_before)
        return [*before, join.step, *after]

    return np.array(unfold(final_joins, length)) / smoothness


def anytime_steps(max_curvature: float, cycle_length: int) -> Floats:
    """Returns steps that accelerate on a smooth convex loss wherever the run stops.

    Zhang, Lee, Du and Chen (arXiv:2411.17668) chain ever longer blocks of silver steps, so that
    the loss after t steps falls as t^−1.119. A longer sequence begins with the shorter one.
    `theory.anytime_loss` gives their worst case.

    Args:
        max_curvature: M, a bound on the loss's curvature everywhere.
        cycle_length: T, from 1 to 2**20. Make it at least the number of updates in the run.

    Returns:
        T steps, as a float64 array.

    Examples:
        >>> import tf_fractal
        >>> tf_fractal.anytime_steps(1.0, 5).round(4).tolist()
        [1.6012, 1.4142, 2.2606, 1.4142, 2.5879]
    """
    smoothness = checks.positive("max_curvature", max_curvature)
    length = checks.cycle_length(cycle_length)
    steps = itertools.chain.from_iterable(anytime_blocks())
    return np.fromiter(steps, np.float64, length) / smoothness


def anytime_blocks() -> Iterator[Floats]:
    """Yields the anytime steps without end, in blocks of a joining step and then silver steps."""
    sum_so_far = 0.0
    for order in itertools.count(1):
        silver = silver_steps(1.0, 2**order - 1)
        repeats = math.floor(2 * SILVER_RATIO**order)
        for _ in range(repeats):
            joining_step = _inner_step(sum_so_far, silver.sum())
            block = np.insert(silver, 0, joining_step)
            sum_so_far += block.sum()
            yield block


def _inner_step(first_sum: Any, second_sum: Any) -> Any:
    """Returns the step that joins two inner sequences into another."""
    x = 1 + first_sum
    y = 1 + second_sum
    return 1 + (np.sqrt(x**2 + 6 * x * y + y**2) - x - y) / 2


def _final_step(first_sum: Any, second_sum: Any) -> Any:
    """Returns the step that joins an inner sequence to a final one."""
    x = 1 + first_sum
    w = 1 + 2 * second_sum
    return 1 + (np.sqrt(w**2 + 8 * x * w) - w) / 4


def _best_join(
    joining_step: Callable[[Floats, Floats], Floats],
    first_sums: Floats,
    second_sums: Floats,
    size: int,
) -> tuple[_Join, float]:
    """Returns the join of `size` steps that has the largest sum, and that sum.

    Args:
        joining_step: Gives the new step from the sums of the sequences before and after it.
        first_sums: The best sum at each smaller size, for the sequence before the new step.
        second_sums: The same for the sequence after it.
        size: The number of steps in the result.
    """
    sums_before = first_sums[:size]
    sums_after = second_sums[:size][::-1]
    steps = joining_step(sums_before, sums_after)
    sums = sums_before + steps + sums_after
    # Mirror images tie, and rounding must not choose between them.
    is_best = sums >= sums.max() * (1 - _TIE_TOLERANCE)
    best = int(np.argmax(is_best))
    return _Join(best, float(steps[best])), float(sums[best])
