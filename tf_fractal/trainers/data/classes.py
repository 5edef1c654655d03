"""Turns labels of any kind into class names and class indices."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tf_fractal.trainers import UsageError

DIGITS = tuple("0123456789")

Indices = NDArray[np.int32]


def encode(train: NDArray[Any], test: NDArray[Any]) -> tuple[tuple[str, ...], Indices, Indices]:
    """Returns the sorted class names, and the class index of each training and test label.

    Args:
        train: The training labels, as a vector of numbers or of text.
        test: The held-out labels, in either form.

    Raises:
        UsageError: If there is only one class, or a test class has no training example. The
            latter is allowed if all the classes are digits.
    """
    train_names, train_inverse = _unique_names(train)
    test_names, test_inverse = _unique_names(test)
    if _is_text(train) != _is_text(test):  # "1.0" in one split and 1 in the other are one class.
        train_names = [_normalize_number(name) for name in train_names]
        test_names = [_normalize_number(name) for name in test_names]

    names = _sort_names({*train_names, *test_names})
    untrained = _sort_names(set(test_names) - set(train_names))
    if untrained and as_digits(names) is None:
        raise UsageError(
            f"every class of the test images must have training images. {len(untrained)} have "
            f"none: {untrained!r:.100}. "
            f"The training classes are {_sort_names(set(train_names))!r:.200}."
        )
    if len(names) < 2:
        raise UsageError(f"there must be at least two classes. There is only {names[0]!r}.")

    index_of = {name: index for index, name in enumerate(names)}
    train_indices = np.array([index_of[name] for name in train_names], np.int32)
    test_indices = np.array([index_of[name] for name in test_names], np.int32)
    return tuple(names), train_indices[train_inverse], test_indices[test_inverse]


def as_digits(names: Sequence[str]) -> Indices | None:
    """Returns the digit that each name spells, or None unless all spell different digits."""
    numbers = [_parse_number(name) for name in names]
    digits = set(numbers) & set(range(len(DIGITS)))
    if len(digits) != len(names):
        return None
    return np.array(numbers, np.int32)


def _is_text(labels: NDArray[Any]) -> bool:
    return labels.dtype.kind == "U"


def _unique_names(labels: NDArray[Any]) -> tuple[list[str], NDArray[np.intp]]:
    """Returns the names of the distinct labels, and each label's index among them."""
    values, inverse = np.unique(labels, return_inverse=True)
    return [_class_name(value) for value in values], inverse


def _class_name(label: Any) -> str:
    """Returns a label as text. A whole number has no decimal point, whatever its type."""
    if not isinstance(label, str) and label == int(label):
        return str(int(label))
    return str(label)


def _normalize_number(name: str) -> str:
    """Returns the name that a numeric label would get, such as "1" for "1.0". Other text stays."""
    number = _parse_number(name)
    if number is None:
        return name
    return _class_name(number)


def _parse_number(name: str) -> float | None:
    """Returns the finite number that `name` spells, if it spells one."""
    try:
        number = float(name)
    except ValueError:
        return None
    if not math.isfinite(number):
        return None
    return number


def _sort_names(names: set[str]) -> list[str]:
    """Sorts by value if all names are numbers, so that "10" follows "9", and otherwise as text."""
    if any(_parse_number(name) is None for name in names):
        return sorted(names)
    return sorted(names, key=lambda name: (float(name), name))
