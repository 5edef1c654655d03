"""The record of every update."""

import array
import bisect
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tf_fractal.fit.records import Update

_TYPES = {"step": "q", "learning_rate": "d", "loss": "d"}


class History:
    def __init__(self, columns: dict[str, Any] | None = None, offset: int = 0) -> None:
        self.offset = offset  # updates made by the model's earlier optimizers
        self._columns = {
            name: array.array(code, np.asarray(columns[name]).tolist() if columns else [])
            for name, code in _TYPES.items()
        }

    @property
    def next_step(self) -> int:
        steps = self._columns["step"]
        return int(steps[-1]) + 1 if steps else 0

    def arrays(self) -> dict[str, NDArray[Any]]:
        return {name: np.array(values) for name, values in self._columns.items()}

    def append(self, update: Update) -> None:
        columns = self._columns
        columns["step"].append(update.step)
        columns["learning_rate"].append(update.rate)
        columns["loss"].append(update.loss)

    def go_back_to(self, step: int) -> None:
        kept = bisect.bisect_left(self._columns["step"], step)
        for values in self._columns.values():
            del values[kept:]
