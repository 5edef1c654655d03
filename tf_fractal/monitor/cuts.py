"""The cuts that recoveries have made in the rate, and their place in the model's files."""

import dataclasses
import math
from typing import Any

import keras
import numpy as np

from tf_fractal.fit import optimizers
from tf_fractal.fit.snapshot import read

_ATTRIBUTE = "rate_cuts"  # It is part of the path in Keras's files.


@dataclasses.dataclass
class Cuts:
    """How far recoveries have lowered the rate."""

    count: int = 0
    factor: float = 1.0
    # The base rate after the last cut, and the counter at which it held.
    rate: float = math.inf
    counter: int = 0


class StoredCuts(keras.Layer):
    """Rides on the optimizer, since a file of weights holds no schedule.

    Keras saves and loads any layer among an optimizer's attributes. A reader without it passes
    over that part of the file.
    """

    def __init__(self) -> None:
        super().__init__(name=_ATTRIBUTE, autocast=False)
        self.numbers = self.add_weight((4,), "zeros", "float32", trainable=False, name="numbers")
        self._known = Cuts()

    @property
    def cuts(self) -> Cuts:
        count, factor, rate, counter = read(self.numbers).tolist()
        return Cuts(int(count), factor, rate, int(counter)) if count else Cuts()

    def store(self, cuts: Cuts) -> None:
        self.numbers.assign(np.array(dataclasses.astuple(cuts), "float32"))
        self._known = self.cuts

    def newly_loaded(self) -> Cuts | None:
        """Returns the cuts if a file has brought them since the last look."""
        cuts = self.cuts
        is_new = cuts != self._known
        self._known = cuts
        return cuts if is_new else None

    def load_own_variables(self, store: Any) -> None:
        """A file that was saved without this leaves the cuts as they are."""
        if len(store.keys()):
            super().load_own_variables(store)


def stored_cuts(model: keras.Model) -> StoredCuts | None:
    """Returns the record on the model's first optimizer, which it adds if there is none."""
    held = optimizers.optimizers_of(model)
    if not held:
        return None
    if not hasattr(held[0], _ATTRIBUTE):
        setattr(held[0], _ATTRIBUTE, StoredCuts())
    return getattr(held[0], _ATTRIBUTE)
