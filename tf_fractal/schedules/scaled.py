"""Copies of a learning rate or schedule that are multiplied by a factor."""

from typing import Any

import keras
from keras import ops
from keras.optimizers import schedules

from tf_fractal.schedules.cyclic import CyclicSchedule
from tf_fractal.schedules.fractal import FractalSchedule
from tf_fractal.schedules.suggested import SuggestedSchedule

# The arguments of Keras's schedules that are rates. A subclass may mean something else by them, so
# the type must match exactly.
_RATE_ARGUMENTS = {
    schedules.CosineDecay: ("initial_learning_rate", "warmup_target"),
    schedules.CosineDecayRestarts: ("initial_learning_rate",),
    schedules.ExponentialDecay: ("initial_learning_rate",),
    schedules.InverseTimeDecay: ("initial_learning_rate",),
    schedules.PiecewiseConstantDecay: ("values",),
    schedules.PolynomialDecay: ("initial_learning_rate", "end_learning_rate"),
}


@keras.saving.register_keras_serializable(package="tf_fractal")
class ScaledSchedule(schedules.LearningRateSchedule):
    """A schedule that multiplies another by a factor.

    Attributes:
        schedule: Any Keras schedule.
        factor: A number, or a variable that holds one.
    """

    def __init__(self, schedule: schedules.LearningRateSchedule, factor: Any) -> None:
        self.schedule = schedule
        self.factor = factor

    def __call__(self, step: Any) -> Any:
        """Returns the inner schedule's rate at `step`, times the factor."""
        rate = ops.convert_to_tensor(self.schedule(step))
        return rate * ops.cast(self.factor, rate.dtype)

    def get_config(self) -> dict[str, Any]:
        """Returns the inner schedule's config and the factor's present value."""
        return {"schedule": schedules.serialize(self.schedule), "factor": float(self.factor)}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "ScaledSchedule":
        """Builds a schedule from what `get_config` returned."""
        return cls(schedules.deserialize(config["schedule"]), config["factor"])


def scaled(rate: Any, factor: float) -> Any:
    """Returns a learning rate multiplied by a factor.

    A schedule of Keras or of this package keeps its class, so a model that is saved with one of
    Keras's still loads without this package. Any other is wrapped in a `ScaledSchedule`.

    Args:
        rate: A schedule, a number, a list of numbers, or None.
        factor: What to multiply it by.

    Examples:
        >>> import keras
        >>> decay = keras.optimizers.schedules.CosineDecay(0.5, 100)
        >>> scaled(decay, 0.25).get_config()["initial_learning_rate"]
        0.125
    """
    rate_type = type(rate)
    if rate_type in _RATE_ARGUMENTS:
        config = rate.get_config()
        for name in _RATE_ARGUMENTS[rate_type]:
            config[name] = scaled(config[name], factor)
        return rate_type(**config)
    if rate_type in (FractalSchedule, CyclicSchedule, SuggestedSchedule):
        base_rate = scaled(rate.base_learning_rate, factor)
        return rate_type(base_rate, **rate.get_options())
    if rate_type is ScaledSchedule:
        return ScaledSchedule(rate.schedule, rate.factor * factor)
    if isinstance(rate, schedules.LearningRateSchedule):
        return ScaledSchedule(rate, factor)

    def scale_number(value: Any) -> Any:
        if not value:  # None and zero stay as they are.
            return value
        return float(value) * factor

    return keras.tree.map_structure(scale_number, rate)
