"""Planners, which choose the next cycle's bounds m and M and its length T.

There is one for exact gradients, one for preconditioned ones and one for noisy ones. Each proposes
a `Plan`, and is then told whether that was accepted or rejected. Every rule is a ratio, so scaling
the loss changes nothing. docs/auto.md lists the rules. Saved states hold the fields by name.
"""

import dataclasses
import math

from tf_fractal import theory
from tf_fractal.steps.plans import Plan

_FLAT_RATIO = 10  # The loss is flat if its gradient implies this many times the measured curvature.


def clip(value: float, lowest: float, highest: float) -> float:
    """Returns the number from `lowest` to `highest` that is nearest to `value`."""
    return min(max(value, lowest), highest)


def initial_curvature(loss: float, squared_gradient: float, measured: float) -> float:
    """Returns the curvature to set the first rate by: the measured one, unless the loss is flat.

    A smooth loss that cannot go below zero has a curvature of at least ‖gradient‖² / (2 · loss)
    somewhere. That matters where it is flat for now, as the Huber loss is far from its targets.
    """
    implied = squared_gradient
    if loss != 0:
        implied /= 2 * abs(loss)
    if measured > 0 and implied < _FLAT_RATIO * measured:
        return measured
    curvature = max(measured, implied)
    if curvature == 0:
        return 1.0
    return curvature


@dataclasses.dataclass
class ExactPlanner:
    """Plans reversed cycles that double in length, with M just above the measured curvature.

    Attributes:
        floor: A lower bound on M, since curvature measured at one point can miss what lies ahead.
        length: The most steps that the next cycle should have.
        floor_fall: The factor by which M may fall from one cycle to the next.
        low_estimate: An estimate of the smallest curvature, or 0 if there is none.
        slow_curvature: The curvature along the move of the last accepted cycle.
    """

    SECOND_CHANCES = 1
    MARGIN = 1.1  # M over the measured curvature

    SHORT_LENGTH = 4
    MIN_LENGTH = 2
    MAX_LENGTH = 4096
    MAX_STRETCH = 1.5  # A cycle may be this many times longer, to end with the run.
    SETTLING_SPREAD = 4  # M/m
    # T·√(m/M) stays between these. Below, a cycle damps too little, and above, it gains no more.
    MIN_DEPTH = 1.0
    MAX_DEPTH = 2.5

    # `floor_fall` drops to its minimum at a rejection, and each acceptance raises it to a power.
    MIN_FALL = 1.05
    MAX_FALL = 4.0
    FALL_EXPONENT = 1.5
    # The range of the factor by which `slow_curvature` is expected to fall.
    MIN_TREND = 0.25
    MAX_TREND = 0.85

    floor: float
    length: int = SHORT_LENGTH
    floor_fall: float = MAX_FALL
    low_estimate: float = 0.0
    slow_curvature: float = 0.0

    def plan(self, curvature: float, min_curvature: float, remaining: float, settle: bool) -> Plan:
        """Returns the next cycle.

        Args:
            curvature: The largest curvature, as measured.
            min_curvature: A known lower bound on the curvature, or 0.
            remaining: The number of updates left in the run.
            settle: Whether the last cycle raised the loss a little. Its largest step may only have
                stirred up the sharp directions, which a short forward cycle then damps.
        """
        high = max(self.MARGIN * curvature, self.floor)
        if settle:
            length = int(min(self.SHORT_LENGTH, remaining))
            return Plan(high / self.SETTLING_SPREAD, high, length, reverse=False)

        low = min(max(self.low_estimate, min_curvature), high / 2)
        length = self.length
        if low > 0:
            useful_length = math.ceil(self.MAX_DEPTH * math.sqrt(high / low))
            length = min(length, max(self.SHORT_LENGTH, useful_length))
        # Most of a reversed cycle's gain comes at its end, so the last one must end with the run.
        if remaining < self.MAX_STRETCH * length:
            length = int(remaining)
        low = max(low, high * (self.MIN_DEPTH / length) ** 2)
        return Plan(low, high, length, reverse=True)

    def accept(self, plan: Plan, curvature_along_move: float) -> None:
        """Doubles the length, lets M fall, and estimates m from the curvature along the move."""
        if plan.reverse:
            self.length = int(clip(2 * plan.cycle_length, self.SHORT_LENGTH, self.MAX_LENGTH))
        self.floor = plan.max_curvature / self.floor_fall
        self.floor_fall = min(self.MAX_FALL, self.floor_fall**self.FALL_EXPONENT)

        # Flat directions dominate the move, so its curvature falls towards the smallest one from
        # above. The estimate continues that trend.
        trend = 0.0
        if self.slow_curvature > 0:
            trend = curvature_along_move / self.slow_curvature
        self.slow_curvature = max(curvature_along_move, 0.0)
        self.low_estimate = self.slow_curvature * clip(trend, self.MIN_TREND, self.MAX_TREND)

    def reject(self, plan: Plan) -> None:
        """Halves the length, and doubles M."""
        if plan.reverse:
            failed_length = plan.cycle_length
        else:  # This cycle only settled the one before it, which is the one to blame.
            failed_length = self.length // 2
        self.length = max(self.MIN_LENGTH, failed_length // 2)
        self.floor = 2 * plan.max_curvature
        self.floor_fall = self.MIN_FALL


@dataclasses.dataclass
class CautiousPlanner(ExactPlanner):
    """Plans cycles for a rehearsal, which will be run again with no means to undo a bad one.

    Rounding sends that run along another path, where a large step may meet a kink that the
    rehearsal missed. The curvature then jumps back up, so M stays above all that it has been.

    Attributes:
        sharpest: The largest curvature measured so far.
    """

    MARGIN = 1.5
    MAX_LENGTH = 128
    MAX_FALL = 2.0

    floor_fall: float = MAX_FALL
    sharpest: float = 0.0

    def plan(self, curvature: float, min_curvature: float, remaining: float, settle: bool) -> Plan:
        """Returns the cycle that `ExactPlanner` would plan for the largest curvature so far."""
        self.sharpest = max(self.sharpest, curvature)
        return super().plan(self.sharpest, min_curvature, remaining, settle)


@dataclasses.dataclass
class WhitenedPlanner:
    """Plans reversed cycles for preconditioned gradients, whose curvatures are near 1.

    The cycles are as short as the spectrum allows, since the preconditioner improves between them.

    Attributes:
        low: An estimate of the smallest curvature.
        length: The last length that was found safe. The next cycle may be twice as long.
        caution: M over the measured curvature. Rejections raise it above 1.
    """

    MAX_LENGTH = 1024
    REPEAT_SHARE = 0.25  # A late cycle is repeated for this share of the updates so far.
    MIN_LOW_SHARE = 0.4  # m is at least this share of the curvature along the last move.
    MAX_LOW_FALL = 4  # That curvature counts as at most this many times below the last m.
    BACKOFF = 4  # A rejection divides the length by this, and multiplies m by it.
    CAUTION_GROWTH = 3
    MAX_CAUTION = 1e12

    low: float = 1.0
    length: int = 1
    caution: float = 1.0

    def plan(self, curvature: float, updates: int, remaining: float) -> Plan:
        """Returns the next cycle.

        Args:
            curvature: The largest curvature after preconditioning.
            updates: The number of updates so far.
            remaining: The number of updates left in the run.
        """
        high = curvature * self.caution
        low = min(self.low, high)
        # A cycle of T steps suits a spread M/m of 1 + T².
        needed_length = max(1, math.ceil(math.sqrt(high / low - 1)))
        length = int(min(needed_length, 2 * self.length, self.MAX_LENGTH, remaining))
        low = max(low, high / (1 + length**2))
        updates_to_plan = min(self.REPEAT_SHARE * updates, remaining)
        repeats = int(max(1, updates_to_plan / length))
        return Plan(low, high, length, reverse=True, repeats=repeats)

    def accept(self, plan: Plan, curvature_along_move: float | None) -> None:
        """Halves the caution, and estimates m from the curvature along the move.

        Args:
            plan: The accepted plan.
            curvature_along_move: It is None if the loss changed too little to show it.
        """
        self.length = plan.cycle_length
        self.caution = max(1.0, self.caution / 2)
        if curvature_along_move is not None:
            curvature = max(curvature_along_move, plan.min_curvature / self.MAX_LOW_FALL)
            # A perfect preconditioner gives 1. The further below that, the wider the margin.
            share = clip(curvature, self.MIN_LOW_SHARE, 1.0)
            self.low = curvature * share

    def reject(self, plan: Plan) -> None:
        """Shortens the cycle, and raises both m and M."""
        self.length = max(1, plan.cycle_length // self.BACKOFF)
        self.low = self.BACKOFF * plan.min_curvature
        self.caution = min(self.CAUTION_GROWTH * self.caution, self.MAX_CAUTION)


@dataclasses.dataclass
class NoisyPlanner:
    """Plans short forward cycles, whose mean rate rises for as long as the overshoot stays small.

    A network's curvature adapts to the rate it is trained with, so it cannot set that rate. It
    sets the spread M/m that the steps need for the mean rate to be stable.

    Attributes:
        mean_rate: The mean of a cycle's learning rates, before the final decay.
        repeats: How many cycles to run between two checks.
    """

    SECOND_CHANCES = 2
    LENGTH = 8
    MARGIN = 2.4  # The cycle should be stable at this many times the measured curvature.
    MIN_SPREAD = 3.0
    MAX_SPREAD = 80.0
    DECAY_SHARE = 0.125  # the last part of a run, over which the rate falls to zero

    SMALL_OVERSHOOT = 0.3  # in units of the loss's scale
    # The factors by which each outcome changes the mean rate.
    SPEED_UP = 1.33
    EASE_OFF = 1.1
    BACKOFF = 1.4
    MAX_BACKOFF_EXPONENT = 4

    mean_rate: float
    repeats: int = 1

    def plan(self, curvature: float, min_curvature: float, remaining: float, total: float) -> Plan:
        """Returns the next cycle.

        Args:
            curvature: The largest curvature, as measured.
            min_curvature: A known lower bound on the curvature, or 0.
            remaining: The number of updates left in the run.
            total: The number of updates in the whole run.
        """
        length = int(min(self.LENGTH, remaining))
        rate = self.mean_rate
        decay_updates = self.DECAY_SHARE * total
        if remaining < decay_updates:
            rate *= remaining / decay_updates

        # The mean rate is about 1/√(Mm), so the spread that reaches M is about (M · rate)².
        wanted_high = self.MARGIN * max(curvature, 0.0)
        spread = min(wanted_high * rate, math.sqrt(self.MAX_SPREAD)) ** 2
        if min_curvature:
            spread = min(spread, wanted_high / min_curvature)
        is_last_cycle = remaining <= length
        spread = max(spread, 1.0 if is_last_cycle else self.MIN_SPREAD)

        high = theory.mean_step(1 / spread, 1.0, length) / rate
        repeats = int(min(self.repeats, remaining / length))
        return Plan(high / spread, high, length, reverse=False, repeats=repeats)

    def accept(self, overshoot: float, max_repeats: float) -> None:
        """Raises the mean rate if the overshoot was small, and checks half as often."""
        if overshoot < self.SMALL_OVERSHOOT:
            self.mean_rate *= self.SPEED_UP
        self.repeats = int(max(1, min(2 * self.repeats, max_repeats)))

    def ease_off(self) -> None:
        """Lowers the mean rate a little, for a second chance."""
        self.mean_rate /= self.EASE_OFF

    def reject(self, rejections: int) -> None:
        """Lowers the mean rate, by more after more `rejections` in a row, and checks sooner."""
        self.mean_rate /= self.BACKOFF ** min(rejections, self.MAX_BACKOFF_EXPONENT)
        self.repeats = max(1, self.repeats // 2)
