"""What people bring along from Adam, and what to write in its place."""

import warnings
from typing import Any

import keras

_FOREIGN = {"amsgrad", "beta_1", "beta_2", "centered", "epsilon", "momentum", "nesterov", "rho"}
_ADAMS_LARGEST = 0.0101
_LOOKS = [0, *(round(2 ** (half / 2)) for half in range(41))]  # A schedule may warm up for long.


def refuse(unknown: dict[str, Any]) -> None:
    if unknown:
        is_foreign = unknown.keys() <= _FOREIGN
        why = "sets its own momentum and scaling, so drop" if is_foreign else "does not take"
        received = ", ".join(f"{key}={value!r}" for key, value in unknown.items())
        raise TypeError(f"PreconditionedSGD {why} `{'`, `'.join(unknown)}`. Received: {received}")


def warn_if_meant_for_adam(rate: Any) -> None:
    """A plain function is not called, since it may need the optimizer that is being made."""
    is_schedule = isinstance(rate, keras.optimizers.schedules.LearningRateSchedule)
    if callable(rate) and not is_schedule:
        return
    peak = 0.0
    for step in _LOOKS if is_schedule else [0]:
        value = rate(keras.ops.convert_to_tensor(step, "int32")) if is_schedule else rate
        if (peak := max(peak, float(keras.ops.convert_to_numpy(value)))) > _ADAMS_LARGEST:
            return
    if peak:
        warnings.warn(
            f"A `learning_rate` of {peak:.3g} suits Adam, but PreconditionedSGD multiplies the "
            f"step that it chooses by it, so it will barely learn. Write `PreconditionedSGD()`, "
            "and let any schedule or scheduler peak at 1.0.",
            stacklevel=3,
        )
