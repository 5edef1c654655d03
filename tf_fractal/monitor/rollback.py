"""Decides when the monitor saves the state of training, and restores that state after a fault.

Weights are known to be healthy only once a loss has been computed on them. So a save has two
parts: the end of a cycle proposes the present state, and a low loss afterwards confirms it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import keras
import numpy as np

from tf_fractal.data.batch import to_numpy
from tf_fractal.fit import optimizers
from tf_fractal.fit.checkpoint import Checkpoint
from tf_fractal.fit.dispatcher import Dispatcher
from tf_fractal.fit.records import Step
from tf_fractal.fit.snapshot import Snapshot
from tf_fractal.fit.training_state import TrainingState, restart_averages
from tf_fractal.fit.trials import Trials
from tf_fractal.fit.variables import squares_of, sync_state

# A save copies the state off the accelerator, so the gap between two grows with the run.
_RUN_LENGTH_PER_GAP = 8
_LONGEST_GAP = 256
_PATIENCE = 128  # updates beyond the gap, after which a run with no settled loss is scored
_SCORED_BATCHES = 4


class Handover(NamedTuple):
    """Passes a checkpoint from one `fit` to the next.

    In a loop of short fits, the weights that one begins with may already be diverging.

    Attributes:
        checkpoint: The checkpoint that the `fit` ended with.
        step: The number of the update that would have come next.
        squares: Each trainable weight's sum of squares at the end, by which to recognise it.
    """

    checkpoint: Checkpoint
    step: int
    squares: Sequence[float]

    def is_continued_by(self, model: keras.Model, step: int) -> bool:
        """Returns whether a `fit` that begins at `step` goes on from the same weights."""
        weights = sync_state(model).trainable_weights
        if step != self.step or len(weights) != len(self.squares):
            return False
        squares = [to_numpy(squares_of(weight)) for weight in weights]
        return np.allclose(squares, self.squares, rtol=1e-4, atol=0)


class Rollback:
    """Keeps one checkpoint of healthy training.

    Args:
        dispatcher: That of the `fit`.
        first_step: The number of its first update.
        handover: What the last `fit` left. Its checkpoint is kept if the weights are the same.
        shortest_gap: The fewest updates between two saves.
        can_learn: Says whether the present weights can still learn. Give it if training will go
            on from the checkpoint. Weights about to diverge can still have one good loss, so a
            save then needs a whole window of them. Without it, the next loss is enough.

    Attributes:
        checkpoint: The last state that was found healthy.
        first_step: The number of the `fit`'s first update.
    """

    def __init__(
        self,
        dispatcher: Dispatcher,
        first_step: int,
        handover: Handover | None,
        shortest_gap: int,
        can_learn: Callable[[], bool] | None,
    ) -> None:
        self._dispatcher = dispatcher
        self._model = dispatcher.model
        self._shortest_gap = shortest_gap
        self._waits_for_window = can_learn is not None
        self._can_learn = can_learn or (lambda: True)
        self.first_step = first_step
        if handover is not None and handover.is_continued_by(self._model, first_step):
            self.checkpoint = handover.checkpoint
        else:
            score = Trials(dispatcher).score
            self.checkpoint = Checkpoint(TrainingState(self._model), score, first_step)
        self._due_step = self.checkpoint.step + shortest_gap
        self._overdue_step = self._due_step + _PATIENCE

    @property
    def needs_next_step(self) -> bool:
        """Whether a proposal waits for the next step's loss and its copy of the weights."""
        return self.checkpoint.has_proposal and not self._waits_for_window

    def end_cycle(self, step: Step, save_early: bool) -> None:
        """Takes a cycle's last step, and proposes a save if one is due or `save_early` is set."""
        next_step = step.number + 1
        if next_step >= self._overdue_step and self._dispatcher.recent.latest and step.is_finite:
            self._save_if_no_worse(next_step)
        elif (save_early or next_step >= self._due_step) and not self.checkpoint.has_proposal:
            if step.before is None or self._waits_for_window:
                self.checkpoint.propose(next_step)
            else:  # The next step copies these variables anyway.
                self.checkpoint.propose(next_step, left_out=step.before.variables)

    def end_step(self, step: Step, is_settled: bool) -> None:
        """Confirms or drops a proposal that waits for one loss, by whether that is settled.

        After a finite step it also frees `step.before`, to make room for measurements.
        """
        if not self._waits_for_window:
            self._resolve_proposal(is_settled and step.is_finite, step.before)
        if step.is_finite and step.before is not None:
            step.before.release()

    def end_window(self, is_settled: bool) -> None:
        """Confirms or drops a proposal that waits for a window, by whether that is settled."""
        if self._waits_for_window:
            self._resolve_proposal(is_settled, None)

    def restore(self, keep_clock: bool) -> int:
        """Restores the checkpoint, and returns the number of the update that followed it.

        Args:
            keep_clock: Whether to leave the optimizers' counters and rates as they are.
        """
        self.checkpoint.restore(keep_clock)
        self._dispatcher.updates.drop_accumulated()
        self._due_step = 0
        return self.checkpoint.step

    def restore_latest_healthy(self, step: Step) -> str:
        """Goes back no further than a fault requires, and returns a sentence that says how far."""
        sentence = "The weights are kept."
        if not step.is_finite and step.before is not None:
            # One bad batch need not cost the progress since the checkpoint.
            self._undo_step(step.before)
            sentence = f"The weights are back as before update {step.number}."
        comparison = self.checkpoint.compare()
        if comparison.present and not comparison.is_worse():
            return sentence
        saved_step = self.restore(keep_clock=False)
        return f"The weights and optimizer state are back as before update {saved_step}."

    def _undo_step(self, before: Snapshot) -> None:
        """Restores the weights from before a step, and the checkpoint's optimizer state."""
        sync_state(self._model)
        before.restore()
        before.release()
        self.checkpoint.state.without(before.variables).restore(keep_clock=True)
        restart_averages(optimizers.rate_holders(self._model))
        self._dispatcher.updates.drop_accumulated()

    def _save_if_no_worse(self, next_step: int) -> None:
        """Saves weights that score as well as the saved ones, though the loss has not settled.

        Harder data keeps the loss from settling, however good the weights are.
        """
        self._overdue_step = next_step + self._gap(next_step) + _PATIENCE
        if self.checkpoint.compare(_SCORED_BATCHES).is_as_good() and self._can_learn():
            self.checkpoint.save(next_step)
            self._schedule_next_save()

    def _resolve_proposal(self, is_settled: bool, left_out: Snapshot | None) -> None:
        """Saves or drops the proposed state. `left_out` holds the variables that it lacks."""
        if self.checkpoint.has_proposal and is_settled and self._can_learn():
            self.checkpoint.confirm(left_out)
            self._schedule_next_save()
        self.checkpoint.drop_proposal()

    def _schedule_next_save(self) -> None:
        """Sets when the next save is due, after one has been made."""
        saved_step = self.checkpoint.step
        self._due_step = saved_step + self._gap(saved_step)
        self._overdue_step = self._due_step + _PATIENCE

    def _gap(self, step: int) -> int:
        """Returns the updates from a save at `step` to the next."""
        growing_gap = min(step // _RUN_LENGTH_PER_GAP, _LONGEST_GAP)
        return max(self._shortest_gap, growing_gap)
