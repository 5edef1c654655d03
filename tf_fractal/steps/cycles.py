"""An endless sequence of multipliers: a warm-up, then cycles, the last of which repeats."""

import bisect
import dataclasses
import itertools
import warnings
from collections.abc import Sequence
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


class Cycles:
    """Maps an update's number to its multiplier and its place in the cycle."""

    def __init__(
        self, cycles: Sequence[Floats], warmup_steps: int, slow_step: float, max_curvature: float
    ) -> None:
        self.warmup_steps = checks.integer("warmup_steps", warmup_steps, 0, 2**30)
        self._warmup_place = Place(0, 1, slow_step, slow_step, max_curvature)
        self.repeating = cycles[-1]
        # The whole warm-up shares the table's first entry.
        self.table = np.concatenate([[slow_step], *cycles])
        self._starts = list(itertools.accumulate(map(len, cycles), initial=self.warmup_steps))
        self._limits = [(float(cycle.max()), max_curvature) for cycle in cycles]
        self.repeat_from = self._starts[-2]

    def index(self, update: Any, ops: Any = np) -> Any:
        """Returns the table index of `update`; `ops` is NumPy or `keras.ops`."""
        period = len(self.repeating)
        if self.repeat_from == 0:
            return update % period + 1
        wrapped = ops.minimum(update, self.repeat_from + (update - self.repeat_from) % period)
        return ops.maximum(wrapped - (self.warmup_steps - 1), 0)

    def earliest_equivalent(self, update: int) -> int:
        """Returns the first update from which the sequence goes on as it does from `update`."""
        return min(update, self.repeat_from + (update - self.repeat_from) % len(self.repeating))

    def place(self, update: int) -> Place:
        if update < self.warmup_steps:
            return self._warmup_place
        update = self.earliest_equivalent(update)
        cycle = bisect.bisect_right(self._starts, update) - 1
        start, end = self._starts[cycle], self._starts[cycle + 1]
        multiplier = self.table.item(update - self.warmup_steps + 1)
        return Place(update - start, end - start, multiplier, *self._limits[cycle])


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

    def _cycle(self, length: int) -> Floats:
        steps = fractal_steps(self.min_curvature, self.max_curvature, length, self.reverse)
        if self.slow_step_every is None:
            return steps
        after = np.arange(self.slow_step_every, length + 1, self.slow_step_every)
        return np.insert(steps, after, 1 / self.max_curvature)
