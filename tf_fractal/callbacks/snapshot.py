"""Copies of variables, kept in host memory so that they cost the accelerator nothing."""

import math
from collections.abc import Iterable

import keras
import numpy as np


class Snapshot:
    def __init__(self, variables: Iterable[keras.Variable]) -> None:
        self._variables = list(variables)
        self.values = [np.asarray(variable.numpy()) for variable in self._variables]

    def restore(self) -> None:
        for variable, value in zip(self._variables, self.values, strict=True):
            variable.assign(value)

    def distance(self, other: "Snapshot") -> float:
        with np.errstate(all="ignore"):  # A diverged run's distance is rightly infinite.
            moves = ((a - b).ravel() for a, b in zip(self.values, other.values, strict=True))
            # einsum, unlike dot, starts no BLAS threads to compete with the training step.
            return math.sqrt(sum(float(np.einsum("i,i", move, move)) for move in moves))
