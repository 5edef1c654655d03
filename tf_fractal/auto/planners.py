"""Ways to choose the next cycle: for exact gradients, preconditioned ones and noisy ones.

Every rule is a ratio, so scaling the loss changes nothing. docs/auto.md explains the rules.
"""

import dataclasses
import math

import numpy as np

from tf_fractal import theory
from tf_fractal.steps.plans import Plan


@dataclasses.dataclass
class ExactPlanner:
    """Reversed cycles that double in length, with M just above the measured curvature."""

    MARGIN = 1.1
    MAX_LENGTH = 4096
    MAX_FALL = 4.0
    # T·√(m/M) stays between these. Below, a cycle damps too little; above, it gains no more.
    MIN_DEPTH, MAX_DEPTH = 1.0, 2.5
    SECOND_CHANCES = 1

    floor: float  # under M, since curvature measured at one point can miss what lies ahead
    length: int = 4
    floor_fall: float = MAX_FALL  # how far M may fall from one cycle to the next
    low_estimate: float = 0.0
    slow_curvature: float = 0.0

    def plan(self, largest: float, known_low: float, remaining: float, settle: bool) -> Plan:
        high = max(self.MARGIN * largest, self.floor)
        if settle:  # The last, largest step may only have stirred up the sharp directions.
            return Plan(high / 4, high, int(min(4, remaining)), reverse=False)
        low = min(max(self.low_estimate, known_low), high / 2)
        length = self.length
        if low > 0:
            length = min(length, max(4, math.ceil(self.MAX_DEPTH * math.sqrt(high / low))))
        if remaining < 1.5 * length:  # Most of a reversed cycle's gain comes at its end.
            length = int(remaining)
        return Plan(max(low, high * (self.MIN_DEPTH / length) ** 2), high, length, reverse=True)

    def accept(self, plan: Plan, along_move: float) -> None:
        """`along_move` is the curvature along the cycle's move, which slow directions dominate."""
        if plan.reverse:
            self.length = min(max(4, 2 * plan.cycle_length), self.MAX_LENGTH)
        self.floor = plan.max_curvature / self.floor_fall
        self.floor_fall = min(self.MAX_FALL, self.floor_fall**1.5)
        # It falls towards the smallest curvature from above, so continue its trend.
        trend = along_move / self.slow_curvature if self.slow_curvature > 0 else 0.0
        self.slow_curvature = max(along_move, 0.0)
        self.low_estimate = self.slow_curvature * float(np.clip(trend, 0.25, 0.85))

    def reject(self, plan: Plan) -> None:
        self.length = max(2, (plan.cycle_length if plan.reverse else self.length // 2) // 2)
        self.floor, self.floor_fall = 2 * plan.max_curvature, 1.05


@dataclasses.dataclass
class CautiousPlanner(ExactPlanner):
    """Plans cycles that will be run again, with no means to undo a bad one.

    Rounding sends that run along another path, where a large step may meet a kink that the
    rehearsal missed. The curvature then jumps back up, so M stays above all that it has been.
    """

    MARGIN = 1.5
    MAX_LENGTH = 128
    MAX_FALL = 2.0

    floor_fall: float = MAX_FALL
    sharpest: float = 0.0

    def plan(self, largest: float, known_low: float, remaining: float, settle: bool) -> Plan:
        self.sharpest = max(self.sharpest, largest)
        return super().plan(self.sharpest, known_low, remaining, settle)


@dataclasses.dataclass
class WhitenedPlanner:
    """Reversed cycles as short as the spectrum allows, since each ends with better factors."""

    MAX_LENGTH = 1024
    LOWEST_SHARE = 0.4  # of the curvature along the last move, for the next cycle's m
    REPEAT_SHARE = 0.25  # A late cycle is repeated for this share of the updates so far.

    low: float = 1.0
    length: int = 1
    caution: float = 1.0

    def plan(self, largest: float, updates: int, remaining: float) -> Plan:
        high = largest * self.caution
        low = min(self.low, high)
        length = max(1, math.ceil(math.sqrt(high / low - 1)))
        length = int(min(length, 2 * self.length, self.MAX_LENGTH, remaining))
        repeats = int(max(1, min(self.REPEAT_SHARE * updates, remaining) / length))
        return Plan(max(low, high / (1 + length**2)), high, length, reverse=True, repeats=repeats)

    def accept(self, plan: Plan, along_move: float | None) -> None:
        """`along_move` is None if the loss changed too little to show it."""
        self.length, self.caution = plan.cycle_length, max(1.0, self.caution / 2)
        if along_move is not None:
            along_move = max(along_move, plan.min_curvature / 4)
            self.low = along_move * min(max(along_move, self.LOWEST_SHARE), 1.0)

    def reject(self, plan: Plan) -> None:
        self.length, self.low = max(1, plan.cycle_length // 4), 4 * plan.min_curvature
        self.caution = min(3 * self.caution, 1e12)


@dataclasses.dataclass
class NoisyPlanner:
    """Forward cycles of 8, whose mean rate rises for as long as the overshoot stays small.

    A network's curvature adapts to the rate it is trained with, so it cannot set that rate.
    It sets how widely the steps must spread for the mean rate to be stable.
    """

    LENGTH = 8
    MARGIN = 2.4
    MIN_SPREAD, MAX_SPREAD = 3.0, 80.0
    CALM_OVERSHOOT = 0.3
    SPEED_UP, EASE_OFF, BACK_OFF = 1.33, 1.1, 1.4
    COOL_DOWN = 0.125  # the last part of a run, over which the rate falls to zero
    SECOND_CHANCES = 2

    mean_rate: float
    repeats: int = 1

    def plan(self, largest: float, known_low: float, remaining: float, total: float) -> Plan:
        length, rate = int(min(self.LENGTH, remaining)), self.mean_rate
        if remaining < self.COOL_DOWN * total:
            rate *= remaining / (self.COOL_DOWN * total)
        high = self.MARGIN * max(largest, 0.0)
        spread = min(high * rate, math.sqrt(self.MAX_SPREAD)) ** 2
        if known_low:
            spread = min(spread, high / known_low)
        spread = max(spread, self.MIN_SPREAD if remaining > length else 1.0)
        high = theory.mean_step(1 / spread, 1.0, length) / rate
        repeats = int(min(self.repeats, remaining / length))
        return Plan(high / spread, high, length, reverse=False, repeats=repeats)

    def accept(self, overshoot: float, max_repeats: float) -> None:
        if overshoot < self.CALM_OVERSHOOT:
            self.mean_rate *= self.SPEED_UP
        self.repeats = int(max(1, min(2 * self.repeats, max_repeats)))

    def hesitate(self) -> None:
        self.mean_rate /= self.EASE_OFF

    def reject(self, in_a_row: int) -> None:
        self.mean_rate /= self.BACK_OFF ** min(in_a_row, 4)
        self.repeats = max(1, self.repeats // 2)
