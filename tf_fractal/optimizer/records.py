"""Nested named tuples and lists, and their fields stacked in one array.

A variable costs every back end more in an update than several operations do, so the many small
fields of the state are kept in few.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from tf_fractal.optimizer.backends import Tensor, ops


def types_of(kind: Any) -> Any:
    """Returns a record of that class whose values are its fields' types."""
    is_record = hasattr(kind, "_fields")
    return kind(*map(types_of, kind.__annotations__.values())) if is_record else kind


def named(record: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    if not isinstance(record, tuple | list):
        yield prefix[:-1], record
        return
    for name, part in zip(getattr(record, "_fields", range(len(record))), record, strict=True):
        yield from named(part, f"{prefix}{name}_")


def leaves(record: Any) -> list[Any]:
    """`keras.tree` would take longer than PyTorch's update itself."""
    is_nested = isinstance(record, tuple | list)
    return [x for part in record for x in leaves(part)] if is_nested else [record]


def mapped(function: Callable[[Any], Any], record: Any) -> Any:
    if not isinstance(record, tuple | list):
        return function(record)
    parts = [mapped(function, part) for part in record]
    return type(record)(*parts) if hasattr(record, "_fields") else type(record)(parts)


def filled(like: Any, values: Iterable[Any]) -> Any:
    each = iter(values)
    return mapped(lambda _: next(each), like)


def joined(record: Any) -> Tensor:
    return ops.stack(leaves(record))


def split(like: Any, array: Tensor) -> Any:
    return filled(like, ops.unstack(array, len(leaves(like))))
