"""Chooses each cycle from measurements, checks its result, and undoes a bad one."""

import dataclasses
import math
from typing import Any, Literal

from tf_fractal.auto.planners import ExactPlanner, NoisyPlanner
from tf_fractal.auto.tunable import Landscape
from tf_fractal.auto.tuner_state import Standing as Standing
from tf_fractal.auto.tuner_state import TunerState
from tf_fractal.fit.checkpoint import Comparison
from tf_fractal.steps.cycles import Place
from tf_fractal.steps.plans import Plan

Outcome = Literal["accepted", "second_chance", "rejected"]

PRECISION = {"float32": 5e-7, "float64": 1e-15}  # the relative rounding error of a loss

_FIRST_SAMPLE = 2048
_NOISY_SAMPLE_RANGE = (256, 1024)
_NOISE_SPAN = 12.0  # mean deviations of the batch loss that count as one unit of scale
# Rises above the accepted loss, in units of the scale: at a check, and of one batch's loss.
_SECOND_CHANCE_RISE, _ABORT_RISE = 0.67, 2.0
_MIN_CHECKS = 16  # in a run, however small its batches
_STUCK_AFTER = 8  # non-finite cycles in a row
# Once the loss cannot move, every cycle ends alike; these keep the rate within float32.
_RATE_RANGE = 1e12


class LossNotFiniteError(ValueError):
    def __init__(self, loss: float) -> None:
        super().__init__(f"The loss must be finite before training. Received: loss={loss}.")


def as_multiplier(place: Place) -> tuple[Place, float]:
    """Returns a place whose multiplier is of the rate 1/M, as a schedule's is, and that M."""
    scale = place.max_curvature
    multipliers = place.multiplier * scale, place.largest_multiplier * scale
    return Place(place.position, place.length, *multipliers, 1.0), scale


@dataclasses.dataclass(frozen=True)
class Decision:
    """What was tried, and what came of it. `loss` is infinite if the cycle was cut short."""

    outcome: Outcome
    plan: Plan
    curvature: float
    loss: float
    text: str = dataclasses.field(default="", compare=False)  # in place of the usual message

    @property
    def message(self) -> str:
        if self.text:
            return self.text
        plan = self.plan
        direction = "reversed" if plan.reverse else "forward"
        result = f"loss {self.loss:.7g}" if math.isfinite(self.loss) else "the loss blew up"
        return (
            f"{self.outcome.replace('_', ' ')}: {plan.repeats} × {plan.cycle_length} steps, "
            f"{direction}, m={plan.min_curvature:.3g}, M={plan.max_curvature:.3g} "
            f"(curvature {self.curvature:.3g}); {result}"
        )


class Tuner:
    """Gives a rate for each update: call `next_place`, make the update, then call `observe`.

    Args:
        landscape: The measurements, and the means to keep weights and go back to them.
        min_curvature: A known lower bound on the curvature.
        precision: The relative rounding error of a loss.
        exact_planner: Plans the cycles for as long as the gradients are exact.
    """

    def __init__(
        self,
        landscape: Landscape,
        min_curvature: float | None = None,
        precision: float = 5e-7,
        exact_planner: type[ExactPlanner] = ExactPlanner,
    ) -> None:
        self._exact_planner = exact_planner
        self.landscape = landscape
        self._known_low = min_curvature or 0.0
        self._precision = precision
        self._plan: Plan | None = None
        # Updates between two checks of noisy cycles that are going well; 0 for one pass.
        self.check_updates = 0.0

    def start(self) -> None:
        loss = self._finite_loss()
        largest = self.landscape.largest_curvature(_FIRST_SAMPLE)
        # A smooth loss that cannot go below zero is at least this curved somewhere. That matters
        # where it is flat for now, as the Huber loss is far from its targets.
        implied = self.landscape.squared_gradient(_FIRST_SAMPLE) / (2 * abs(loss) or 1.0)
        if largest > 0 and implied < 10 * largest:
            implied = 0.0
        high = max(largest, implied) or 1.0
        self._state = TunerState(loss, loss, loss, high, largest)
        self._exact = self._exact_planner(floor=high)
        self._noisy = NoisyPlanner(mean_rate=2 / high)
        self._plan = None
        self.landscape.keep()

    def rebase(self, accepted_loss: float) -> None:
        """Takes the kept weights' loss, when they or the data that judges them have changed."""
        state = self._state
        at_kept = state.current_loss == state.accepted_loss
        state.accepted_loss = accepted_loss
        state.current_loss = accepted_loss if at_kept else math.nan

    def go_on(self) -> None:
        """Begins another run, keeping what was learnt if its loss is like the last one's."""
        state, loss = self._state, self._finite_loss()
        if abs(loss - state.accepted_loss) > self._batch_scale():
            self.start()
        else:
            state.accepted_loss = state.current_loss = loss
            state.updates, self._plan = 0, None
            self.landscape.keep()

    def expect_noise(self, examples: float | None) -> None:
        """Says that gradients are noisy, and drops a plan that was made for exact ones."""
        state, (fewest, most) = self._state, _NOISY_SAMPLE_RANGE
        if state.exact:
            state.exact, state.sample = False, int(min(max(examples or most, fewest), most))
            state.current_loss, self._plan = math.nan, None

    @property
    def exact(self) -> bool:
        return self._state.exact

    @property
    def accepted_loss(self) -> float:
        return self._state.accepted_loss

    @property
    def safe_rate(self) -> float:
        """Half of the largest stable constant rate, by what it knows of exact gradients."""
        return 1 / max(self._state.curvature, self._exact.floor)

    @property
    def is_near_check(self) -> bool:
        """Whether the next call may compare a loss with the accepted one."""
        plan = self._plan
        return plan is None or self._state.position + 1 >= plan.updates

    @property
    def may_overshoot(self) -> bool:
        """Whether a forward cycle is under way, or has left weights that were not accepted."""
        if self._plan is None:
            return self._state.chances_used > 0
        return not self._plan.reverse and self._state.position > 0

    @property
    def stuck(self) -> bool:
        """Whether the loss keeps turning non-finite for a reason that no rate can cure."""
        return self._state.non_finite >= _STUCK_AFTER

    def next_place(self, remaining: float = math.inf) -> Place:
        """Returns the next update's place; its `multiplier` is the rate."""
        if self._plan is None:
            self._set_plan(self._choose(max(remaining, 1)))
            self._state.position, self._state.peak = 0, -math.inf
        assert self._plan is not None
        length = self._plan.cycle_length
        position = self._state.position % length
        rate = self._rates[position]
        return Place(position, length, rate, self._largest_rate, self._plan.max_curvature)

    def observe(self, loss: float, examples: float | None = None) -> Decision | None:
        """Takes the loss that the update's batch had, and decides if a cycle is over."""
        state, plan = self._state, self._plan
        assert plan is not None, "`next_place` comes before each `observe`."
        state.updates += 1
        state.position += 1
        state.batch = max(state.batch, examples or 0.0)
        if not math.isfinite(loss):
            # At weights already checked, only the batch itself can be to blame.
            state.non_finite += _STUCK_AFTER if state.position == 1 else 1
            return self._reject(plan, math.inf)
        if state.position == 1 and self._learn_noise(loss, examples):
            self.expect_noise(examples)
            return None
        state.peak = max(state.peak, loss)
        if loss > state.accepted_loss + _ABORT_RISE * self._batch_scale():
            # An exact loss is already one on the data that judged the kept weights.
            if state.exact or self._compare_afresh().is_worse():
                return self._reject(plan, math.inf)
            state.noise = max(state.noise, (loss - state.accepted_loss) / _NOISE_SPAN)
        if state.position < plan.updates:
            return None
        return self._check(plan, last=False)

    def finish(self) -> Decision | None:
        """Leaves the current weights if they are as good as the accepted ones, else those."""
        state = self._state
        if self._plan is not None and state.position:
            return self._check(self._plan, last=True)
        comparison = Comparison([state.accepted_loss], [state.current_loss])
        if math.isnan(state.current_loss):
            comparison = self.landscape.compare(state.accepted_loss)
        if self.landscape.may_lag and not state.accepts(comparison, self._precision):
            comparison = self._compare_afresh()
        state.current_loss = comparison.present_loss
        if state.accepts(comparison, self._precision):
            state.accepted_loss = min(state.accepted_loss, state.current_loss)
        else:
            self._go_back()
        return None

    def get_state(self) -> dict[str, Any]:
        parts: dict[str, Any] = {"state": self._state, "exact": self._exact, "noisy": self._noisy}
        plan = self._plan and dataclasses.asdict(self._plan)
        return {**{name: dataclasses.asdict(part) for name, part in parts.items()}, "plan": plan}

    def set_state(self, state: dict[str, Any]) -> None:
        self._state = TunerState(**state["state"])
        # Older states hold a "caution" too.
        exact = {name: value for name, value in state["exact"].items() if name != "caution"}
        self._exact = self._exact_planner(**exact)
        self._noisy = NoisyPlanner(**state["noisy"])
        if state["plan"] is not None:
            self._set_plan(Plan(**state["plan"]))

    def _finite_loss(self) -> float:
        loss = self.landscape.loss()
        if not math.isfinite(loss):
            raise LossNotFiniteError(loss)
        return loss

    def _set_plan(self, plan: Plan) -> None:
        self._plan, self._rates = plan, plan.steps().tolist()
        self._largest_rate = max(self._rates)

    def _choose(self, remaining: float) -> Plan:
        state = self._state
        settle = state.exact and state.chances_used > 0
        if state.stale and not settle:
            state.curvature, state.stale = self.landscape.largest_curvature(state.sample), False
        state.total = state.updates + remaining
        low, high = state.first_curvature / _RATE_RANGE, state.first_curvature * _RATE_RANGE
        if state.exact:
            self._exact.floor = min(max(self._exact.floor, low), high)
            return self._exact.plan(state.curvature, self._known_low, remaining, settle)
        self._noisy.mean_rate = min(max(self._noisy.mean_rate, 1 / high), 1 / low)
        return self._noisy.plan(state.curvature, self._known_low, remaining, state.total)

    def _batch_scale(self) -> float:
        return max(self._state.scale, _NOISE_SPAN * self._state.noise)

    def _learn_noise(self, loss: float, examples: float | None) -> bool:
        """Compares a batch's loss with the whole loss; says if that first shows noise."""
        state = self._state
        if math.isnan(state.current_loss):
            return False
        deviation = abs(loss - state.current_loss)
        state.noise += (deviation - state.noise) * (0.25 if state.noise else 1.0)
        partial = examples is not None and examples < 0.99 * self.landscape.count
        return state.exact and (partial or state.is_noise(deviation))

    def _check(self, plan: Plan, last: bool) -> Decision:
        state = self._state
        chances = ExactPlanner.SECOND_CHANCES if state.exact else NoisyPlanner.SECOND_CHANCES
        is_final = last or state.chances_used >= chances
        comparison = self.landscape.compare(state.accepted_loss)
        margin = 0.0 if is_final else _SECOND_CHANCE_RISE * state.scale
        if not state.exact and self.landscape.may_lag and comparison.is_worse(margin):
            comparison = self._compare_afresh()
        loss = comparison.present_loss
        if state.accepts(comparison, self._precision):
            return self._accept(plan, loss, last)
        near = abs(loss - state.accepted_loss) < _SECOND_CHANCE_RISE * state.scale
        if is_final or not near:
            state.non_finite += not math.isfinite(loss)
            return self._reject(plan, loss)
        if not state.exact:
            self._noisy.hesitate()
        state.chances_used += 1
        state.current_loss, state.stale, self._plan = loss, True, None
        return Decision("second_chance", plan, state.curvature, loss)

    def _compare_afresh(self) -> Comparison:
        comparison = self.landscape.compare_afresh(self._state.accepted_loss)
        if math.isfinite(comparison.saved_loss):
            self.rebase(comparison.saved_loss)
        return comparison

    def _accept(self, plan: Plan, loss: float, last: bool) -> Decision:
        state = self._state
        if not state.exact:
            start = state.accepted_loss if math.isnan(state.current_loss) else state.current_loss
            updates = self.check_updates or self.landscape.count / (state.batch or 1)
            updates = min(updates, state.total / _MIN_CHECKS)
            overshoot = (state.peak - start) / self._batch_scale()
            self._noisy.accept(overshoot, updates / NoisyPlanner.LENGTH)
        elif not last and state.updates < state.total:  # No cycle follows to use the product.
            self._exact.accept(plan, self.landscape.curvature_along_move(state.sample))
        self.landscape.keep()
        state.accepted_loss, state.current_loss = min(loss, state.accepted_loss), loss
        state.chances_used = state.rejections = state.non_finite = 0
        state.stale, self._plan = True, None
        return Decision("accepted", plan, state.curvature, loss)

    def _reject(self, plan: Plan, loss: float) -> Decision:
        state = self._state
        state.rejections += 1
        self._go_back()
        if state.exact:
            self._exact.reject(plan)
            # The sample may have missed the examples that make the loss sharp.
            state.stale = state.sample < self.landscape.count
            state.sample = self.landscape.count
        else:
            self._noisy.reject(state.rejections)
            state.stale = False
        return Decision("rejected", plan, state.curvature, loss)

    def _go_back(self) -> None:
        self.landscape.go_back()
        self._state.current_loss, self._state.chances_used = self._state.accepted_loss, 0
        self._plan = None
