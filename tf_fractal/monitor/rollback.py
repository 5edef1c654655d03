"""When the monitor saves the state of training, and how it goes back to it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import keras
import numpy as np

from tf_fractal.data.batch import to_numpy
from tf_fractal.fit import optimizers
from tf_fractal.fit.checkpoint import Checkpoint
from tf_fractal.fit.dispatcher import Dispatcher
from tf_fractal.fit.meter import squares_of
from tf_fractal.fit.records import Step
from tf_fractal.fit.snapshot import Snapshot, TrainingState, restart_averages, sync_state
from tf_fractal.fit.trials import Trials

# A copy leaves the accelerator, so the updates between two are a share of those so far.
_GAP_SHARE = 8
_LONGEST_GAP = 256
_PATIENCE = 128  # updates beyond the gap, after which a run with no settled loss is scored
_SCORED_BATCHES = 4


class Handover(NamedTuple):
    """A `fit`'s checkpoint, and where its training stood at the end.

    In a loop of short fits, the weights that one begins with may already be diverging.
    """

    checkpoint: Checkpoint
    step: int  # the number of the next update
    squares: Sequence[float]  # of each trainable weight

    def fits(self, model: keras.Model, step: int) -> bool:
        """Whether training goes on from there."""
        weights = sync_state(model).trainable_weights
        if step != self.step or len(weights) != len(self.squares):
            return False
        squares = [to_numpy(squares_of(weight)) for weight in weights]
        return np.allclose(squares, self.squares, rtol=1e-4, atol=0)


class Rollback:
    """Keeps one checkpoint of healthy training.

    Args:
        dispatcher: That of the `fit`.
        step: The number of its first update.
        earlier: What the last `fit` left. Its checkpoint serves on, if the weights are the same.
        spacing: The fewest updates between two copies.
        can_learn: Given if training will go on from the checkpoint. Weights on the brink of ruin
            can still have a good loss, so then a whole window of losses must vouch for them, and
            this function too. Otherwise the next loss is enough.
    """

    def __init__(
        self,
        dispatcher: Dispatcher,
        step: int,
        earlier: Handover | None,
        spacing: int,
        can_learn: Callable[[], bool] | None,
    ) -> None:
        self._dispatcher = dispatcher
        self._model = dispatcher.model
        if earlier is not None and earlier.fits(self._model, step):
            self.checkpoint = earlier.checkpoint
        else:
            score = Trials(dispatcher).score
            self.checkpoint = Checkpoint(TrainingState(self._model), score, step)
        self.first_step = step
        self._spacing = spacing
        self._is_strict = can_learn is not None
        self._can_learn = can_learn or (lambda: True)
        self._due = self.checkpoint.step + spacing
        self._overdue = self._due + _PATIENCE

    @property
    def needs_next_step(self) -> bool:
        """Whether it waits for the weights that the coming step begins with."""
        return self.checkpoint.has_proposal and not self._is_strict

    def end_cycle(self, step: Step, is_wanted: bool) -> None:
        """Takes a cycle's last step. `is_wanted` asks for a copy before it is due."""
        coming = step.number + 1
        if coming >= self._overdue and self._dispatcher.recent.latest and step.is_finite:
            # Harder data keeps the loss from settling, however good the weights are.
            self._overdue = coming + self._gap(coming) + _PATIENCE
            if self.checkpoint.compare(_SCORED_BATCHES).is_as_good() and self._can_learn():
                self.checkpoint.save(coming)
                self._plan(coming)
        elif (is_wanted or coming >= self._due) and not self.checkpoint.has_proposal:
            # The next step holds these from before it anyway.
            held = () if step.before is None or self._is_strict else step.before.variables
            self.checkpoint.propose(coming, left_out=held)

    def judge(self, step: Step, is_settled: bool) -> None:
        """Takes any step, and whether its loss vouches for the weights that it began with.

        After a sound step it lets go of `step.before`, to make room for measurements.
        """
        if not self._is_strict:
            self._decide(is_settled and step.is_finite, step.before)
        if step.is_finite and step.before is not None:
            step.before.release()

    def end_window(self, is_settled: bool) -> None:
        """Takes whether the usual loss of a window of updates vouches for what came before."""
        if self._is_strict:
            self._decide(is_settled, None)

    def go_back(self, keep_clock: bool) -> int:
        """Restores the checkpoint, and returns the number of the update that followed it."""
        self.checkpoint.restore(keep_clock)
        self._dispatcher.updates.drop_accumulated()
        self._due = 0
        return self.checkpoint.step

    def go_back_least(self, step: Step) -> str:
        """Leaves the last healthy weights after a fault, and says which they are."""
        kept = "The weights are kept."
        if not step.is_finite and step.before is not None:
            # One bad batch need not cost the progress since the checkpoint.
            sync_state(self._model)
            step.before.restore()
            step.before.release()
            self.checkpoint.state.without(step.before.variables).restore(keep_clock=True)
            restart_averages(optimizers.rate_holders(self._model))
            self._dispatcher.updates.drop_accumulated()
            kept = f"The weights are back as before update {step.number}."
        comparison = self.checkpoint.compare()
        if comparison.present and not comparison.is_worse():
            return kept
        back = self.go_back(keep_clock=False)
        return f"The weights and optimizer state are back as before update {back}."

    def _decide(self, is_settled: bool, rest: Snapshot | None) -> None:
        if self.checkpoint.has_proposal and is_settled and self._can_learn():
            self.checkpoint.confirm(rest)
            self._plan(self.checkpoint.step)
        self.checkpoint.drop_proposal()

    def _plan(self, saved: int) -> None:
        self._due = saved + self._gap(saved)
        self._overdue = self._due + _PATIENCE

    def _gap(self, step: int) -> int:
        share = step // _GAP_SHARE
        return max(self._spacing, min(share, _LONGEST_GAP))
