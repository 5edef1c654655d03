"""Checks the optimizer's arguments, above all for those that were written for Adam."""

import warnings
from collections.abc import Callable
from typing import Any

import keras

_ARGUMENTS_OF_OTHER_OPTIMIZERS = frozenset(
    ["amsgrad", "beta_1", "beta_2", "centered", "epsilon", "momentum", "nesterov", "rho"]
)
_LARGEST_ADAM_RATE = 0.0101
# A schedule may warm up for a long time, so its peak is sought at steps from 0 to 2²⁰.
_PROBED_STEPS = [0, *(round(2 ** (exponent / 2)) for exponent in range(41))]


def optional(check: Callable[..., Any], name: str, value: Any, *bounds: float) -> Any:
    """Applies one of the functions of `checks` to an argument that may also be None."""
    if value is None:
        return None
    return check(name, value, *bounds)


def reject_unknown(arguments: dict[str, Any]) -> None:
    """Raises a `TypeError` that names these keyword arguments, if there are any."""
    if not arguments:
        return
    names = ", ".join(f"`{name}`" for name in arguments)
    received = ", ".join(f"{name}={value!r}" for name, value in arguments.items())
    if arguments.keys() <= _ARGUMENTS_OF_OTHER_OPTIMIZERS:
        problem = f"sets its own momentum and scaling, so drop {names}"
    else:
        problem = f"does not take {names}"
    raise TypeError(f"PreconditionedSGD {problem}. Received: {received}")


def warn_if_meant_for_adam(learning_rate: Any) -> None:
    """Warns if a number or a schedule is positive, but never above a usual rate for Adam."""
    if isinstance(learning_rate, keras.optimizers.schedules.LearningRateSchedule):
        steps = (keras.ops.convert_to_tensor(step, "int32") for step in _PROBED_STEPS)
        rates: Any = map(learning_rate, steps)
    elif callable(learning_rate):
        return  # A plain function may refer to the optimizer, which is still being constructed.
    else:
        rates = [learning_rate]

    peak = 0.0
    for rate in rates:
        peak = max(peak, float(keras.ops.convert_to_numpy(rate)))
        if peak > _LARGEST_ADAM_RATE:
            return
    if peak > 0:
        warnings.warn(
            f"A `learning_rate` of {peak:.3g} suits Adam, but PreconditionedSGD multiplies the "
            f"step that it chooses by it, so it will barely learn. Write `PreconditionedSGD()`, "
            "and let any schedule or scheduler peak at 1.0.",
            stacklevel=3,
        )
