"""Chooses how far to lower the rate, from short trial runs."""

import math
from collections.abc import Callable

_SMALLEST_FACTOR = 1e-12
# A short trial favours a higher rate than a long run does.
_MARGIN = 2.0


def choose_factor(trial: Callable[[float], float], start: float, first: float) -> float:
    """Returns half of the largest factor that does about as well as any.

    Args:
        trial: Gives the loss after a few updates at the rate times a factor.
        start: That loss before those updates.
        first: The loss with which the run began.

    >>> choose_factor(lambda factor: (1 - 64 * factor) ** 16, start=1.0, first=1.0)
    0.0078125
    """
    scale = max(abs(start), abs(first - start), 1e-30)
    losses: dict[float, float] = {}
    factor, worse, idle = 0.5, 0, 0
    while factor > _SMALLEST_FACTOR and worse < 2 and idle < 2:
        loss = trial(factor)
        losses[factor] = loss = math.inf if math.isnan(loss) else loss
        best = min(losses.values())
        worse = worse + 1 if best < min(loss, start - 0.1 * scale) else 0
        idle = idle + 1 if abs(loss - start) <= 1e-3 * scale else 0
        factor /= 4 if loss > start + 100 * scale else 2
    best = min(losses.values())
    # Late in a run the smallest rate always wins a short trial, by removing noise.
    slack = 0.1 * max(start - best, 0) + (0.1 if start < first - scale / 2 else 0.01) * abs(best)
    return max(factor for factor, loss in losses.items() if loss <= best + slack) / _MARGIN
