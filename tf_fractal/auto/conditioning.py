"""Warns when the inputs' scales differ by more than plain SGD can make up for."""

import math
import warnings
from typing import Any

import keras
import numpy as np

from tf_fractal.auto.linear_layer import dense_calls
from tf_fractal.auto.measured_data import LOSS, Source
from tf_fractal.data.batch import as_tensors, is_dense, to_numpy
from tf_fractal.evaluation import stateless
from tf_fractal.model_layers import all_layers

_EXAMPLES = 512
_LONGEST_RUN = 10_000  # updates, for a run whose end is far off or unknown
_NOISY_SPEED_UP = 30.0  # more than noisy cycles have been seen to gain on a constant rate
_SMALLEST_RATIO = 1e4
_DENSE = 0.02  # of the largest squared deviation; a column of less variance is mostly constant


def check_conditioning(model: keras.Model, source: Source, updates: float, exact: bool) -> None:
    """`updates` is the run's length. The curvature along a weight goes with its input's square."""
    updates = min(updates, _LONGEST_RUN)
    reach = max(_SMALLEST_RATIO, updates * (updates if exact else _NOISY_SPEED_UP))
    chunks = list(source.chunks().sample(_EXAMPLES, source.seed))
    # The raw inputs cost nothing to look at, but a layer may standardise them.
    suspect = any(_ratio(_raw_columns(chunk.x)) > reach for chunk in chunks[:1])
    if not source.workers.total(suspect) or not chunks:
        return
    layers = [layer for layer in all_layers(model) if type(layer) is keras.layers.Dense]
    with stateless.scope(model, ()), dense_calls(layers) as calls:
        for chunk in chunks:
            model(as_tensors(chunk.x), training=True)
            source.charge(LOSS, chunk.size)
    for layer in filter(lambda each: each.trainable, layers):
        seen = [to_numpy(x).reshape(-1, x.shape[-1]) for each, x, _ in calls if each is layer]
        if seen and (ratio := _ratio(np.concatenate(seen))) > reach:
            warnings.warn(
                f"The inputs of layer '{layer.name}' differ so much in scale that the curvature "
                f"spans a ratio of {ratio:.1e}, and plain SGD will barely learn from the small "
                "ones. Compile with `tf_fractal.PreconditionedSGD()`, or standardise the features.",
                RuntimeWarning,
                stacklevel=2,
            )
            return


def _raw_columns(x: Any) -> Any:
    arrays = [to_numpy(leaf) for leaf in keras.tree.flatten(x) if is_dense(leaf)]
    arrays = [array.reshape(len(array), -1) for array in arrays if array.dtype.kind in "fiub"]
    return np.hstack(arrays) if arrays else np.zeros((0, 0))


def _ratio(rows: Any) -> float:
    """Returns the largest mean square, the bias's included, over the smallest variance."""
    if len(rows) < 2:
        return 0.0
    rows = np.asarray(rows, np.float64)
    squares = (rows - rows.mean(0)) ** 2
    variances, largest = squares.mean(0), squares.max(0)
    # Several rows must share a column's variance for it to count.
    dense = variances > max(_DENSE, min(0.1, 3 / len(rows))) * largest
    smallest = variances[dense].min(initial=1.0)
    ratio = (rows**2).mean(0).max(initial=1.0) / smallest
    return ratio if math.isfinite(ratio) else 0.0
