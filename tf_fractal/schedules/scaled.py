"""Lower copies of a schedule."""

from typing import Any

import keras
from keras import ops
from keras.optimizers import schedules

from tf_fractal.schedules.cyclic import CyclicSchedule
from tf_fractal.schedules.fractal import FractalSchedule
from tf_fractal.schedules.suggested import SuggestedSchedule

# The arguments that are rates. A subclass may mean something else by them, so types must match.
_RATES = {
    schedules.CosineDecay: ("initial_learning_rate", "warmup_target"),
    schedules.CosineDecayRestarts: ("initial_learning_rate",),
    schedules.ExponentialDecay: ("initial_learning_rate",),
    schedules.InverseTimeDecay: ("initial_learning_rate",),
    schedules.PiecewiseConstantDecay: ("values",),
    schedules.PolynomialDecay: ("initial_learning_rate", "end_learning_rate"),
}


@keras.saving.register_keras_serializable(package="tf_fractal")
class ScaledSchedule(schedules.LearningRateSchedule):
    """Multiplies any schedule by a factor."""

    def __init__(self, schedule: schedules.LearningRateSchedule, factor: Any) -> None:
        self.schedule, self.factor = schedule, factor

    def __call__(self, step: Any) -> Any:
        rate = ops.convert_to_tensor(self.schedule(step))
        return rate * ops.cast(self.factor, rate.dtype)

    def get_config(self) -> dict[str, Any]:
        return {"schedule": schedules.serialize(self.schedule), "factor": float(self.factor)}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "ScaledSchedule":
        return cls(schedules.deserialize(config["schedule"]), config["factor"])


def scaled(rate: Any, factor: float) -> Any:
    """Returns a rate or schedule times `factor`; a stock schedule stays one, and so loads anywhere.

    >>> scaled(schedules.CosineDecay(0.5, 100), 0.25).get_config()["initial_learning_rate"]
    0.125
    """
    kind = type(rate)
    if kind in _RATES:
        config = rate.get_config()
        return kind(**config | {name: scaled(config[name], factor) for name in _RATES[kind]})
    if kind in (FractalSchedule, CyclicSchedule, SuggestedSchedule):
        return kind(scaled(rate.base_learning_rate, factor), **rate.get_options())
    if kind is ScaledSchedule:
        return ScaledSchedule(rate.schedule, rate.factor * factor)
    if isinstance(rate, schedules.LearningRateSchedule):
        return ScaledSchedule(rate, factor)
    return keras.tree.map_structure(lambda value: value and float(value) * factor, rate)
