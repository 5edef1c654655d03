"""Takes `PreconditionedSGD` back after a ruinous rise in the loss, or a `fit` that did harm.

The guard follows the median loss in windows of updates. After a good window it saves the training
state. After a ruinous one it restores that state, and halves the optimizer's steps. This
learning-rate backoff then eases with each good window.
"""

import math
import statistics

import keras
import numpy as np

from tf_fractal.auto.training_plan import TrainingPlanner
from tf_fractal.auto.tuner import Decision, Outcome
from tf_fractal.fit.checkpoint import Checkpoint
from tf_fractal.fit.progress import FitProgress
from tf_fractal.fit.records import Step, StepBudget
from tf_fractal.fit.snapshot import Snapshot
from tf_fractal.fit.training_state import TrainingState
from tf_fractal.fit.trials import Trials
from tf_fractal.fit.variables import sync_state
from tf_fractal.steps.plans import Plan

# Between these two, a window is half as long as the run so far.
_SHORTEST_WINDOW = 16
_LONGEST_WINDOW = 512
_RUINOUS_RISE = 1.0  # above the best window, in units of the first window's loss
_CLEAR_GAIN = 0.3  # of the first loss, after which the end need not be compared with the start
_BACKING_OFF = 0.5
_EASING = 1.25


class Guard:
    """Watches one `fit` by its batches' losses."""

    def __init__(
        self, model: keras.Model, progress: FitProgress, trials: Trials, planner: TrainingPlanner
    ) -> None:
        self._model = model
        self._progress = progress
        self._trials = trials
        self._planner = planner
        self._initial: Checkpoint | None = None  # the weights that `fit` was given
        self._healthy: Checkpoint | None = None
        self._infinite_by_design: set[int] = set()  # the ids of variables such as masks
        self._updates = 0
        self._first_loss = math.nan
        self._window: list[float] = []  # the losses of the present window
        self._first_median = math.nan
        self._best_median = math.nan
        self._last_median = math.nan
        self._backoff = 1.0
        self._has_bad_data = False
        self._has_one_loss = False  # The losses of adversarial training need not fall.

    def start(self, is_resumed: bool) -> None:
        """Saves the state before the first step.

        Args:
            is_resumed: Whether this `fit` goes on with an interrupted run. It must then end as
                the unbroken run would, and never go back to the weights that it was given.
        """
        if not is_resumed:
            self._initial = Checkpoint(Snapshot(self._model.weights), self._trials.score)
        self._healthy = Checkpoint(TrainingState(self._model), self._trials.score)
        self._infinite_by_design = _ids_of_non_finite(self._healthy.state)
        backoffs = [optimizer.plan.backoff for optimizer in self._planner.optimizers()]
        self._backoff = min([1.0, *backoffs])

    def step_budget(self) -> StepBudget:
        """Returns the steps to the end of the window, or one while the plan may yet change."""
        if not self._updates or not self._planner.is_planned:
            return StepBudget(1)
        return StepBudget(max(1, self._window_length() - len(self._window)))

    def after_step(self, step: Step) -> Decision | None:
        """Takes a step's loss, and returns a decision if it ends a window."""
        if step.update is None:
            return None
        assert self._healthy is not None
        loss = step.update.loss
        if not (math.isfinite(loss) and step.has_finite_state):
            return self._after_non_finite(step, loss, self._healthy)
        if not self._updates:
            self._first_loss = loss
        self._updates += 1
        self._window.append(loss)
        self._has_one_loss = len(step.losses) == 1
        self._planner.after_update(step)

        # This loss is the first that was computed on a proposed state.
        if self._has_risen(loss):
            self._healthy.drop_proposal()
        else:
            self._healthy.confirm()
        if len(self._window) >= self._window_length() and self._progress.remaining >= 1:
            return self._end_window(self._healthy)
        return None

    def finish(self) -> Decision | None:
        """Gives a model that came well trained its weights back, if the run has left it worse."""
        initial = self._initial
        self._initial = None
        median = statistics.median(self._window) if self._window else self._last_median
        has_gained = median < self._first_loss - _CLEAR_GAIN * abs(self._first_loss)
        if initial and self._has_one_loss and not has_gained and initial.compare().is_worse():
            initial.restore()
            return self._decide("rejected", median)
        return self._decide("accepted", median) if self._window else None

    def restore_if_not_finite(self) -> None:
        """Goes back to the saved state, if the weights hold a NaN or an infinity."""
        weights = sync_state(self._model).weights
        if self._healthy is not None and not self._are_finite(weights):
            self._healthy.restore(keep_clock=True)

    def _window_length(self) -> int:
        if self._has_bad_data:
            return 1  # Where bad batches keep coming, little may be lost to each.
        earlier_updates = self._updates - len(self._window)
        return min(max(earlier_updates // 2, _SHORTEST_WINDOW), _LONGEST_WINDOW)

    def _ruinous_rise(self) -> float:
        return _RUINOUS_RISE * abs(self._first_median)

    def _has_risen(self, loss: float) -> bool:
        return self._has_one_loss and loss > self._best_median + self._ruinous_rise()

    def _end_window(self, healthy: Checkpoint) -> Decision | None:
        median = statistics.median(self._window)
        has_risen = self._has_risen(median)
        # Harder batches raise the loss too, so both sets of weights are scored on the same ones.
        if has_risen and healthy.compare().is_worse(self._ruinous_rise() / 2):
            return self._go_back(healthy, median, _BACKING_OFF)
        if math.isnan(self._first_median):
            self._first_median = median
            self._best_median = median
        self._best_median = min(self._best_median, median)
        self._last_median = median
        decision = self._decide("accepted", median)
        if self._backoff < 1:
            self._set_backoff(min(1.0, _EASING * self._backoff))
        if self._are_finite(healthy.state.followed()):
            # After a rise the weights have just been scored. With bad data, no loss may follow.
            if has_risen or self._has_bad_data:
                healthy.save()
            else:
                healthy.propose(step=0)
        return None if self._has_bad_data else decision

    def _after_non_finite(self, step: Step, loss: float, healthy: Checkpoint) -> Decision | None:
        """Goes back and backs off, unless the batch fails on the saved weights too."""
        batches = [] if step.batch is None else [step.batch]
        saved_losses = self._trials.losses(batches, healthy.state)
        # A ReLU can hide a batch's NaN from the loss on any weights, so a finite loss is no proof.
        if any(map(math.isfinite, saved_losses)) and not math.isfinite(loss):
            return self._go_back(healthy, math.inf, _BACKING_OFF)
        # The batch is to blame. The optimizer has passed over it, but a batch norm may not have.
        if batches and self._are_finite(sync_state(self._model).weights):
            self._planner.after_update(step)
            return None
        self._has_bad_data = True
        return self._go_back(healthy, math.inf, factor=1.0)

    def _are_finite(self, variables: list[keras.Variable]) -> bool:
        return not any(
            _ids_of_non_finite(Snapshot([variable]))  # It reads one at a time, to spare memory.
            for variable in variables
            if id(variable) not in self._infinite_by_design
        )

    def _go_back(self, healthy: Checkpoint, loss: float, factor: float) -> Decision:
        decision = self._decide("rejected", loss)
        healthy.restore(keep_clock=True)
        self._set_backoff(factor * self._backoff)
        self._planner.plan_again()
        return decision

    def _set_backoff(self, backoff: float) -> None:
        self._backoff = backoff
        self._planner.set_plan(backoff=backoff)

    def _decide(self, outcome: Outcome, loss: float) -> Decision:
        """Closes the window. The decision's plan shows the backoff as one constant rate."""
        updates = max(len(self._window), 1)
        self._window = []
        backoff = max(self._backoff, 1e-30)
        result = f"loss {loss:.7g}" if math.isfinite(loss) else "the loss blew up"
        text = f"{outcome}: {updates} steps at {backoff:.3g} times the optimizer's own; {result}"
        plan = Plan(1 / backoff, 1 / backoff, cycle_length=1, reverse=False, repeats=updates)
        return Decision(outcome, plan, math.nan, loss, text)


def _ids_of_non_finite(snapshot: Snapshot) -> set[int]:
    """Returns the ids of the variables that hold a NaN or an infinity."""
    return {
        id(variable)
        for variable, value in zip(snapshot.variables, snapshot.values, strict=True)
        if "float" in value.dtype.name and not np.isfinite(value).all()
    }
