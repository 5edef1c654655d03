"""The edge of stability along an optimizer's own update, from losses alone (arXiv:2601.16979)."""

import math
from collections.abc import Callable

_MOST_DOUBLINGS = 10
_BISECTIONS = 3  # They leave a bracket 9% wide, whose middle is within 4.5%.


def critical_multiple(loss_at: Callable[[float], float], guess: float = 1.0) -> float | None:
    """Finds the multiple of an update past which the loss is higher than it was before it.

    Args:
        loss_at: Returns the loss after a given multiple of the update.
        guess: Where to start. From within a factor of 2, the search takes seven losses.

    Returns:
        The multiple, or None if none is within a factor of 1,024 of the guess. That is so if the
        update points uphill.

    >>> round(critical_multiple(lambda multiple: (1 - multiple / 3) ** 2))
    6
    """
    first = loss_at(0.0)

    def is_higher(multiple: float) -> bool:
        return not loss_at(multiple) <= first

    starts_higher = is_higher(guess)
    factor = 0.5 if starts_higher else 2.0
    for _ in range(_MOST_DOUBLINGS):
        if is_higher(guess * factor) != starts_higher:
            break
        guess *= factor
    else:
        return None

    low, high = sorted((guess, guess * factor))
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        if is_higher(middle):
            high = middle
        else:
            low = middle
    # Where the loss does not fall before it rises, only rounding has been measured.
    return math.sqrt(low * high) if loss_at(low / 2) < first else None
