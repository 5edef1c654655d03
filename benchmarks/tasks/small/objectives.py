"""Samples a loss that suits a target, and the output layer that goes with it."""

from typing import Any, NamedTuple

import keras
import numpy as np

from benchmarks.tasks.sampler import Sampler
from benchmarks.tasks.small.data import IMAGE, Target
from benchmarks.tasks.tabular import CLASS, COUNT, NUMBER

_REGRESSION_LOSSES = {"MeanSquaredError": 14, "MeanAbsoluteError": 3, "Huber": 2, "LogCosh": 1}
_BINARY_LOSSES = {"BinaryCrossentropy": 9, "BinaryFocalCrossentropy": 1}


class Objective(NamedTuple):
    """Says how one output of a model is trained.

    Attributes:
        y: The targets, as the loss takes them.
        loss: The loss.
        units: The width of the output layer, or 0 if the output is an image.
        activation: The activation of the output layer.
    """

    y: Any
    loss: keras.Loss
    units: int
    activation: str | None


def sample_objective(sampler: Sampler, target: Target) -> Objective:
    """Samples an objective for a target of any kind."""
    if target.kind == IMAGE:
        return _reconstruction(sampler, target)
    if target.kind in (NUMBER, COUNT):
        return _regression(sampler, target)
    return _classification(sampler, target)


def _reconstruction(sampler: Sampler, target: Target) -> Objective:
    y = np.asarray(target.values, "float32")
    if sampler.chance(0.3, "cross-entropy"):
        return Objective(y, keras.losses.BinaryCrossentropy(), 0, "sigmoid")
    return Objective(y, keras.losses.MeanSquaredError(), 0, sampler.choose([None, "sigmoid"]))


def _regression(sampler: Sampler, target: Target) -> Objective:
    y = _as_column(target.values)
    if target.kind == COUNT and sampler.chance(0.6, "Poisson"):
        activation = sampler.choose(["exponential", "softplus"], "{} output")
        return Objective(y, keras.losses.Poisson(), 1, activation)
    loss_class = getattr(keras.losses, sampler.choose(_REGRESSION_LOSSES, "{}"))
    return Objective(y, loss_class(), 1, None)


def _classification(sampler: Sampler, target: Target) -> Objective:
    labels = target.values
    classes = int(labels.max()) + 1
    from_logits = sampler.chance(0.5)
    if classes == 2 and sampler.chance(0.75):
        loss_class = getattr(keras.losses, sampler.choose(_BINARY_LOSSES, "{}"))
        activation = None if from_logits else "sigmoid"
        return Objective(_as_column(labels), loss_class(from_logits=from_logits), 1, activation)

    activation = None if from_logits else "softmax"
    if target.kind == CLASS and sampler.chance(0.15, "smoothed labels"):
        loss = keras.losses.CategoricalCrossentropy(from_logits, label_smoothing=0.1)
        return Objective(np.eye(classes, dtype="float32")[labels], loss, classes, activation)
    sampler.labels.append(f"{classes} classes")
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits)
    return Objective(labels.astype("int32"), loss, classes, activation)


def _as_column(values: Any) -> Any:
    return np.asarray(values, "float32")[..., None]
