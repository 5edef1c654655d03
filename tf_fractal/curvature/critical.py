"""Finds the edge of stability along an optimizer's own update, from losses alone.

The search doubles or halves a multiple of the update until it brackets the one at which the loss
is back at its starting value, and then bisects. The measure is from arXiv:2601.16979.
"""

import math
from collections.abc import Callable

_MAX_DOUBLINGS = 10
_BISECTIONS = 3  # They leave a bracket 9% wide, whose middle is within 4.5%.


def critical_multiple(loss_at: Callable[[float], float], guess: float = 1.0) -> float | None:
    """Finds the multiple of an update past which the loss is higher than it was before it.

    Args:
        loss_at: Returns the loss after a given multiple of the update.
        guess: Where to start. From within a factor of 2, the search takes seven losses.

    Returns:
        The multiple, or None if none is within a factor of 1,024 of the guess. That is so if the
        update points uphill.

    Examples:
        >>> round(critical_multiple(lambda multiple: (1 - multiple / 3) ** 2))
        6
    """
    initial_loss = loss_at(0.0)

    def raises_loss(multiple: float) -> bool:
        return not loss_at(multiple) <= initial_loss  # NaN counts as a rise.

    bracket = _find_bracket(raises_loss, guess)
    if bracket is None:
        return None
    low, high = bracket
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        if raises_loss(middle):
            high = middle
        else:
            low = middle
    if loss_at(low / 2) < initial_loss:
        return math.sqrt(low * high)
    return None  # The loss does not fall before it rises, so only rounding has been measured.


def _find_bracket(raises_loss: Callable[[float], bool], guess: float) -> tuple[float, float] | None:
    """Returns a multiple that does not raise the loss and its double, which does."""
    is_too_large = raises_loss(guess)
    factor = 0.5 if is_too_large else 2.0
    for _ in range(_MAX_DOUBLINGS):
        neighbour = guess * factor
        if raises_loss(neighbour) != is_too_large:
            return min(guess, neighbour), max(guess, neighbour)
        guess = neighbour
    return None
