"""The rule for divergence: how high the loss must be, and for how long.

A fractal cycle overshoots but comes back before it ends. So a run has diverged only if its loss is
high between cycles, or stays high at every place in them.
"""

import dataclasses
import math
from typing import NamedTuple

from tf_fractal.monitor.baseline import Baseline
from tf_fractal.steps.cycles import Place

PLAIN_CYCLE = 16  # updates that count as a cycle when the rate has none
SHORTEST_CYCLE = 4  # A shorter one counts as this long, to outlast a few bad batches.

_LASTING_CYCLES = 2
_UNSETTLED_CYCLES = 3
_RUNAWAY_UPDATES = 3
_ERRATIC_FALL = 10  # as a ratio of one loss to the next
_SETTLING_FACTOR = 8  # A long cycle settles about every 8√κ updates.


class Thresholds(NamedTuple):
    """Holds the rises that mean divergence, as `Baseline.rise` measures them.

    Attributes:
        lasting: The rise that the loss must not stay above for two cycles.
        severe: The rise that it must not stay above for one cycle.
        settled: The rise that three cycles in a row must not end above.
        runaway: Times the planned overshoot, the rise that it must not pass for three updates.
    """

    lasting: float = 0.5
    severe: float = 10.0
    settled: float = 1.0
    runaway: float = 1000.0


@dataclasses.dataclass
class Streaks:
    """Counts how long the loss has been above each threshold, and holds the detector's flags.

    Attributes:
        lasting: The updates in a row above `Thresholds.lasting`.
        severe: The updates in a row above `Thresholds.severe`.
        runaway: The updates in a row above `Thresholds.runaway`.
        cycles: The cycles in a row that ended above `Thresholds.settled`.
        since: The update from which the loss has been high.
        recovered: The updates in a row, since the alarm, at which the loss was not high.
        alarmed: Whether a fault has been reported, and the run has not come back from it.
        fit_updates: The updates of the present `fit`.
        may_restart: Whether the next loss is the first of a `fit`, and so may be on new data.
        largest_first: Whether cycles begin with their largest step.
        last_loss: The loss of the last update.
    """

    lasting: int = 0
    severe: int = 0
    runaway: int = 0
    cycles: int = 0
    since: int = 0
    recovered: int = 0
    alarmed: bool = False
    fit_updates: int = 0
    may_restart: bool = False
    largest_first: bool = True
    last_loss: float = 0.0

    @property
    def is_high(self) -> bool:
        """Whether the last loss was high, or the last cycle ended high."""
        return self.lasting > 0 or self.cycles > 0

    def add(
        self, step: int, loss: float, place: Place | None, baseline: Baseline, limits: Thresholds
    ) -> bool:
        """Counts an update's loss, and returns whether the run has diverged."""
        rise = baseline.rise(loss)
        # Until the noise is known, a steep fall shows that tiny batches make the loss erratic.
        fell_steeply = 0 < _ERRATIC_FALL * loss < self.last_loss
        is_erratic = fell_steeply and place is None and not baseline.noise
        self.last_loss = loss

        if not self.is_high:
            self.since = step
        if place is not None and place.position == 0:
            self.largest_first = place.multiplier == place.largest_multiplier
            self.cycles = _extend(self.cycles, rise > limits.settled)
        if rise <= limits.lasting or is_erratic:
            self.lasting = 0
            self.severe = 0
            self.runaway = 0
            return False

        self.lasting += 1
        self.severe = _extend(self.severe, rise > limits.severe)
        self.runaway = _extend(self.runaway, rise > limits.runaway * planned_overshoot(place))
        cycle_updates = _updates_to_settle(place)
        return (
            self.lasting >= _LASTING_CYCLES * cycle_updates
            or self.cycles >= _UNSETTLED_CYCLES
            or self.severe >= cycle_updates
            or (self.runaway >= _RUNAWAY_UPDATES and baseline.has_scale)
        )


def planned_overshoot(place: Place | None) -> float:
    """Returns the most by which a cycle may multiply a quadratic loss on its way."""
    if place is None or place.length == 1:
        return 1.0
    return (place.largest_multiplier * place.max_curvature) ** 2


def _updates_to_settle(place: Place | None) -> int:
    """Returns the updates within which a planned overshoot comes back."""
    if place is None:
        return PLAIN_CYCLE
    condition_number = place.largest_multiplier * place.max_curvature
    settling_updates = math.ceil(_SETTLING_FACTOR * math.sqrt(condition_number))
    return max(SHORTEST_CYCLE, min(place.length, settling_updates))


def _extend(streak: int, goes_on: bool) -> int:
    """Returns a streak's next length."""
    return streak + 1 if goes_on else 0
