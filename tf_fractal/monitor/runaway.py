"""Names the layer whose weights grew first when a run diverges."""

import collections
from collections.abc import Sequence

import keras
import numpy as np

from tf_fractal.fit.layers import Part

_LEAD, _LONGEST = 4, 512  # updates kept from before the loss rose, and in all


class Runaway:
    def __init__(self, parts: list[Part], trainable: list[keras.Variable]) -> None:
        position = {id(weight): index for index, weight in enumerate(trainable)}
        self._parts = parts
        self._columns = [[position[id(w)] for w in p.trainable if id(w) in position] for p in parts]
        self._calm: collections.deque[Sequence[float]] = collections.deque(maxlen=_LEAD)
        self._troubled: list[Sequence[float]] = []

    def see(self, squares: Sequence[float], calm: bool) -> None:
        """Takes each trainable weight's sum of squares."""
        if calm:
            self._calm.append(squares)
            self._troubled.clear()
        elif len(self._troubled) < _LONGEST:
            self._troubled.append(squares)

    def culprit(self) -> Part | None:
        """Returns the first layer to double in norm; failing that, to grow by a tenth."""
        squares = np.array([*self._calm, *self._troubled])
        if not squares.size or not self._parts:
            return None
        norms = np.sqrt([squares[:, columns].sum(1) for columns in self._columns]).T
        # A layer that starts at zero has not run away by leaving it.
        start = np.maximum(norms[0], max(0.1 * norms[0].mean(), 1e-30))
        with np.errstate(invalid="ignore"):
            growth = np.nan_to_num(norms / start, nan=np.inf)
        for factor in (2.0, 1.1):
            if (grown := np.flatnonzero(growth.max(1) >= factor)).size:
                return self._parts[growth[grown[0]].argmax()]
        return None
