"""Warns when the features' scales differ by more than plain SGD can make up for.

The curvature along a weight goes with the square of its input. So the ratio of the largest mean
square to the smallest variance estimates the condition number.
"""

import math
import warnings
from typing import Any

import keras
import numpy as np

from tf_fractal.auto.linear_layer import dense_calls
from tf_fractal.auto.measured_data import LOSS, MeasuredData
from tf_fractal.data.batch import Batch, as_tensors, is_dense, to_numpy
from tf_fractal.evaluation import stateless
from tf_fractal.model_layers import all_layers

_EXAMPLES = 512
_LONGEST_RUN = 10_000  # updates, for a run whose end is far off or unknown
_NOISY_SPEED_UP = 30.0  # more than noisy cycles have been seen to gain on a constant rate
_SMALLEST_RATIO = 1e4
_LEAST_VARIANCE = 0.02  # of the largest squared deviation; a feature with less is mostly constant


def check_conditioning(model: keras.Model, data: MeasuredData, updates: float, exact: bool) -> None:
    """Warns if a `Dense` layer's inputs are too unevenly scaled for the run.

    Args:
        model: The model.
        data: Its training data.
        updates: The run's length.
        exact: Whether the gradients are exact. T steps then cope with a condition number of T².
    """
    updates = min(updates, _LONGEST_RUN)
    speed_up = updates if exact else _NOISY_SPEED_UP
    limit = max(_SMALLEST_RATIO, updates * speed_up)
    chunks = list(data.chunks().sample(_EXAMPLES, data.seed))
    # The model's inputs cost nothing to look at, but a layer may standardise them.
    is_suspect = bool(chunks) and _scale_ratio(_features(chunks[0].x)) > limit
    if not data.workers.total(is_suspect) or not chunks:
        return
    for layer, inputs in _dense_inputs(model, chunks, data):
        ratio = _scale_ratio(inputs)
        if ratio > limit:
            warnings.warn(
                f"The inputs of layer '{layer.name}' differ so much in scale that the curvature "
                f"spans a ratio of {ratio:.1e}, and plain SGD will barely learn from the small "
                "ones. Compile with `tf_fractal.PreconditionedSGD()`, or standardise the features.",
                RuntimeWarning,
                stacklevel=2,
            )
            return


def _dense_inputs(
    model: keras.Model, chunks: list[Batch], data: MeasuredData
) -> list[tuple[keras.layers.Dense, Any]]:
    """Returns each trainable `Dense` layer that the model calls, with its inputs as a matrix."""
    layers = [layer for layer in all_layers(model) if type(layer) is keras.layers.Dense]
    with stateless.scope(model, ()), dense_calls(layers) as calls:
        for chunk in chunks:
            model(as_tensors(chunk.x), training=True)
            data.charge(LOSS, chunk.size)
    found = []
    for layer in layers:
        inputs = [to_numpy(call.inputs) for call in calls if call.layer is layer]
        if inputs and layer.trainable:
            matrices = [array.reshape(-1, array.shape[-1]) for array in inputs]
            found.append((layer, np.concatenate(matrices)))
    return found


def _features(x: Any) -> Any:
    """Returns the dense, numeric inputs as one matrix, with a row for each example."""
    arrays = [to_numpy(leaf) for leaf in keras.tree.flatten(x) if is_dense(leaf)]
    matrices = [array.reshape(len(array), -1) for array in arrays if array.dtype.kind in "fiub"]
    return np.hstack(matrices) if matrices else np.zeros((0, 0))


def _scale_ratio(features: Any) -> float:
    """Returns the largest mean square, the bias's included, over the smallest variance."""
    if len(features) < 2:
        return 0.0
    features = np.asarray(features, np.float64)
    deviations = (features - features.mean(0)) ** 2
    variances = deviations.mean(0)
    # Several examples must share a feature's variance for it to count.
    least_share = max(_LEAST_VARIANCE, min(0.1, 3 / len(features)))
    counts = variances > least_share * deviations.max(0)
    ratio = (features**2).mean(0).max(initial=1.0) / variances[counts].min(initial=1.0)
    return ratio if math.isfinite(ratio) else 0.0
