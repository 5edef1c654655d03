"""An endless sequence of multipliers, and the look-up from an update's number into it.

The sequence is a warm-up, then some cycles, the last of which repeats. A run of known length also
has a tail: a shorter cycle that takes the place of the one that the run would leave unfinished.

    updates:  warm-up | first cycle | ... | last cycle | last cycle | tail | last cycle | ...
    table:    slow step | first cycle | ... | last cycle | tail

`Cycles.index` does the look-up with array operations, so that it can run in a training graph.
`Cycles.place` does it in plain Python, for callbacks.
"""

import bisect
import copy
import dataclasses
import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tf_fractal import checks
from tf_fractal.checks import Floats
from tf_fractal.steps.chebyshev import fractal_steps

_MAX_WARMUP_STEPS = 2**30


class Place(NamedTuple):
    """Describes where an update stands in its cycle. A warm-up step is a cycle of one.

    Attributes:
        position: The update's index in its cycle, from 0.
        length: The number of updates in the cycle.
        multiplier: The update's factor on the base rate.
        largest_multiplier: The largest such factor in the cycle.
        max_curvature: The largest curvature that the cycle is meant for, at a base rate of 1.
    """

    position: int
    length: int
    multiplier: float
    largest_multiplier: float
    max_curvature: float

    @property
    def ends_cycle(self) -> bool:
        """Whether this is the last update of its cycle."""
        return self.position == self.length - 1


class Cycles:
    """Maps an update's number to its multiplier and its place in the cycle.

    Pickled schedules hold this class's attributes by name, the private ones too.

    Args:
        cycles: The multipliers of each cycle. The last cycle repeats.
        warmup_steps: The number of updates before the first cycle.
        slow_step: The multiplier of those updates.
        max_curvature: The largest curvature that the cycles are meant for, at a base rate of 1.
            It is one number for all of them, or one for each.

    Attributes:
        table: Every multiplier. The whole warm-up shares the first entry.
        repeating: The multipliers of the last of `cycles`.
        repeat_from: The update from which that cycle repeats.
        tail_start: The update at which a run of known length begins its tail, or ends if it needs
            none. It is None if the length is unknown.
    """

    def __init__(
        self,
        cycles: Sequence[Floats],
        warmup_steps: int,
        slow_step: float,
        max_curvature: float | Sequence[float],
    ) -> None:
        self.warmup_steps = checks.integer("warmup_steps", warmup_steps, 0, _MAX_WARMUP_STEPS)
        self.table = np.concatenate([[slow_step], *cycles])
        self.repeating = cycles[-1]

        # The first update of each cycle, and then the first one after them all.
        lengths = [len(cycle) for cycle in cycles]
        self._starts = list(itertools.accumulate(lengths, initial=self.warmup_steps))
        self.repeat_from = self._starts[-2]

        largest_multipliers = [float(cycle.max()) for cycle in cycles]
        max_curvatures = np.broadcast_to(max_curvature, len(cycles)).tolist()
        self._limits = list(zip(largest_multipliers, max_curvatures, strict=True))
        self._warmup_place = Place(
            position=0,
            length=1,
            multiplier=slow_step,
            largest_multiplier=slow_step,
            max_curvature=max_curvatures[0],
        )

        self.tail_start: int | None = None
        self._tail_length = 0
        self._largest_in_tail = slow_step

    def ending_at(self, total_steps: int, shorter_cycle: Callable[[int], Floats]) -> "Cycles":
        """Returns a copy with a tail, so that a cycle ends after `total_steps` updates.

        Training that goes on past that end begins the replaced cycle again, at its full length.

        Args:
            total_steps: The number of updates in the run.
            shorter_cycle: Returns the multipliers for a tail of a given length.
        """
        tail_length = self.place(total_steps).position
        ended = copy.copy(self)
        ended.tail_start = total_steps - tail_length
        ended._tail_length = tail_length
        if tail_length:
            tail = shorter_cycle(tail_length)
            ended.table = np.concatenate([self.table, tail])
            ended._largest_in_tail = float(tail.max())
        return ended

    def index(self, update: Any, ops: Any = np) -> Any:
        """Returns the index in `table` of an update's multiplier.

        Args:
            update: The update's number, or an array or tensor of such numbers.
            ops: The module to compute with, which is NumPy or `keras.ops`.
        """
        if self.tail_start is None or not self._tail_length:
            return self._index_without_tail(update, ops)
        tail_end = self.tail_start + self._tail_length
        past_end = update - tail_end
        update_without_tail = ops.where(past_end >= 0, update - self._tail_length, update)
        is_in_tail = ops.logical_and(update >= self.tail_start, past_end < 0)
        index_in_tail = past_end + len(self.table)
        index_elsewhere = self._index_without_tail(update_without_tail, ops)
        return ops.where(is_in_tail, index_in_tail, index_elsewhere)

    def earliest_equivalent(self, update: int) -> int:
        """Returns an early update from which the sequence goes on as it does from `update`."""
        if self._tail_length:
            return update
        return self._without_repeats(update)

    def place(self, update: int) -> Place:
        """Returns where an update stands in its cycle."""
        if self.tail_start is not None and update >= self.tail_start:
            position = update - self.tail_start
            if position < self._tail_length:
                return self._place_in_tail(position)
            update -= self._tail_length
        if update < self.warmup_steps:
            return self._warmup_place
        update = self._without_repeats(update)
        cycle = bisect.bisect_right(self._starts, update) - 1
        start = self._starts[cycle]
        length = self._starts[cycle + 1] - start
        multiplier = self.table.item(update - self.warmup_steps + 1)
        largest_multiplier, max_curvature = self._limits[cycle]
        return Place(update - start, length, multiplier, largest_multiplier, max_curvature)

    def _place_in_tail(self, position: int) -> Place:
        """Returns the place of the tail's update at `position`."""
        return Place(
            position=position,
            length=self._tail_length,
            multiplier=self.table.item(position - self._tail_length),  # The tail ends the table.
            largest_multiplier=self._largest_in_tail,
            max_curvature=self._warmup_place.max_curvature,
        )

    def _without_repeats(self, update: int) -> int:
        """Maps an update in any repeat of the last cycle to its counterpart in the first."""
        position = (update - self.repeat_from) % len(self.repeating)
        return min(update, self.repeat_from + position)

    def _index_without_tail(self, update: Any, ops: Any) -> Any:
        """Returns the index in `table` that an update has if the sequence has no tail."""
        period = len(self.repeating)
        if self.repeat_from == 0:  # The usual case takes fewer operations in the training graph.
            return update % period + 1
        position = (update - self.repeat_from) % period
        without_repeats = ops.minimum(update, self.repeat_from + position)
        return ops.maximum(without_repeats - (self.warmup_steps - 1), 0)


@dataclasses.dataclass
class FractalOptions:
    """Checks the arguments that `FractalSchedule` and `FractalMultiplier` share, and makes cycles.

    `FractalSchedule` documents the fields. They are converted to plain Python values, so that they
    can go into a config.
    """

    min_curvature: float
    max_curvature: float
    cycle_length: int
    reverse: bool
    max_cycle_length: int | None
    slow_step_every: int | None
    warmup_steps: int

    def __post_init__(self) -> None:
        self.min_curvature, self.max_curvature = checks.curvatures(
            self.min_curvature, self.max_curvature
        )
        self.cycle_length = checks.cycle_length(self.cycle_length)
        self.reverse = checks.boolean("reverse", self.reverse)
        self.warmup_steps = checks.integer("warmup_steps", self.warmup_steps, 0)
        if self.max_cycle_length is not None:
            self.max_cycle_length = checks.integer(
                "max_cycle_length", self.max_cycle_length, self.cycle_length, checks.CYCLE_LIMIT
            )
        if self.slow_step_every is not None:
            self.slow_step_every = checks.integer("slow_step_every", self.slow_step_every)
            if self.slow_step_every > self.final_length:
                warnings.warn(
                    f"`slow_step_every={self.slow_step_every}` adds no step, because it counts "
                    f"within a cycle and the longest has {self.final_length}.",
                    stacklevel=4,
                )

    @property
    def final_length(self) -> int:
        """The length of the cycle that repeats, not counting slow steps."""
        if self.max_cycle_length is None:
            return self.cycle_length
        return self.max_cycle_length

    def cycles(self) -> Cycles:
        """Returns the warm-up and the cycles, which double in length up to `final_length`."""
        lengths = [self.cycle_length]
        while lengths[-1] < self.final_length:
            lengths.append(min(2 * lengths[-1], self.final_length))
        cycles = [self._cycle(length) for length in lengths]
        return Cycles(cycles, self.warmup_steps, self._slow_step, self.max_curvature)

    def shorter_cycle(self, updates: int) -> Floats:
        """Returns a Chebyshev cycle of so many updates, slow steps included."""
        if self.slow_step_every is None:
            return self._cycle(updates)
        slow_steps = updates // (self.slow_step_every + 1)
        cycle = self._cycle(updates - slow_steps)
        return cycle[:updates]  # A last slow step may not fit.

    @property
    def _slow_step(self) -> float:
        return 1 / self.max_curvature

    def _cycle(self, length: int) -> Floats:
        """Returns `length` Chebyshev steps, with any slow steps inserted among them."""
        steps = fractal_steps(self.min_curvature, self.max_curvature, length, self.reverse)
        if self.slow_step_every is None:
            return steps
        positions = np.arange(self.slow_step_every, length + 1, self.slow_step_every)
        return np.insert(steps, positions, self._slow_step)
