"""Argument checks whose errors name the argument, the rule and the value.

Each check returns the value as a plain Python type, or as a float64 array, so that the caller can
store it in a config. It raises `TypeError` for a wrong type, and `ValueError` for a wrong value.
"""

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

CYCLE_LIMIT = 2**20  # the most steps in a cycle


def integer(name: str, value: Any, minimum: int = 1, maximum: int | None = None) -> int:
    """Checks for an integer from `minimum` to `maximum`, both included. A boolean is refused."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be an integer. Received: {name}={value!r}")
    number = int(value)
    if maximum is None:
        if number < minimum:
            raise ValueError(f"`{name}` must be at least {minimum}. Received: {name}={number}")
    elif not minimum <= number <= maximum:
        raise ValueError(f"`{name}` must be from {minimum} to {maximum}. Received: {name}={number}")
    return number


def cycle_length(value: Any, name: str = "cycle_length") -> int:
    """Checks for an integer from 1 to `CYCLE_LIMIT`."""
    return integer(name, value, 1, CYCLE_LIMIT)


def power_of_two(value: Any, name: str = "cycle_length") -> int:
    """Checks for a power of two from 1 to `CYCLE_LIMIT`."""
    length = cycle_length(value, name)
    if length.bit_count() != 1:
        raise ValueError(f"`{name}` must be a power of two here. Received: {name}={length}")
    return length


def positive(name: str, value: Any) -> float:
    """Checks for a positive, finite number."""
    number = _real(name, value)
    # The reciprocal must be finite too, since steps are reciprocals of curvatures.
    if not (0 < number < math.inf and 1 / number < math.inf):
        raise ValueError(f"`{name}` must be positive and finite. Received: {name}={number}")
    return number


def between(name: str, value: Any, low: float, high: float = math.inf) -> float:
    """Checks for a finite number from `low` to `high`, both included."""
    number = _real(name, value)
    if low <= number <= high and number < math.inf:
        return number
    if high == math.inf:
        rule = f"finite and at least {low}"
    else:
        rule = f"from {low} to {high}"
    raise ValueError(f"`{name}` must be {rule}. Received: {name}={number}")


def boolean(name: str, value: Any) -> bool:
    """Checks for True or False, of Python or of NumPy."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False. Received: {name}={value!r}")
    return bool(value)


def ordered(low_name: str, low: Any, high_name: str, high: Any) -> tuple[float, float]:
    """Checks for two positive, finite numbers, of which the first does not exceed the second."""
    low = positive(low_name, low)
    high = positive(high_name, high)
    if low > high:
        raise ValueError(
            f"`{low_name}` must not exceed `{high_name}`. "
            f"Received: {low_name}={low}, {high_name}={high}"
        )
    return low, high


def curvatures(min_curvature: Any, max_curvature: Any) -> tuple[float, float]:
    """Checks that the two bounds on the curvature are positive, finite and in order."""
    return ordered("min_curvature", min_curvature, "max_curvature", max_curvature)


def positive_sequence(name: str, values: Any, limit: int = CYCLE_LIMIT) -> Floats:
    """Checks for a flat sequence of 1 to `limit` positive, finite numbers."""
    # The length comes first, so that a huge sequence is never copied.
    is_scalar_array = getattr(values, "shape", None) == ()
    if hasattr(values, "__len__") and not is_scalar_array and len(values) > limit:
        raise ValueError(f"`{name}` must hold at most {limit} values. Received: {len(values)}")
    array = _flat_array(values)
    if array is None:
        raise TypeError(
            f"`{name}` must be a flat sequence of numbers. Received: {name}={values!r:.80}"
        )
    if not array.size:
        raise ValueError(f"`{name}` must not be empty. Received: {name}={values!r}")
    is_valid = np.isfinite(array) & (array > 0)
    if not is_valid.all():
        index = np.flatnonzero(~is_valid)[0]
        raise ValueError(
            f"`{name}` must be positive and finite. Received: {name}[{index}]={array[index]}"
        )
    return array.astype(np.float64)


def _real(name: str, value: Any) -> float:
    """Checks for a real number of any size. A boolean is refused."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be a number. Received: {name}={value!r}")
    return float(value)


def _flat_array(values: Any) -> NDArray[Any] | None:
    """Returns the values as a vector of integers or floats, or None if they are not one."""
    try:
        array = np.asarray(values)
    except ValueError:  # The sequence is ragged.
        return None
    is_numeric = array.dtype.kind in "iuf"
    if array.ndim == 1 and is_numeric:
        return array
    return None
