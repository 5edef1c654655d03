"""The hooks through which a callback takes part in each training step."""

from tf_fractal.fit.checkpoint import Checkpoint
from tf_fractal.fit.records import Keep, PlannedRate, Step, StepBudget, StepData


class Listener:
    """Hears of every training step, even of those within one execution.

    The dispatcher calls `before_step` and `step_budget`, runs the steps, and then calls `discards`
    and `after_step`. The listener that sets the rate is called first.

    Attributes:
        sets_rate: Whether `before_step` returns the learning rate. Only one listener may.
        needs_batches: False if `before_step` depends on the optimizer's counter alone.
        keeps: The variables that it wants to find in `Step.before`.
        initial_step: The batches that it adds to the optimizer's counter.
    """

    sets_rate = False
    needs_batches = True
    keeps = Keep.NOTHING
    initial_step = 0

    def before_step(self, batch: StepData | None, index: int) -> PlannedRate | None:
        """Sees the next batch, and returns its learning rate if this listener sets it.

        Args:
            batch: The data, or None in a loop that bypasses `train_function`.
            index: The batch's index in the epoch.
        """

    def step_budget(self) -> StepBudget:
        """Returns how many steps may run back to back before it hears of them."""
        return StepBudget(1) if self.sets_rate else StepBudget()

    def discards(self, step: Step) -> bool:
        """Returns True to undo the latest step, of which no listener then hears.

        A listener that discards steps must keep `Keep.EVERYTHING`.
        """
        return False

    def after_step(self, step: Step) -> None:
        """Receives what was measured of a step."""

    def after_last_step(self) -> None:
        """Runs when an epoch's steps are over, as a rule before other callbacks see the weights."""

    def last_settled(self) -> Checkpoint | None:
        """Returns weights to show in place of the present ones, if those may be overshooting."""

    def on_abandoned(self) -> None:
        """Runs when the model trains without this listener, as after Ctrl-C ended its `fit`."""

    def on_message(self, note: str) -> None:
        """Receives what a listener on the same `fit` has broadcast."""
