"""Copies of variables, kept in host memory so that they cost the accelerator nothing."""

from collections.abc import Iterable

import keras

from tf_fractal.callbacks.variables import read


class Snapshot:
    def __init__(self, variables: Iterable[keras.Variable]) -> None:
        self._variables = list(variables)
        self.values = [read(variable) for variable in self._variables]

    def restore(self) -> None:
        for variable, value in zip(self._variables, self.values, strict=True):
            variable.assign(value)
