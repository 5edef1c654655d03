"""Finds how long any schedule goes on changing."""

import numpy as np
from keras.optimizers.schedules import LearningRateSchedule

_PROBED_STEPS = 2 ** np.arange(21)
_RELATIVE_TOLERANCE = 1e-6  # A change below this share of the largest rate does not count.


def span(schedule: LearningRateSchedule) -> int:
    """Returns the step from which the rate stays as it is, or 2**20 if it changes for longer.

    It probes the schedule at the powers of two, and bisects after the last probe whose rate is not
    yet the final one.

    Examples:
        >>> import keras
        >>> span(keras.optimizers.schedules.PolynomialDecay(0.1, 300))
        300
    """
    rates = np.array([float(schedule(int(step))) for step in _PROBED_STEPS])
    final_rate = rates[-1]
    tolerance = _RELATIVE_TOLERANCE * np.abs(rates).max()
    changing_steps = _PROBED_STEPS[np.abs(rates - final_rate) > tolerance]
    if not changing_steps.size:
        return 0
    changing = int(changing_steps[-1])
    settled = 2 * changing
    while settled - changing > 1:
        middle = (changing + settled) // 2
        if abs(float(schedule(middle)) - final_rate) > tolerance:
            changing = middle
        else:
            settled = middle
    return settled
