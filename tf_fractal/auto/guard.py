"""Gives PreconditionedSGD a way back: from a ruinous rise, and from a `fit` that did harm."""

import math
import statistics

import keras
import numpy as np

from tf_fractal.auto.averaging import AveragedWeights
from tf_fractal.auto.planners import Plan
from tf_fractal.auto.training_plan import Advisor
from tf_fractal.auto.tuner import Decision, Outcome
from tf_fractal.fit.checkpoint import Checkpoint
from tf_fractal.fit.progress import FitProgress
from tf_fractal.fit.records import Step, StepBudget, StepData
from tf_fractal.fit.snapshot import Snapshot, TrainingState, sync_state
from tf_fractal.fit.trials import Trials

_SHORTEST_WINDOW, _LONGEST_WINDOW = 16, 512  # Between these, it is half the updates so far.
_RUINOUS_RISE = 1.0  # above the best window, in units of the first window's loss
_CLEAR_GAIN = 0.3  # of the first loss, after which the end need not be compared with the start
_BRAKING, _EASING = 0.5, 1.25


class Guard:
    """Watches one `fit` by its batches' losses, in windows of updates."""

    def __init__(self, model: keras.Model, progress: FitProgress, trials: Trials) -> None:
        self._model = model
        self._trials = trials
        self.advisor = Advisor(model, progress)
        self.delivery = AveragedWeights(model, progress, trials)
        self._start: Checkpoint | None = None  # the weights that the `fit` was given
        self._healthy: Checkpoint | None = None
        self._losses: list[float] = []
        self._first = self._first_level = self._best_level = self._level = math.nan
        self._updates = 0
        self._brake = 1.0
        self._has_bad_data = False
        self._has_one_loss = False  # Rival losses need not fall.

    def before_step(self, batch: StepData | None) -> None:
        advisor = self.advisor
        if self._healthy is not None:
            return advisor.before_step(batch)
        # A run that resumes brings its plan along, and ends as the unbroken one would.
        is_planned = any(each.plan.remaining_steps > 0 for each in advisor.optimizers())
        if advisor.progress.is_at_first_batch or not is_planned:
            self._start = Checkpoint(Snapshot(self._model.weights), self._trials.score)
        advisor.before_step(batch)
        self._healthy = Checkpoint(TrainingState(self._model), self._trials.score)
        self._unbounded = _not_finite(self._healthy.state)  # A mask may be infinite by design.
        self._brake = min([1.0, *(each.plan.backoff for each in advisor.optimizers())])

    def step_budget(self) -> StepBudget:
        is_ready = self._updates and self.advisor.is_planned
        steps = max(1, self._window() - len(self._losses)) if is_ready else 1
        return min(StepBudget(steps), self.delivery.step_budget())

    def after_step(self, step: Step) -> Decision | None:
        self.delivery.note(step)
        if step.update is None:
            return None
        if not (math.isfinite(step.update.loss) and step.has_finite_state):
            return self._after_non_finite(step)
        self._updates += 1
        self._losses.append(step.update.loss)
        if self._updates == 1:
            self._first = step.update.loss
        self._has_one_loss = len(step.losses) == 1
        self.advisor.after_update(step)
        assert self._healthy is not None
        if self._has_risen(step.update.loss):
            self._healthy.drop_proposal()
        self._healthy.confirm()
        is_due = len(self._losses) >= self._window() and self.advisor.progress.remaining >= 1
        return self._end_window(self._healthy) if is_due else None

    def finish(self) -> Decision | None:
        """Gives a model that came well trained its weights back, if the run has left it worse."""
        start = self._start
        self._start = None
        level = statistics.median(self._losses) if self._losses else self._level
        has_gained = level < self._first - _CLEAR_GAIN * abs(self._first)
        if start and self._has_one_loss and not has_gained and start.compare().is_worse():
            start.restore()
            return self._decide("rejected", level)
        return self._decide("accepted", level) if self._losses else None

    def end(self) -> None:
        weights = sync_state(self._model).weights
        if self._healthy is not None and not self._are_sound(weights):
            self._healthy.restore(keep_clock=True)
        self.advisor.suspend()  # What follows is another run.

    def _window(self) -> float:
        """Where bad batches keep coming, little may be lost to each."""
        done = self._updates - len(self._losses)
        return 1 if self._has_bad_data else min(max(done // 2, _SHORTEST_WINDOW), _LONGEST_WINDOW)

    def _has_risen(self, loss: float) -> bool:
        limit = self._best_level + _RUINOUS_RISE * abs(self._first_level)
        return self._has_one_loss and loss > limit

    def _end_window(self, healthy: Checkpoint) -> Decision | None:
        level = statistics.median(self._losses)
        has_risen = self._has_risen(level)
        if has_risen and healthy.compare().is_worse(_RUINOUS_RISE * abs(self._first_level) / 2):
            return self._go_back(healthy, level, _BRAKING)
        if math.isnan(self._first_level):
            self._first_level = level
        if not level > self._best_level:
            self._best_level = level
        self._level = level
        decision = self._decide("accepted", level)
        if self._brake < 1:
            self._set_brake(min(1.0, _EASING * self._brake))
        if self._are_sound(healthy.state.followed()):
            # After a rise the weights have just been scored. With bad data, no loss may follow.
            if has_risen or self._has_bad_data:
                healthy.save()
            else:
                healthy.propose(0)
        return None if self._has_bad_data else decision

    def _are_sound(self, variables: list[keras.Variable]) -> bool:
        return all(id(v) in self._unbounded or not _not_finite(Snapshot([v])) for v in variables)

    def _after_non_finite(self, step: Step) -> Decision | None:
        """Goes back and backs off, unless the batch fails on the saved weights too."""
        assert self._healthy is not None and step.update is not None
        batches = [] if step.batch is None else [step.batch]
        losses = self._trials.losses(batches, self._healthy.state)
        # A ReLU can hide a batch's NaN from the loss, on any weights.
        if any(map(math.isfinite, losses)) and not math.isfinite(step.update.loss):
            return self._go_back(self._healthy, math.inf, _BRAKING)
        # The optimizer has passed over such a batch, but a batch norm's statistics have not.
        if batches and self._are_sound(sync_state(self._model).weights):
            self.advisor.after_update(step)
            return None
        self._has_bad_data = True
        return self._go_back(self._healthy, math.inf, 1.0)

    def _go_back(self, healthy: Checkpoint, level: float, braking: float) -> Decision:
        decision = self._decide("rejected", level)
        healthy.restore(keep_clock=True)
        self._set_brake(braking * self._brake)
        self.advisor.plan_again()
        return decision

    def _set_brake(self, brake: float) -> None:
        self._brake = brake
        self.advisor.tell(backoff=brake)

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
    return {id(v) for v, x in pairs if "float" in x.dtype.name and not np.isfinite(x).all()}
