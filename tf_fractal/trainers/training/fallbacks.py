"""Judges the last updates of a run, whose result the monitor never sees."""

import collections
import math
from collections.abc import Callable
from typing import Any

import keras
from numpy.typing import NDArray

Weights = list[NDArray[Any]]

_KEPT = 3
_RISE = 2  # times the least loss of earlier weights
_RUINED_LOSS = 10  # times that of a blind guess, whatever came before


class Fallbacks:
    """Keeps the weights that a run began with, and a few from ever nearer to its end."""

    def __init__(self, network: keras.Model, loss_of: Callable[[Weights], float]) -> None:
        """`loss_of` must score all weights on the same examples."""
        self._network = network
        self._loss_of = loss_of
        self._blind_loss = math.log(network.output_shape[-1])
        self._first: list[tuple[int, Weights]] = []
        self._recent: collections.deque[tuple[int, Weights]] = collections.deque(maxlen=_KEPT)
        self._remaining = math.inf

    def offer(self, done: int, remaining: int) -> None:
        """Copies the present weights if the run is at most half as far from its end as before."""
        if not 0 < remaining <= self._remaining / 2:
            return
        self._remaining = remaining
        kept = self._recent if self._first else self._first
        kept.append((done, self._network.get_weights()))

    def judge(self, train_loss: float) -> tuple[bool, int | None]:
        """Puts the last healthy weights in place of the present ones, if those are ruined.

        Weights are ruined if they do worse than a blind guess, and far worse than earlier ones.

        Args:
            train_loss: The present weights' loss on the whole training set.

        Returns:
            Whether they were ruined, and the update after which their stand-ins were kept. That
            is None if none are healthy.
        """
        if train_loss <= self._blind_loss:
            return False, None
        earlier = [*self._first, *self._recent]
        losses = [self._loss_of(weights) for _, weights in earlier]
        least = min(filter(math.isfinite, losses), default=math.inf)
        limit = max(self._blind_loss, min(_RISE * least, _RUINED_LOSS * self._blind_loss))
        if math.isfinite(train_loss) and self._loss_of(self._network.get_weights()) <= limit:
            return False, None
        for (done, weights), loss in reversed(list(zip(earlier, losses, strict=True))):
            if loss <= limit:
                self._network.set_weights(weights)
                return True, done
        return True, None
