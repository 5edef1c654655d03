"""Hides a cycle's planned overshoot from validation, checkpoints and the end of `fit`.

Weights are *settled* at the end of a cycle. Within one, a large step may raise the loss on purpose.
"""

import keras

from tf_fractal.fit.checkpoint import Checkpoint
from tf_fractal.fit.snapshot import Snapshot
from tf_fractal.fit.variables import sync_state
from tf_fractal.steps.cycles import Place

_COMPARED_BATCHES = 2  # An overshoot is large, and this may run after every epoch.


def may_overshoot(coming: Place | None, is_reversed: bool = False) -> bool:
    """Returns whether the weights may be in a planned overshoot.

    Args:
        coming: The place of the next update in its cycle, or None if there are no cycles.
        is_reversed: Whether the cycle is reversed. Such a cycle never takes the weights farther
            from the optimum than they began.
    """
    return coming is not None and coming.position > 0 and not is_reversed


class SettledWeights:
    """Swaps the last settled weights in between two steps, if the true ones are worse."""

    def __init__(self, model: keras.Model) -> None:
        self._model = model
        self._is_settled_better: bool | None = None  # It is None until they are compared.
        self._is_showing = False
        self._swapped: tuple[Snapshot, Snapshot] | None = None  # the true and the shown weights

    def show(self, settled: Checkpoint) -> None:
        """Gives the model the settled weights if they are better. It acts once until `hide`."""
        if self._is_showing:
            return
        self._is_showing = True
        if self._is_settled_better is None:
            comparison = settled.compare(_COMPARED_BATCHES)
            self._is_settled_better = bool(comparison.present) and not comparison.is_as_good()
        if self._is_settled_better:
            shown = settled.state.only(sync_state(self._model).weights)
            self._swapped = (Snapshot(shown.variables), shown)
            shown.restore()

    def hide(self) -> None:
        """Puts the true weights back, unless others have set the weights meanwhile."""
        self._is_showing = False
        if self._swapped is None:
            return
        true, shown = self._swapped
        self._swapped = None
        sync_state(self._model)
        if shown.is_current():
            true.restore()

    def before_step(self) -> None:
        """Puts the true weights back, and forgets the comparison, which the step outdates."""
        self.hide()
        self._is_settled_better = None
