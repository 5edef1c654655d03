"""Tunes plain SGD as it trains: plans each cycle, checks its result, and undoes a bad one.

A planner turns the measured curvature into a `Plan`. When the plan's updates are done, the tuner
compares the loss with that of the kept weights. If it is no higher, the plan is accepted and its
weights are kept. A small rise gets a second chance, which is another plan from the same weights.
Anything else is rejected: the kept weights are restored, and the planner grows more careful.

Gradients are taken to be exact until a batch's loss differs from the whole loss. From then on the
noisy planner is in charge. The tuner sees only numbers, so it needs no Keras.
"""

import dataclasses
import math
from typing import Any, Literal

from tf_fractal.auto.planners import ExactPlanner, NoisyPlanner, clip, initial_curvature
from tf_fractal.auto.tunable import TunableObjective
from tf_fractal.auto.tuner_state import TunerState
from tf_fractal.fit.checkpoint import Comparison
from tf_fractal.steps.cycles import Place
from tf_fractal.steps.plans import Plan

Outcome = Literal["accepted", "second_chance", "rejected"]

PRECISION = {"float32": 5e-7, "float64": 1e-15}  # the relative rounding error of a loss

# The numbers of examples on which the curvature is measured.
_FIRST_SAMPLE = 2048
_MIN_NOISY_SAMPLE = 256
_MAX_NOISY_SAMPLE = 1024

# Rises above the accepted loss, in units of the scale.
_SECOND_CHANCE_RISE = 0.67  # at the end of a plan
_ABORT_RISE = 2.0  # of one batch's loss

_WHOLE_DATA_SHARE = 0.99  # A smaller batch has noisy gradients.
_NOISE_SMOOTHING = 0.25  # the weight of a new deviation in the moving average
_NOISE_SPAN = 12.0  # mean deviations of the batch loss that count as one unit of scale
_MIN_CHECKS = 16  # in a run, however small its batches
_STUCK_AFTER = 8  # non-finite cycles in a row
# Once the loss cannot move, every cycle ends alike. This range then keeps the rate within float32.
_RATE_RANGE = 1e12


class LossNotFiniteError(ValueError):
    """Raised if the loss is NaN or infinite before any update."""

    def __init__(self, loss: float) -> None:
        super().__init__(f"The loss must be finite before training. Received: loss={loss}.")


@dataclasses.dataclass(frozen=True)
class Decision:
    """Records a plan that was tried, and what came of it.

    Attributes:
        outcome: "accepted", "second_chance" or "rejected".
        plan: The cycle that was run.
        curvature: The largest curvature, as last measured.
        loss: The loss after the plan. It is infinite if the plan was cut short.
        text: If not empty, it replaces the usual `message`.
    """

    outcome: Outcome
    plan: Plan
    curvature: float
    loss: float
    text: str = dataclasses.field(default="", compare=False)

    @property
    def message(self) -> str:
        """The decision as one line of text."""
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


def as_multiplier(place: Place) -> tuple[Place, float]:
    """Turns a place's rates into multipliers of the base rate 1/M. Returns that place, and M."""
    curvature = place.max_curvature
    multiplier = place.multiplier * curvature
    largest_multiplier = place.largest_multiplier * curvature
    return Place(place.position, place.length, multiplier, largest_multiplier, 1.0), curvature


class Tuner:
    """Chooses the learning rate of each update of plain SGD.

    Call `start` or `set_state` first. For each update, call `next_place`, make the update at that
    rate, and call `observe`. Call `finish` at the end of the run.

    Args:
        objective: Gives the measurements, and keeps and restores weights.
        min_curvature: A known lower bound on the curvature.
        precision: The relative rounding error of a loss.
        exact_planner: The class that plans the cycles while the gradients are exact.

    Attributes:
        check_updates: The updates between two checks of noisy cycles that are going well. The
            default, 0, stands for one pass over the data.
    """

    def __init__(
        self,
        objective: TunableObjective,
        min_curvature: float | None = None,
        precision: float = PRECISION["float32"],
        exact_planner: type[ExactPlanner] = ExactPlanner,
    ) -> None:
        self.objective = objective
        self.check_updates = 0.0
        self._min_curvature = min_curvature or 0.0
        self._precision = precision
        self._exact_planner_class = exact_planner
        self._plan: Plan | None = None

    @property
    def exact(self) -> bool:
        """Whether the gradients have shown no noise so far."""
        return self._state.exact

    @property
    def accepted_loss(self) -> float:
        """The loss that a plan must match to be accepted."""
        return self._state.accepted_loss

    @property
    def safe_rate(self) -> float:
        """Half of the largest constant rate that would be stable with exact gradients."""
        return 1 / max(self._state.curvature, self._exact_planner.floor)

    @property
    def is_near_check(self) -> bool:
        """Whether the next update may compare a loss with the accepted one."""
        return self._plan is None or self._state.position + 1 >= self._plan.updates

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

    def start(self) -> None:
        """Measures the objective, keeps the current weights, and forgets any earlier run."""
        loss = self._finite_loss()
        curvature = self.objective.largest_curvature(_FIRST_SAMPLE)
        squared_gradient = self.objective.squared_gradient(_FIRST_SAMPLE)
        first_curvature = initial_curvature(loss, squared_gradient, curvature)
        self._state = TunerState(
            first_loss=loss,
            accepted_loss=loss,
            current_loss=loss,
            first_curvature=first_curvature,
            curvature=curvature,
        )
        self._exact_planner = self._exact_planner_class(floor=first_curvature)
        self._noisy_planner = NoisyPlanner(mean_rate=2 / first_curvature)
        self._plan = None
        self.objective.keep()

    def begin_next_run(self) -> None:
        """Begins another run, and keeps what was learnt if the loss is like the last run's."""
        state = self._state
        loss = self._finite_loss()
        if abs(loss - state.accepted_loss) > self._batch_scale():
            self.start()
            return
        state.accepted_loss = loss
        state.current_loss = loss
        state.updates = 0
        self._plan = None
        self.objective.keep()

    def rebase(self, accepted_loss: float) -> None:
        """Sets the kept weights' loss, after they or the data that scores them have changed."""
        state = self._state
        is_at_kept_weights = state.current_loss == state.accepted_loss
        state.accepted_loss = accepted_loss
        state.current_loss = accepted_loss if is_at_kept_weights else math.nan

    def expect_noise(self, examples: float | None) -> None:
        """Switches to noisy gradients, from batches of `examples`, and drops any exact plan."""
        state = self._state
        if not state.exact:
            return
        state.exact = False
        state.sample = _MAX_NOISY_SAMPLE
        if examples:
            state.sample = int(clip(examples, _MIN_NOISY_SAMPLE, _MAX_NOISY_SAMPLE))
        state.current_loss = math.nan
        self._plan = None

    def next_place(self, remaining: float = math.inf) -> Place:
        """Returns the next update's place, whose `multiplier` is the learning rate itself.

        Args:
            remaining: The number of updates left in the run, this one included.
        """
        plan = self._plan
        if plan is None:
            plan = self._next_plan(max(remaining, 1))
            self._set_plan(plan)
            self._state.position = 0
            self._state.peak = -math.inf
        position = self._state.position % plan.cycle_length
        rate = self._rates[position]
        return Place(position, plan.cycle_length, rate, self._largest_rate, plan.max_curvature)

    def observe(self, loss: float, examples: float | None = None) -> Decision | None:
        """Records an update, and returns a decision if the plan has ended or must be cut short.

        Args:
            loss: The loss that the update's batch had before the update.
            examples: The size of that batch, if it is known.
        """
        state = self._state
        plan = self._plan
        assert plan is not None, "`next_place` comes before each `observe`."
        state.updates += 1
        state.position += 1
        state.batch = max(state.batch, examples or 0.0)
        is_first_update = state.position == 1
        if not math.isfinite(loss):
            # At weights already checked, only the batch itself can be to blame.
            state.non_finite += _STUCK_AFTER if is_first_update else 1
            return self._reject(plan, math.inf)
        if is_first_update and not math.isnan(state.current_loss):
            is_noisy = self._measure_noise(loss, examples)
            if is_noisy and state.exact:
                self.expect_noise(examples)
                return None
        state.peak = max(state.peak, loss)
        if loss > state.accepted_loss + _ABORT_RISE * self._batch_scale():
            # A noisy loss may come from a hard batch, so both sets of weights are scored first.
            if state.exact or self._compare_on_new_sample().is_worse():
                return self._reject(plan, math.inf)
            state.noise = max(state.noise, (loss - state.accepted_loss) / _NOISE_SPAN)
        if state.position < plan.updates:
            return None
        return self._check(plan, ends_run=False)

    def finish(self) -> Decision | None:
        """Ends the run on the current weights, or on the kept ones if those are better.

        Returns:
            The decision on the plan that was under way, if there was one.
        """
        state = self._state
        if self._plan is not None and state.position > 0:
            return self._check(self._plan, ends_run=True)
        if math.isnan(state.current_loss):
            comparison = self.objective.compare(state.accepted_loss)
        else:
            comparison = Comparison([state.accepted_loss], [state.current_loss])
        if self.objective.may_lag and not state.accepts(comparison, self._precision):
            comparison = self._compare_on_new_sample()
        state.current_loss = comparison.present_loss
        if state.accepts(comparison, self._precision):
            state.accepted_loss = min(state.accepted_loss, state.current_loss)
        else:
            self._restore_kept_weights()
        return None

    def get_state(self) -> dict[str, Any]:
        """Returns the tuner's state as plain values. The objective's is not included."""
        return {
            "state": dataclasses.asdict(self._state),
            "exact": dataclasses.asdict(self._exact_planner),
            "noisy": dataclasses.asdict(self._noisy_planner),
            "plan": None if self._plan is None else dataclasses.asdict(self._plan),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        """Resumes from what `get_state` returned."""
        self._state = TunerState(**state["state"])
        exact_fields = dict(state["exact"])
        exact_fields.pop("caution", None)  # Older states hold this field too.
        self._exact_planner = self._exact_planner_class(**exact_fields)
        self._noisy_planner = NoisyPlanner(**state["noisy"])
        if state["plan"] is not None:
            self._set_plan(Plan(**state["plan"]))

    def _finite_loss(self) -> float:
        loss = self.objective.loss()
        if not math.isfinite(loss):
            raise LossNotFiniteError(loss)
        return loss

    def _set_plan(self, plan: Plan) -> None:
        self._plan = plan
        self._rates = plan.steps().tolist()
        self._largest_rate = max(self._rates)

    def _next_plan(self, remaining: float) -> Plan:
        """Measures the curvature if that is due, and asks the planner in charge for a plan."""
        state = self._state
        must_settle = state.exact and state.chances_used > 0
        if state.stale and not must_settle:
            state.curvature = self.objective.largest_curvature(state.sample)
            state.stale = False
        state.total = state.updates + remaining
        lowest = state.first_curvature / _RATE_RANGE
        highest = state.first_curvature * _RATE_RANGE
        if state.exact:
            exact = self._exact_planner
            exact.floor = clip(exact.floor, lowest, highest)
            return exact.plan(state.curvature, self._min_curvature, remaining, must_settle)
        noisy = self._noisy_planner
        noisy.mean_rate = clip(noisy.mean_rate, 1 / highest, 1 / lowest)
        return noisy.plan(state.curvature, self._min_curvature, remaining, state.total)

    def _batch_scale(self) -> float:
        """Returns the size of a large change in one batch's loss."""
        return max(self._state.scale, _NOISE_SPAN * self._state.noise)

    def _measure_noise(self, batch_loss: float, examples: float | None) -> bool:
        """Adds a plan's first batch to the noise estimate, and returns whether it shows noise."""
        state = self._state
        deviation = abs(batch_loss - state.current_loss)
        if state.noise == 0:
            state.noise = deviation
        else:
            state.noise += (deviation - state.noise) * _NOISE_SMOOTHING
        is_partial = examples is not None and examples < _WHOLE_DATA_SHARE * self.objective.count
        return is_partial or state.is_noise(deviation)

    def _check(self, plan: Plan, ends_run: bool) -> Decision:
        """Scores the current weights, and accepts them, rejects them or gives a second chance."""
        state = self._state
        chances = ExactPlanner.SECOND_CHANCES if state.exact else NoisyPlanner.SECOND_CHANCES
        is_last_chance = ends_run or state.chances_used >= chances
        comparison = self.objective.compare(state.accepted_loss)
        # An outdated sample must not be the only ground for a rejection.
        allowed_rise = 0.0 if is_last_chance else _SECOND_CHANCE_RISE * state.scale
        if not state.exact and self.objective.may_lag and comparison.is_worse(allowed_rise):
            comparison = self._compare_on_new_sample()
        loss = comparison.present_loss
        if state.accepts(comparison, self._precision):
            return self._accept(plan, loss, ends_run)
        is_small_rise = abs(loss - state.accepted_loss) < _SECOND_CHANCE_RISE * state.scale
        if is_small_rise and not is_last_chance:
            return self._give_second_chance(plan, loss)
        if not math.isfinite(loss):
            state.non_finite += 1
        return self._reject(plan, loss)

    def _compare_on_new_sample(self) -> Comparison:
        """Scores both sets of weights on a new sample, which also resets the accepted loss."""
        comparison = self.objective.compare_on_new_sample(self._state.accepted_loss)
        if math.isfinite(comparison.saved_loss):
            self.rebase(comparison.saved_loss)
        return comparison

    def _accept(self, plan: Plan, loss: float, ends_run: bool) -> Decision:
        """Tells the planner that the plan went well, and keeps the current weights."""
        state = self._state
        if not state.exact:
            self._noisy_planner.accept(self._overshoot(), self._max_noisy_repeats())
        elif not ends_run and state.updates < state.total:  # Only a next plan needs this measured.
            self._exact_planner.accept(plan, self.objective.curvature_along_move(state.sample))
        self.objective.keep()
        state.accepted_loss = min(loss, state.accepted_loss)
        state.current_loss = loss
        state.chances_used = 0
        state.rejections = 0
        state.non_finite = 0
        state.stale = True
        self._plan = None
        return Decision("accepted", plan, state.curvature, loss)

    def _overshoot(self) -> float:
        """Returns how far the batch loss rose during the plan, in units of its scale."""
        state = self._state
        start = state.accepted_loss if math.isnan(state.current_loss) else state.current_loss
        return (state.peak - start) / self._batch_scale()

    def _max_noisy_repeats(self) -> float:
        """Returns the most noisy cycles that may run between two checks."""
        state = self._state
        updates = self.check_updates
        if not updates:
            updates = self.objective.count / (state.batch or 1)
        return min(updates, state.total / _MIN_CHECKS) / NoisyPlanner.LENGTH

    def _give_second_chance(self, plan: Plan, loss: float) -> Decision:
        """Lets training go on from the current weights, without keeping them."""
        state = self._state
        if not state.exact:
            self._noisy_planner.ease_off()
        state.chances_used += 1
        state.current_loss = loss
        state.stale = True
        self._plan = None
        return Decision("second_chance", plan, state.curvature, loss)

    def _reject(self, plan: Plan, loss: float) -> Decision:
        """Restores the kept weights, and tells the planner that the plan went badly."""
        state = self._state
        state.rejections += 1
        self._restore_kept_weights()
        if state.exact:
            self._exact_planner.reject(plan)
            # The sample may have missed the examples that make the loss sharp.
            state.stale = state.sample < self.objective.count
            state.sample = self.objective.count
        else:
            self._noisy_planner.reject(state.rejections)
            state.stale = False
        return Decision("rejected", plan, state.curvature, loss)

    def _restore_kept_weights(self) -> None:
        self.objective.go_back()
        self._state.current_loss = self._state.accepted_loss
        self._state.chances_used = 0
        self._plan = None
