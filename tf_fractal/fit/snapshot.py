"""Copies of variables, kept in host memory so that they cost the accelerator nothing."""

from collections.abc import Iterable
from typing import Any

import keras
from numpy.typing import NDArray

from tf_fractal.fit.variables import read


class Snapshot:
    def __init__(
        self, variables: Iterable[keras.Variable], values: Iterable[NDArray[Any]] | None = None
    ) -> None:
        """Holds the variables' present values, or `values` stored from an earlier snapshot."""
        self._variables = list(variables)
        self.values = list(map(read, self._variables) if values is None else values)

    def restore(self) -> None:
        for variable, value in zip(self._variables, self.values, strict=True):
            variable.assign(value)

    def by_id(self) -> dict[int, Any]:
        """Maps `id(variable)` to the value held."""
        return dict(zip(map(id, self._variables), self.values, strict=True))

    def replacing(self, variables: list[keras.Variable], values: list[Any]) -> "Snapshot":
        held = self.by_id() | dict(zip(map(id, variables), values, strict=True))
        return Snapshot(self._variables, [held[id(variable)] for variable in self._variables])
