"""Turns labels of any kind into class names and positions."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tf_fractal.trainers import UsageError

DIGITS = tuple("0123456789")

Positions = NDArray[np.int32]


def encode(train: NDArray[Any], test: NDArray[Any]) -> tuple[tuple[str, ...], Positions, Positions]:
    """Returns the class names in order, and each label's position among them."""
    (taught, train_rows), (tested, test_rows) = _distinct(train), _distinct(test)
    if (train.dtype.kind == "U") != (test.dtype.kind == "U"):  # "1.0" in one and 1 in the other
        taught, tested = ([_as_number_name(name) for name in names] for names in (taught, tested))
    names = _in_order({*taught, *tested})
    unknown = _in_order(set(tested) - set(taught))
    if unknown and as_digits(names) is None:
        raise UsageError(
            f"every class of the test images must have training images. {len(unknown)} have none: "
            f"{unknown!r:.100}. The training classes are {_in_order(set(taught))!r:.200}."
        )
    if len(names) < 2:
        raise UsageError(f"there must be at least two classes. There is only {names[0]!r}.")
    position = {name: index for index, name in enumerate(names)}

    def positions(distinct: list[str]) -> Positions:
        return np.array([position[name] for name in distinct], np.int32)

    return tuple(names), positions(taught)[train_rows], positions(tested)[test_rows]


def as_digits(names: Sequence[str]) -> Positions | None:
    """Returns the digit that each name spells, if all spell different digits."""
    numbers = [_number(name) for name in names]
    are_digits = len(set(numbers) & set(range(10))) == len(names)
    return np.array(numbers, np.int32) if are_digits else None


def _distinct(labels: NDArray[Any]) -> tuple[list[str], NDArray[np.intp]]:
    values, rows = np.unique(labels, return_inverse=True)
    return [_name(value) for value in values], rows


def _name(label: Any) -> str:
    is_whole = not isinstance(label, str) and label == int(label)
    return str(int(label) if is_whole else label)


def _as_number_name(name: str) -> str:
    number = _number(name)
    return name if number is None else _name(number)


def _number(name: str) -> float | None:
    try:
        number = float(name)
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def _in_order(names: set[str]) -> list[str]:
    """Sorts by value if all names are numbers, so that "10" follows "9"."""
    if any(_number(name) is None for name in names):
        return sorted(names)
    return sorted(names, key=lambda name: (float(name), name))
