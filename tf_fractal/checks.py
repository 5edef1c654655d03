"""Argument checks whose errors name the argument, the rule and the value."""

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

CYCLE_LIMIT = 2**20


def integer(name: str, value: Any, minimum: int = 1, maximum: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be an integer. Received: {name}={value!r}")
    number = int(value)
    if number < minimum or (maximum is not None and number > maximum):
        rule = f"at least {minimum}" if maximum is None else f"from {minimum} to {maximum}"
        raise ValueError(f"`{name}` must be {rule}. Received: {name}={number}")
    return number


def cycle_length(value: Any, name: str = "cycle_length") -> int:
    return integer(name, value, 1, CYCLE_LIMIT)


def power_of_two(value: Any, name: str = "cycle_length") -> int:
    length = cycle_length(value, name)
    if length & (length - 1):
        raise ValueError(f"`{name}` must be a power of two here. Received: {name}={length}")
    return length


def positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be a number. Received: {name}={value!r}")
    number = float(value)
    # The reciprocal must be finite too, since steps are reciprocals of curvatures.
    if not (0 < number < math.inf and 1 / number < math.inf):
        raise ValueError(f"`{name}` must be positive and finite. Received: {name}={number}")
    return number


def between(name: str, value: Any, low: float, high: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be a number. Received: {name}={value!r}")
    number = float(value)
    if not (low <= number <= high and number < math.inf):
        rule = f"finite and at least {low}" if high == math.inf else f"from {low} to {high}"
        raise ValueError(f"`{name}` must be {rule}. Received: {name}={number}")
    return number


def boolean(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False. Received: {name}={value!r}")
    return bool(value)


def ordered(low_name: str, low: Any, high_name: str, high: Any) -> tuple[float, float]:
    low, high = positive(low_name, low), positive(high_name, high)
    if low > high:
        raise ValueError(
            f"`{low_name}` must not exceed `{high_name}`. "
            f"Received: {low_name}={low}, {high_name}={high}"
        )
    return low, high


def curvatures(min_curvature: Any, max_curvature: Any) -> tuple[float, float]:
    return ordered("min_curvature", min_curvature, "max_curvature", max_curvature)


def positive_sequence(name: str, values: Any, limit: int = CYCLE_LIMIT) -> Floats:
    rule = f"`{name}` must be a flat sequence of numbers. Received: {name}="
    if hasattr(values, "__len__") and getattr(values, "shape", None) != () and len(values) > limit:
        raise ValueError(f"`{name}` must hold at most {limit} values. Received: {len(values)}")
    try:
        array = np.asarray(values)
    except ValueError:
        raise TypeError(f"{rule}{values!r:.80}") from None
    if array.ndim != 1 or array.dtype.kind not in "iuf":
        raise TypeError(f"{rule}{values!r:.80}")
    if not array.size:
        raise ValueError(f"`{name}` must not be empty. Received: {name}={values!r}")
    bad = np.flatnonzero(~(np.isfinite(array) & (array > 0)))
    if bad.size:
        raise ValueError(
            f"`{name}` must be positive and finite. Received: {name}[{bad[0]}]={array[bad[0]]}"
        )
    return array.astype(np.float64)
