"""Saves weights, and judges the present ones against them.

Losses on different batches say little: a harder batch looks like a worse model. So whatever stops
a run or moves weights back first scores both sets of weights on the same batches, here.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tf_fractal.fit.snapshot import Snapshot

# Takes some weights, or None for the present ones, and the most batches to use. It returns a loss
# for each batch, which is the same on every replica and process.
Score = Callable[[Snapshot | None, int], Sequence[float]]

_MOST_BATCHES = 8


class Comparison(NamedTuple):
    """The losses of the saved and of the present weights, batch by batch.

    Examples:
        >>> Comparison(saved=[1.0, 50.0, 2.0], present=[3.0, 60.0, math.nan]).is_worse(margin=1.0)
        True
    """

    saved: Sequence[float]
    present: Sequence[float]

    @property
    def saved_loss(self) -> float:
        """The median loss of the saved weights."""
        return float(np.median(self.saved))

    @property
    def present_loss(self) -> float:
        """The median loss of the present weights."""
        return float(np.median(self.present))

    def is_worse(self, margin: float = 0.0) -> bool:
        """Returns whether the present weights lose by over `margin` on over 3 in 4 batches."""
        rises = sorted(map(_rise, self.saved, self.present))
        if not rises:
            return False
        lower_quartile = rises[(len(rises) - 1) // 4]
        return lower_quartile > margin

    def is_as_good(self) -> bool:
        """Returns whether the present weights have been scored, and do no worse on average."""
        return bool(self.present) and sum(map(_rise, self.saved, self.present)) <= 0


def _rise(saved: float, present: float) -> float:
    """Returns `present - saved`, where a loss that is not finite is worse than any other."""
    if not math.isfinite(present):
        return math.inf
    if not math.isfinite(saved):
        return -math.inf
    return present - saved


class Checkpoint:
    """One saved state of training.

    Weights are known to be healthy only once a loss has been computed on them, which the next step
    does for free. So a caller may `propose` the present state, and `confirm` it after that step.

    Args:
        state: The variables to follow, with the values to begin with.
        score: Gives the losses of some weights on recent batches.
        step: The number of the update that comes after `state`.
    """

    def __init__(self, state: Snapshot, score: Score, step: int = 0) -> None:
        self.state = state
        self.step = step
        self._score = score
        self._proposed: Snapshot | None = None
        self._proposed_step = step

    @property
    def has_proposal(self) -> bool:
        """Whether a proposed state is waiting for `confirm`."""
        return self._proposed is not None

    def compare(self, batches: int = _MOST_BATCHES, saved_loss: float | None = None) -> Comparison:
        """Scores both sets of weights on the same batches. Nothing changes.

        Args:
            batches: The most batches to use.
            saved_loss: The saved weights' one score, if the data has not changed since it was made.
        """
        if saved_loss is None:
            saved = self._score(self.state, batches)
        else:
            saved = [saved_loss]
        return Comparison(saved, self._score(None, batches))

    def save(self, step: int = 0) -> None:
        """Replaces the saved state by the present one."""
        self._replace({}, step)

    def propose(self, step: int, left_out: Sequence[object] = ()) -> None:
        """Holds the present state, but for the variables that `confirm` will be given."""
        left_out_ids = set(map(id, left_out))
        self._proposed = Snapshot(
            variable for variable in self.state.followed() if id(variable) not in left_out_ids
        )
        self._proposed_step = step

    def confirm(self, rest: Snapshot | None = None) -> None:
        """Saves the proposed state. `rest` holds the variables that were left out of it."""
        if self._proposed is not None:
            values = {} if rest is None else rest.by_id()
            self._replace(values | self._proposed.by_id(), self._proposed_step)

    def drop_proposal(self) -> None:
        """Forgets the proposed state."""
        self._proposed = None

    def restore(self, keep_clock: bool = False) -> None:
        """Goes back to the saved state. `keep_clock` leaves the optimizers' counters and rates."""
        self._proposed = None
        self.state.restore(keep_clock)

    def _replace(self, values: dict[int, object], step: int) -> None:
        self.state.renew(values)
        self.step = step
        self._proposed = None
