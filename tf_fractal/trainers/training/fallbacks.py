"""Catches a divergence in a run's last updates, which come too late for the monitor to see."""

import collections
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import keras
from numpy.typing import NDArray

Weights = list[NDArray[Any]]

_RECENT_SNAPSHOTS = 3
# Weights have diverged if they do worse than a uniform guess, and their loss is also this many
# times the least loss of earlier weights...
_MAX_RISE = 2
# ...or this many times that of the guess, whatever came before.
_MAX_TIMES_GUESS = 10
_ROUNDING = 1e-5  # Weights of zero make that guess, and their loss may round up by this share.


class _Snapshot(NamedTuple):
    update: int
    weights: Weights


class Fallbacks:
    """Keeps the weights that a run began with, and a few from ever nearer to its end.

    Args:
        network: The network in training.
        loss_of: Returns the loss of some weights, always on the same examples.
    """

    def __init__(self, network: keras.Model, loss_of: Callable[[Weights], float]) -> None:
        self._network = network
        self._loss_of = loss_of
        self._guess_loss = math.log(network.output_shape[-1]) * (1 + _ROUNDING)
        self._first: _Snapshot | None = None
        self._recent: collections.deque[_Snapshot] = collections.deque(maxlen=_RECENT_SNAPSHOTS)
        self._remaining_at_last_snapshot = math.inf

    def offer(self, done: int, remaining: int) -> None:
        """Copies the present weights, if the updates that remain have halved since the last copy.

        Args:
            done: The number of updates made so far.
            remaining: The number still to be made.
        """
        if not 0 < remaining <= self._remaining_at_last_snapshot / 2:
            return
        self._remaining_at_last_snapshot = remaining
        snapshot = _Snapshot(done, self._network.get_weights())
        if self._first is None:
            self._first = snapshot
        else:
            self._recent.append(snapshot)

    def restore_if_diverged(self, train_loss: float) -> tuple[bool, int | None]:
        """Puts the last healthy weights in place of the present ones, if those have diverged.

        Args:
            train_loss: The present weights' loss on the whole training set.

        Returns:
            Whether they had diverged, and the update after which the restored weights were
            copied. That is None if nothing was restored.
        """
        if train_loss <= self._guess_loss:
            return False, None
        snapshots = list(self._recent)
        if self._first is not None:
            snapshots.insert(0, self._first)
        losses = [self._loss_of(snapshot.weights) for snapshot in snapshots]
        limit = self._highest_healthy_loss(losses)
        if math.isfinite(train_loss) and self._loss_of(self._network.get_weights()) <= limit:
            return False, None
        for snapshot, loss in zip(reversed(snapshots), reversed(losses), strict=True):
            if loss <= limit:
                self._network.set_weights(snapshot.weights)
                return True, snapshot.update
        return True, None

    def _highest_healthy_loss(self, earlier_losses: list[float]) -> float:
        least = min(filter(math.isfinite, earlier_losses), default=math.inf)
        limit = min(_MAX_RISE * least, _MAX_TIMES_GUESS * self._guess_loss)
        return max(self._guess_loss, limit)
