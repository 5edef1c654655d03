"""The record of the cuts that recoveries have made in the rate, and its place in Keras's files."""

import dataclasses
import math
from typing import Any

import keras
import numpy as np

from tf_fractal.fit import optimizers
from tf_fractal.fit.variables import read

_ATTRIBUTE = "rate_cuts"  # This is part of the path in Keras's files, so it must not change.


@dataclasses.dataclass
class Cuts:
    """Records how far recoveries have lowered the rate.

    Attributes:
        count: The number of cuts.
        factor: The product of their factors.
        rate: The base rate after the last cut. It shows whether a resumed optimizer has the cuts.
        counter: The optimizer's count of batches at which the base rate is `rate`.
    """

    count: int = 0
    factor: float = 1.0
    rate: float = math.inf
    counter: int = 0


class StoredCuts(keras.Layer):
    """Carries `Cuts` in a file of weights, which holds no schedule and so would lose them.

    Keras saves and loads any layer among an optimizer's attributes. A reader whose optimizer lacks
    this layer skips that part of the file.

    Attributes:
        numbers: The fields of `Cuts`, in their order.
    """

    def __init__(self) -> None:
        super().__init__(name=_ATTRIBUTE, autocast=False)
        self.numbers = self.add_weight(
            shape=(len(dataclasses.fields(Cuts)),),
            initializer="zeros",
            dtype="float32",
            trainable=False,
            name="numbers",
        )
        self._last_seen = Cuts()

    def store(self, cuts: Cuts) -> None:
        """Puts the cuts where Keras will save them."""
        self.numbers.assign(np.array(dataclasses.astuple(cuts), "float32"))
        self._last_seen = self._read()

    def newly_loaded(self) -> Cuts | None:
        """Returns the cuts if a file has brought them since the last call of this or `store`."""
        cuts = self._read()
        if cuts == self._last_seen:
            return None
        self._last_seen = cuts
        return cuts

    def load_own_variables(self, store: Any) -> None:
        """Loads the cuts, or leaves them as they are if the file has none."""
        if len(store.keys()) > 0:
            super().load_own_variables(store)

    def _read(self) -> Cuts:
        """Returns the cuts that the variable holds."""
        count, factor, rate, counter = read(self.numbers).tolist()
        if not count:
            return Cuts()
        return Cuts(int(count), factor, rate, int(counter))


def attach_stored_cuts(model: keras.Model) -> StoredCuts | None:
    """Returns the record on the model's first optimizer, after adding one if there is none."""
    all_optimizers = optimizers.optimizers_of(model)
    if not all_optimizers:
        return None
    optimizer = all_optimizers[0]
    if not hasattr(optimizer, _ATTRIBUTE):
        setattr(optimizer, _ATTRIBUTE, StoredCuts())
    return getattr(optimizer, _ATTRIBUTE)
