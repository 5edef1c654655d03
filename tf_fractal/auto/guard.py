"""Gives PreconditionedSGD a way back: from a ruinous rise, and from a `fit` that did harm."""

import math
import statistics
import warnings
from collections.abc import Callable

import keras
import numpy as np

from tf_fractal.auto.advisor import Advisor
from tf_fractal.auto.delivery import Delivery
from tf_fractal.auto.horizon import Horizon
from tf_fractal.auto.planners import Plan
from tf_fractal.auto.tuner import Decision, Outcome
from tf_fractal.fit.records import Leeway, Step, StepData
from tf_fractal.fit.snapshot import Snapshot, TrainingState, up_to_date
from tf_fractal.fit.trials import Trials

_SHORTEST_WINDOW, _LONGEST_WINDOW = 16, 512  # Between these, it is half the updates so far.
_RUINOUS_RISE = 1.0  # above the best window, in units of the first window's loss
_CLEAR_GAIN = 0.3  # of the first loss, after which the end need not be compared with the start
_BRAKING, _EASING = 0.5, 1.25
_COMPARED_BATCHES = 8


class Guard:
    """Watches one `fit` by its batches' losses, in windows of updates.

    `trials` takes a count of steps, and gives the means to make them on the side.
    """

    def __init__(
        self, model: keras.Model, horizon: Horizon, trials: Callable[[int], Trials]
    ) -> None:
        self._model, self._trials = model, trials
        self.advisor, self.delivery = Advisor(model, horizon), Delivery(model, horizon, trials)
        self._start: Snapshot | None = None
        self._kept: TrainingState | None = None  # a state that a good window has followed
        self._latest: TrainingState | None = None
        self._losses: list[float] = []
        self._batches: list[StepData] = []  # the latest
        self._first_batches: list[StepData] = []  # which it has had longest to forget
        self._first = self._first_level = self._best_level = self._level = math.nan
        self._updates, self._brake, self._has_bad_data = 0, 1.0, False

    def before_step(self, batch: StepData | None) -> None:
        advisor = self.advisor
        if self._latest is not None:
            return advisor.before_step(batch)
        # A run that resumes brings its plan along, and ends as the unbroken one would.
        is_planned = any(each.advice.remaining > 0 for each in advisor.built())
        if advisor.horizon.is_at_first_batch or not is_planned:
            self._start = Snapshot(self._model.weights)
        advisor.before_step(batch)
        self._kept = self._latest = TrainingState(self._model)
        self._unbounded = _not_finite(self._latest)  # A mask may be infinite by design.
        self._brake = min([1.0, *(each.advice.brake for each in advisor.built())])

    def leeway(self) -> Leeway:
        is_ready = self._updates and not self.advisor.unplanned
        steps = max(1, self._window() - len(self._losses)) if is_ready else 1
        return min(Leeway(steps), self.delivery.leeway())

    def after_step(self, step: Step) -> Decision | None:
        self.delivery.note(step)
        if step.update is None:
            return None
        if not math.isfinite(step.update.loss):
            return self._after_non_finite(step)
        self._updates += 1
        self._losses.append(step.update.loss)
        self._first = step.update.loss if self._updates == 1 else self._first
        self.advisor.after_update(step)
        if len(step.losses) == 1 and step.batch is not None:  # Rival losses need not fall.
            self._batches = [*self._batches[1 - _COMPARED_BATCHES :], step.batch]
            self._first_batches = [*self._first_batches, step.batch][:_COMPARED_BATCHES]
        is_due = len(self._losses) >= self._window() and self.advisor.horizon.remaining >= 1
        return self._end_window() if is_due else None

    def finish(self) -> Decision | None:
        """A model that came well trained gets its weights back, if the run has left it worse."""
        start, self._start = self._start, None
        level = statistics.median(self._losses) if self._losses else self._level
        is_doubtful = not level < self._first - _CLEAR_GAIN * abs(self._first)
        if start is not None and is_doubtful and self._is_worse_than(start, self._first_batches):
            start.restore()
            return self._decide("rejected", level)
        return self._decide("accepted", level) if self._losses else None

    def end(self) -> None:
        if self._latest is not None and not self._is_sound(
            Snapshot(up_to_date(self._model).weights)
        ):
            self._latest.restore(keep_clock=True)
        self.advisor.suspend()  # What follows is another run.

    def _window(self) -> float:
        """Where bad batches keep coming, little may be lost to each."""
        done = self._updates - len(self._losses)
        return 2 if self._has_bad_data else min(max(done // 2, _SHORTEST_WINDOW), _LONGEST_WINDOW)

    def _end_window(self) -> Decision | None:
        assert self._kept is not None
        level, limit = statistics.median(self._losses), _RUINOUS_RISE * abs(self._first_level)
        has_risen = level > self._best_level + limit
        # The data may have become harder, so the kept weights must do better on the same batches.
        if has_risen and self._is_worse_than(self._kept, self._batches, limit / 2):
            return self._go_back(self._kept, level, _BRAKING)
        self._first_level = level if math.isnan(self._first_level) else self._first_level
        self._best_level = self._best_level if level > self._best_level else level
        self._level = level
        decision = self._decide("accepted", level)
        if self._brake < 1:
            self._set_brake(min(1.0, _EASING * self._brake))
        if self._is_sound(state := TrainingState(self._model)):
            self._kept, self._latest = self._latest, state
        return None if self._has_bad_data else decision

    def _loss_on(self, batch: StepData, weights: Snapshot | None) -> float:
        return self._trials(1).loss(batch, weights, None)

    def _is_sound(self, snapshot: Snapshot) -> bool:
        return _not_finite(snapshot) <= self._unbounded

    def _is_worse_than(
        self, earlier: Snapshot, batches: list[StepData], margin: float = 0.0
    ) -> bool:
        """Whether the loss is higher by `margin`, and by more than the batches' luck explains."""
        rises = []
        for batch in batches:
            rises.append(self._loss_on(batch, None) - self._loss_on(batch, earlier) - margin)
            if len(rises) > 1 and sum(rises) < 0:
                return False
        error = float(np.std(rises, ddof=1)) / math.sqrt(len(rises)) if len(rises) > 1 else 0.0
        return bool(rises) and float(np.mean(rises)) > 2 * error

    def _after_non_finite(self, step: Step) -> Decision:
        assert self._latest is not None
        if step.batch is not None and math.isfinite(self._loss_on(step.batch, self._latest)):
            return self._go_back(self._latest, math.inf, _BRAKING)
        if not self._has_bad_data:
            self._has_bad_data = True
            warnings.warn(
                "A batch's loss is not finite even at healthy weights, so AutoFractal undid the "
                "updates since its last check. Check the data for NaN and infinity. "
                '`InstabilityMonitor(on_divergence="recover")` names and skips such batches.',
                RuntimeWarning,
                stacklevel=2,
            )
        return self._go_back(self._latest, math.inf, 1.0)

    def _go_back(self, state: TrainingState, level: float, braking: float) -> Decision:
        decision, self._latest = self._decide("rejected", level), state
        state.restore(keep_clock=True)
        self._set_brake(braking * self._brake)
        self.advisor.plan_again()
        return decision

    def _set_brake(self, brake: float) -> None:
        self._brake = brake
        self.advisor.tell(brake=brake)

    def _decide(self, outcome: Outcome, loss: float) -> Decision:
        """Its plan is the brake, as one constant rate."""
        updates, self._losses, brake = max(len(self._losses), 1), [], max(self._brake, 1e-30)
        result = f"loss {loss:.7g}" if math.isfinite(loss) else "the loss blew up"
        text = f"{outcome}: {updates} steps at {brake:.3g} times the optimizer's own; {result}"
        plan = Plan(1 / brake, 1 / brake, 1, False, updates)
        return Decision(outcome, plan, math.nan, loss, text)


def _not_finite(snapshot: Snapshot) -> set[int]:
    """Returns the ids of the variables that hold NaN or infinity."""
    pairs = zip(snapshot.variables, snapshot.values, strict=True)
    return {id(v) for v, x in pairs if "float" in v.dtype and not np.isfinite(x).all()}
