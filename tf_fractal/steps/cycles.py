"""An endless sequence of multipliers: a warm-up, then cycles, the last of which repeats."""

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


class Place(NamedTuple):
    """Where an update stands in its cycle. A warm-up step is a cycle of one."""

    position: int
    length: int
    multiplier: float
    largest_multiplier: float
    max_curvature: float  # the most that the cycle is meant for, at a base rate of 1

    @property
    def ends_cycle(self) -> bool:
        """Whether this is the last update of its cycle."""
        return self.position == self.length - 1


class Cycles:
    """Maps an update's number to its multiplier and its place in the cycle.

    Attributes:
        table: Every multiplier. The whole warm-up shares the first entry.
        repeat_from: The update from which the last of `cycles` repeats.
        tail_start: Where a run of known length begins its shortened last cycle, or ends if it
            needs none. None if the length is unknown.
    """

    def __init__(
        self,
        cycles: Sequence[Floats],
        warmup_steps: int,
        slow_step: float,
        max_curvature: float | Sequence[float],
    ) -> None:
        """`max_curvature` is one number for all the cycles, or one for each."""
        curvatures = np.broadcast_to(max_curvature, len(cycles)).tolist()
        self.warmup_steps = checks.integer("warmup_steps", warmup_steps, 0, 2**30)
        self._warmup_place = Place(0, 1, slow_step, slow_step, curvatures[0])
        self.repeating = cycles[-1]
        self.table = np.concatenate([[slow_step], *cycles])
        self._starts = list(itertools.accumulate(map(len, cycles), initial=self.warmup_steps))
        self._limits = list(zip((float(cycle.max()) for cycle in cycles), curvatures, strict=True))
        self.repeat_from = self._starts[-2]
        self.tail_start: int | None = None
        self._tail_length = 0
        self._largest_in_tail = slow_step

    def ending_at(self, total_steps: int, shorter_cycle: Callable[[int], Floats]) -> "Cycles":
        """Returns a copy whose last cycle is shortened to end after `total_steps` updates.

        Training that goes on past that end begins the cycle again, at its full length.
        """
        ended = copy.copy(self)
        ended._tail_length = self.place(total_steps).position
        ended.tail_start = total_steps - ended._tail_length
        if ended._tail_length:
            tail = shorter_cycle(ended._tail_length)
            ended.table = np.concatenate([self.table, tail])
            ended._largest_in_tail = float(tail.max())
        return ended

    def index(self, update: Any, ops: Any = np) -> Any:
        """Returns the table index of `update`; `ops` is NumPy or `keras.ops`."""
        if self.tail_start is None or not self._tail_length:
            return self._endless_index(update, ops)
        past_end = update - (self.tail_start + self._tail_length)
        endless = ops.where(past_end >= 0, update - self._tail_length, update)
        is_in_tail = ops.logical_and(update >= self.tail_start, past_end < 0)
        return ops.where(is_in_tail, past_end + len(self.table), self._endless_index(endless, ops))

    def earliest_equivalent(self, update: int) -> int:
        """Returns an early update from which the sequence goes on as it does from `update`."""
        if self._tail_length:
            return update
        return self._wrapped(update)

    def place(self, update: int) -> Place:
        """Returns where `update` stands in its cycle."""
        if self.tail_start is not None and update >= self.tail_start:
            position = update - self.tail_start
            if position < self._tail_length:
                return self._warmup_place._replace(
                    position=position,
                    length=self._tail_length,
                    multiplier=self.table.item(position - self._tail_length),
                    largest_multiplier=self._largest_in_tail,
                )
            update -= self._tail_length
        if update < self.warmup_steps:
            return self._warmup_place
        update = self._wrapped(update)
        cycle = bisect.bisect_right(self._starts, update) - 1
        start = self._starts[cycle]
        length = self._starts[cycle + 1] - start
        multiplier = self.table.item(update - self.warmup_steps + 1)
        return Place(update - start, length, multiplier, *self._limits[cycle])

    def _wrapped(self, update: int) -> int:
        return min(update, self.repeat_from + (update - self.repeat_from) % len(self.repeating))

    def _endless_index(self, update: Any, ops: Any) -> Any:
        period = len(self.repeating)
        if self.repeat_from == 0:
            return update % period + 1
        wrapped = ops.minimum(update, self.repeat_from + (update - self.repeat_from) % period)
        return ops.maximum(wrapped - (self.warmup_steps - 1), 0)


@dataclasses.dataclass
class FractalOptions:
    """The options that the fractal schedule and its callback form share, as plain values."""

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
        return self.max_cycle_length or self.cycle_length

    def cycles(self) -> Cycles:
        lengths = [self.cycle_length]
        while lengths[-1] < self.final_length:
            lengths.append(min(2 * lengths[-1], self.final_length))
        cycles = [self._cycle(length) for length in lengths]
        return Cycles(cycles, self.warmup_steps, 1 / self.max_curvature, self.max_curvature)

    def shorter_cycle(self, updates: int) -> Floats:
        """Returns a Chebyshev cycle of so many updates, slow steps included."""
        if self.slow_step_every is None:
            return self._cycle(updates)
        slow_steps = updates // (self.slow_step_every + 1)
        return self._cycle(updates - slow_steps)[:updates]  # A last slow step may not fit.

    def _cycle(self, length: int) -> Floats:
        steps = fractal_steps(self.min_curvature, self.max_curvature, length, self.reverse)
        if self.slow_step_every is None:
            return steps
        after = np.arange(self.slow_step_every, length + 1, self.slow_step_every)
        return np.insert(steps, after, 1 / self.max_curvature)
