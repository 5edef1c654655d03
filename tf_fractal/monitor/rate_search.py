"""Chooses how far to lower the rate, from the losses of short trial runs."""

import math
from collections.abc import Callable

_SMALLEST_FACTOR = 1e-12
_SMALLEST_SCALE = 1e-30
_SAFETY_DIVISOR = 2.0  # A short trial favours a higher rate than a long run does.
_PATIENCE = 2  # trials in a row that say that a smaller factor will not help

# Changes of the loss within a trial, in units of the loss's scale.
_CLEAR_FALL = 0.1
_NO_CHANGE = 1e-3
_BLOW_UP = 100

# A trial is about as good as the best if it is within these shares of it.
_SHARE_OF_FALL = 0.1
_SHARE_OF_LOSS_EARLY = 0.01
_SHARE_OF_LOSS_LATE = 0.1


def choose_factor(trial: Callable[[float], float], start: float, first: float) -> float:
    """Returns half of the largest factor on the rate that does about as well as any.

    Args:
        trial: Takes a factor, and returns the loss after a few updates at the rate times that.
        start: The loss before those updates.
        first: The loss with which the run began.

    Examples:
        >>> choose_factor(lambda factor: (1 - 64 * factor) ** 16, start=1.0, first=1.0)
        0.0078125
    """
    scale = max(abs(start), abs(first - start), _SMALLEST_SCALE)
    losses = _try_falling_factors(trial, start, scale)
    best = min(losses.values())

    # Late in a run the smallest rate always wins a short trial, by removing noise.
    is_late = start < first - scale / 2
    share_of_loss = _SHARE_OF_LOSS_LATE if is_late else _SHARE_OF_LOSS_EARLY
    tolerance = _SHARE_OF_FALL * max(start - best, 0) + share_of_loss * abs(best)
    good_factors = [factor for factor, loss in losses.items() if loss <= best + tolerance]
    return max(good_factors) / _SAFETY_DIVISOR


def _try_falling_factors(
    trial: Callable[[float], float], start: float, scale: float
) -> dict[float, float]:
    """Returns the loss at each factor, from ½ down to where smaller ones stop helping."""
    losses: dict[float, float] = {}
    good_loss = start - _CLEAR_FALL * scale
    factor = 0.5
    past_best = 0  # trials in a row that lose to an earlier, good one
    unchanged = 0  # trials in a row that hardly move the loss
    while factor > _SMALLEST_FACTOR and past_best < _PATIENCE and unchanged < _PATIENCE:
        loss = trial(factor)
        if math.isnan(loss):
            loss = math.inf
        losses[factor] = loss

        if min(losses.values()) < min(loss, good_loss):
            past_best += 1
        else:
            past_best = 0
        if abs(loss - start) <= _NO_CHANGE * scale:
            unchanged += 1
        else:
            unchanged = 0

        has_blown_up = loss > start + _BLOW_UP * scale
        factor /= 4 if has_blown_up else 2
    return losses
