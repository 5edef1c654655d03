"""When the monitor saves the state of training, and how it goes back to it."""

import math
from collections.abc import Callable

from tf_fractal.fit import optimizers
from tf_fractal.fit.checkpoint import Checkpoint
from tf_fractal.fit.dispatcher import Dispatcher
from tf_fractal.fit.records import Step
from tf_fractal.fit.snapshot import TrainingState, restart_averages, up_to_date
from tf_fractal.fit.trials import Trials
from tf_fractal.monitor.detector import Detector

# A copy leaves the accelerator, so the updates between two are a share of those so far.
_GAP_SHARE = 8
_LONGEST_GAP = 256
_PATIENCE = 128  # updates beyond the gap, after which a run with no settled loss is scored
_SCORED_BATCHES = 4


class Rollback:
    """Keeps one checkpoint of healthy training.

    Args:
        dispatcher: That of the `fit`.
        step: The number of its first update.
        spacing: The fewest updates between two copies.
        can_learn: If given, has the last word on weights whose loss is good.
    """

    def __init__(
        self, dispatcher: Dispatcher, step: int, spacing: int, can_learn: Callable[[], bool] | None
    ) -> None:
        self._dispatcher = dispatcher
        self._model = dispatcher.model
        self.checkpoint = Checkpoint(TrainingState(self._model), Trials(dispatcher).score, step)
        self.first_step = step
        self._spacing = spacing
        self._can_learn = can_learn or (lambda: True)
        self._lowest_loss = math.inf  # of the states that it has saved
        self._due = step + spacing
        self._overdue = self._due + _PATIENCE

    def end_cycle(self, step: Step, is_wanted: bool) -> None:
        """Takes a cycle's last step. `is_wanted` asks for a copy before it is due."""
        coming = step.number + 1
        if coming >= self._overdue and self._dispatcher.recent.latest and step.is_sound:
            # Harder data keeps the loss from settling, however good the weights are.
            self._overdue = coming + self._gap(coming) + _PATIENCE
            if self.checkpoint.compare(_SCORED_BATCHES).is_as_good() and self._can_learn():
                self.checkpoint.save(coming)
                self._lowest_loss = step.loss
                self._plan(coming)
        elif is_wanted or coming >= self._due:
            # The next step holds these from before it anyway.
            held = () if step.before is None else step.before.variables
            self.checkpoint.propose(coming, left_out=held)

    def judge(self, step: Step, detector: Detector) -> None:
        """Takes any step, whose loss may vouch for the weights that it began with.

        After a sound step it lets go of `step.before`, to make room for measurements.
        """
        is_good = step.is_sound and detector.is_near(step.loss, self._lowest_loss)
        if self.checkpoint.has_proposal and is_good and self._can_learn():
            self.checkpoint.confirm(step.before)
            self._lowest_loss = min(self._lowest_loss, step.loss)
            self._plan(step.number)
        self.checkpoint.drop_proposal()
        if step.is_sound and step.before is not None:
            step.before.release()

    def go_back(self, keep_clock: bool) -> int:
        """Restores the checkpoint, and returns the number of the update that followed it."""
        self.checkpoint.restore(keep_clock)
        self._dispatcher.updates.drop_accumulated()
        self._due = 0
        return self.checkpoint.step

    def go_back_least(self, step: Step) -> str:
        """Leaves the last healthy weights after a fault, and says which they are."""
        kept = "The weights are kept."
        if not step.is_sound and step.before is not None:
            # One bad batch need not cost the progress since the checkpoint.
            up_to_date(self._model)
            step.before.restore()
            step.before.release()
            self.checkpoint.state.without(step.before.variables).restore(keep_clock=True)
            restart_averages(optimizers.rate_holders(self._model))
            self._dispatcher.updates.drop_accumulated()
            kept = f"The weights are back as before update {step.number}."
        if self.checkpoint.compare(_SCORED_BATCHES).is_as_good():
            return kept
        back = self.go_back(keep_clock=False)
        return f"The weights and optimizer state are back as before update {back}."

    def _plan(self, saved: int) -> None:
        self._due = saved + self._gap(saved)
        self._overdue = self._due + _PATIENCE

    def _gap(self, step: int) -> int:
        share = (step - self.first_step) // _GAP_SHARE
        return max(self._spacing, min(share, _LONGEST_GAP))
