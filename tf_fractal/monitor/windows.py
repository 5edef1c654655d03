"""Cuts a run into windows that end where its weights have settled."""

import dataclasses
import statistics

from tf_fractal.steps.cycles import Place

_SHORTEST, _LONGEST = 16, 256


@dataclasses.dataclass
class Windows:
    """A window is a whole number of cycles, or part of a very long one.

    >>> windows = Windows()
    >>> [level for step in range(40) if (level := windows.add(step, None)) is not None]
    [7.5, 23.5]
    """

    losses: list[float] = dataclasses.field(default_factory=list)
    starts: list[float] = dataclasses.field(default_factory=list)

    def add(self, loss: float, place: Place | None) -> float | None:
        """Returns the window's usual loss, planned overshoots aside, if this update ends it."""
        self.losses.append(loss)
        if place is None or place.position == 0:
            self.starts.append(loss)
        ends_cycle = place is None or place.position == place.length - 1
        if len(self.losses) < (_SHORTEST if ends_cycle else _LONGEST):
            return None
        level = statistics.median(self.losses)
        if place is not None and self.starts:
            level = min(level, statistics.median(self.starts))
        self.losses, self.starts = [], []
        return level
