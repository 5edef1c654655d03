"""Decides, from the numbers alone, whether a run has stopped learning and should not have."""

import dataclasses
from typing import NamedTuple

from tf_fractal.callbacks.monitor.vitals import Vitals

_DEAD = _SATURATED = 0.9
_CONSTANT = 1e-3
_GUESSING = 0.05
_LOOKS = 3


class Symptom(NamedTuple):
    layer: str | None
    text: str


def symptom(vitals: Vitals) -> Symptom | None:
    """Returns the first thing in the model that would keep it from learning."""
    for layer in vitals.layers:
        if layer.dead >= _DEAD:
            return Symptom(layer.name, "dead")
    return None


@dataclasses.dataclass
class StallFinder:
    def wants_look(self, level: float, loss: float) -> bool:
        return False

    def judge(self, vitals: Vitals | None) -> Symptom | None:
        return None
