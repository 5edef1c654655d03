"""What `on_divergence="recover"` does: skip a bad batch, or roll back and lower the rate."""

import enum
from typing import Any, NamedTuple

from tf_fractal.fit import optimizers
from tf_fractal.fit.dispatcher import Dispatcher
from tf_fractal.fit.records import Step
from tf_fractal.fit.training_state import restart_averages
from tf_fractal.fit.trials import Trials
from tf_fractal.monitor import stalls
from tf_fractal.monitor.bad_batches import BadBatches
from tf_fractal.monitor.events import Event
from tf_fractal.monitor.history import History
from tf_fractal.monitor.inspector import Inspector
from tf_fractal.monitor.rate_cutter import RateCutter
from tf_fractal.monitor.rollback import Rollback
from tf_fractal.monitor.setbacks import SetbackFinder
from tf_fractal.steps.cycles import Place


class Outcome(enum.Enum):
    """Says how an attempt to recover ended."""

    RECOVERED = enum.auto()
    RECOVERED_AGAIN = enum.auto()  # from a fault like an earlier one, so it needs no warning
    DECLINED = enum.auto()  # Going back would not help, and training goes on as it is.
    FAILED = enum.auto()  # Training must stop.


class Attempt(NamedTuple):
    """Holds the result of an attempt to recover.

    Attributes:
        outcome: How it ended.
        description: A sentence for the user that says what was done, if anything was.
    """

    outcome: Outcome
    description: str = ""


class Recovery:
    """Keeps a run going through its faults.

    It never sets the optimizer's counter back, so schedules keep their place.

    Args:
        dispatcher: That of the `fit`.
        history: The monitor's history.
        inspector: Measures the model's activations.
        rollback: Holds the state to go back to.
        max_cuts: The most times that the rate may be lowered.
        params: Keras's `Callback.params`, for the length of the run.

    Attributes:
        bad_batches: Decides which batches to skip.
    """

    def __init__(
        self,
        dispatcher: Dispatcher,
        history: History,
        inspector: Inspector,
        rollback: Rollback,
        max_cuts: int,
        params: dict[str, Any],
    ) -> None:
        self._model = dispatcher.model
        self._updates = dispatcher.updates
        self._recent = dispatcher.recent
        self._trials = Trials(dispatcher)
        self._history = history
        self._inspector = inspector
        self._rollback = rollback
        self._max_cuts = max_cuts
        self._began_untrained = self._trials.counter == 0
        self.bad_batches = BadBatches(dispatcher, history, params.get("steps"))
        self._cutter = RateCutter(dispatcher, history, params)
        self._setbacks = SetbackFinder(inspector, rollback.checkpoint)
        self._skipped_causes: set[tuple[str | None, str | None]] = set()  # cause and layer
        self._waits_for_cycle = False
        self._must_restart_averages = False

    @property
    def needs_each_step(self) -> bool:
        """Whether steps must run one at a time.

        Trials need a few batches, and steps that run together show only the last one's.
        """
        return self._waits_for_cycle or self._must_restart_averages or not self._recent.is_full

    def before_step(self, epoch: int, index: int) -> None:
        """Keeps a lowered rate low, given the step's epoch and its index in that."""
        self._cutter.before_step(epoch, index)

    def undo_if_waiting(self, step: Step, place: Place | None) -> bool:
        """Undoes a step in the rest of a reversed cycle, and returns whether it did.

        Such a cycle ends with its largest steps. They are safe only after the small ones, which a
        rollback has undone.
        """
        if not self._waits_for_cycle:
            return False
        self._rollback.restore(keep_clock=True)
        self._waits_for_cycle = step.update is None or not _ends_cycle(place)
        return True

    def observe(self, step: Step, place: Place | None, level: float | None) -> Event | None:
        """Takes a step with no other fault, and returns any that `SetbackFinder` sees in it."""
        detector = self._history.detector
        if step.update is None or detector.baseline is None:
            return None
        if self._must_restart_averages:
            # Keras starts the weights' averages at update 0, but the counter did not go back.
            restart_averages(optimizers.rate_holders(self._model))
            self._must_restart_averages = False
        return self._setbacks.observe(step, place, level, detector)

    def skip_batch(self, fault: Event, step: Step) -> Attempt:
        """Returns the result of skipping the fault's batch, whose step the dispatcher undoes."""
        majority = self.bad_batches.describe_majority()
        if majority is not None:
            return Attempt(Outcome.FAILED, f"Most batches cannot be trained on: {majority}.")
        cause = (fault.cause, fault.layer)
        outcome = Outcome.RECOVERED_AGAIN if cause in self._skipped_causes else Outcome.RECOVERED
        self._skipped_causes.add(cause)
        if step.batches > 1:  # On JAX, a step is a whole execution.
            return Attempt(outcome, f"All {step.batches} batches of its execution were skipped.")
        return Attempt(outcome, "The batch was skipped.")

    def roll_back(self, fault: Event, step: Step, place: Place | None) -> Attempt:
        """Restores the checkpoint and lowers the rate, and returns the result."""
        has_cuts_left = self._history.cuts.count < self._max_cuts
        if fault.kind == "stall" and not (has_cuts_left and self._checkpoint_can_learn()):
            return Attempt(Outcome.DECLINED)

        saved_step = self._restore_checkpoint(step)
        restored = f"The weights are back as before update {saved_step}"
        if has_cuts_left:
            factor = self._cutter.cut(step, place)
            is_reversed = not self._history.detector.is_largest_first
            self._waits_for_cycle = is_reversed and not _ends_cycle(place)
            description = f"{restored}, and the rate is divided by {1 / factor:.3g}."
            attempt = Attempt(Outcome.RECOVERED, description)
        else:
            description = f"{restored}, but `max_recoveries={self._max_cuts}` rate cuts are spent."
            attempt = Attempt(Outcome.FAILED, description)
        self._history.start_over()
        return attempt

    def _restore_checkpoint(self, step: Step) -> int:
        """Goes back to the checkpoint, and returns the number of the update that followed it."""
        # The accumulated gradients are dropped, so the next batch must begin an update.
        batches_to_next_update = -self._trials.counter % self._updates.accumulation
        self._trials.counter += batches_to_next_update
        saved_step = self._rollback.restore(keep_clock=True)
        is_at_start = saved_step == self._rollback.first_step
        self._must_restart_averages = self._began_untrained and is_at_start
        self._setbacks = SetbackFinder(self._inspector, self._rollback.checkpoint)
        latest_batch = self._cutter.trial_batches(step)[-1]
        self._trials.restart_metrics(latest_batch, step.planned)
        return saved_step

    def _checkpoint_can_learn(self) -> bool:
        """Returns whether the saved weights are free of every cause of a stall."""
        statistics = self._inspector.activation_statistics(self._rollback.checkpoint.state)
        return statistics is not None and stalls.find_symptom(statistics) is None


def _ends_cycle(place: Place | None) -> bool:
    """Returns whether an update is the last of its cycle, or has no cycle."""
    return place is None or place.ends_cycle
