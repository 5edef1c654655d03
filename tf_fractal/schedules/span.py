"""Finds how long any schedule goes on changing."""

import numpy as np
from keras.optimizers.schedules import LearningRateSchedule

_PROBES = 2 ** np.arange(21)
_SETTLED = 1e-6  # of the largest rate


def span(schedule: LearningRateSchedule) -> int:
    """Returns the step from which the rate stays as it is, or 2**20 if it changes for longer.

    >>> import keras
    >>> span(keras.optimizers.schedules.PolynomialDecay(0.1, 300))
    300
    """
    rates = np.array([float(schedule(int(step))) for step in _PROBES])
    tolerance = _SETTLED * np.abs(rates).max()
    changing = np.flatnonzero(np.abs(rates - rates[-1]) > tolerance)
    if not changing.size:
        return 0
    low = int(_PROBES[changing[-1]])
    high = 2 * low
    while high - low > 1:
        middle = (low + high) // 2
        if abs(float(schedule(middle)) - rates[-1]) > tolerance:
            low = middle
        else:
            high = middle
    return high
