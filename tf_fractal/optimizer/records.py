"""Nested named tuples, and their fields stacked in one array.

A variable costs every back end more in an update than several operations do, so the many small
fields of the state are kept in few.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from tf_fractal.optimizer.backends import Tensor, ops


def named(record: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    if not isinstance(record, tuple):
        yield prefix[:-1], record
        return
    for name, part in zip(getattr(record, "_fields", range(len(record))), record, strict=True):
        yield from named(part, f"{prefix}{name}_")


def leaves(record: Any) -> list[Any]:
    """`keras.tree` would take longer than PyTorch's update itself."""
    return [x for part in record for x in leaves(part)] if isinstance(record, tuple) else [record]


def mapped(function: Callable[[Any], Any], record: Any) -> Any:
    if not isinstance(record, tuple):
        return function(record)
    parts = [mapped(function, part) for part in record]
    return type(record)(*parts) if hasattr(record, "_fields") else tuple(parts)


def filled(like: Any, values: Iterable[Any]) -> Any:
    each = iter(values)
    return mapped(lambda _: next(each), like)


def joined(record: Any) -> Tensor:
    return ops.stack(leaves(record))


def split(like: Any, array: Tensor) -> Any:
    return filled(like, ops.unstack(array, len(leaves(like))))
