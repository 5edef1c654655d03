"""Reads a model whose only trained layer is one `Dense`: its inputs, and the loss's curvature."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import keras
import numpy as np
from numpy.typing import NDArray

from tf_fractal.data.batch import Batch
from tf_fractal.data.chunks import Chunks
from tf_fractal.evaluation import stateless
from tf_fractal.evaluation.backends import Values, side_function
from tf_fractal.keras_internals import calls_replaced
from tf_fractal.lazy import tf
from tf_fractal.model_layers import all_layers
from tf_fractal.workers import Workers

_MOST_INPUTS, _MOST_OUTPUTS = 1024, 128


class NotRowByRowError(Exception):
    """The layer reads several rows for an example, as of a sequence, or is called twice."""


@dataclasses.dataclass
class Rows:
    """For each example: the layer's inputs, and its loss's derivatives by the layer's outputs."""

    inputs: NDArray[Any]
    slopes: NDArray[Any]
    hessians: NDArray[Any]


def linear_layer(model: keras.Model) -> keras.layers.Dense | None:
    """Returns the layer, if it is of a size to measure and any penalty on it is quadratic."""
    trained = list(map(id, model.trainable_weights))
    for layer in all_layers(model) if 0 < len(trained) <= 2 else ():
        if type(layer).call is keras.layers.Dense.call and list(map(id, layer.weights)) == trained:
            inputs, outputs = layer.kernel.shape
            is_smooth = all(_is_quadratic(w) and w.constraint is None for w in layer.weights)
            is_small = inputs <= _MOST_INPUTS and outputs <= _MOST_OUTPUTS
            return layer if is_smooth and is_small else None
    return None


def penalty_curvature(variable: keras.Variable) -> float:
    return 2 * max(_mean_penalty(variable, 1.0), 0.0)


def _is_quadratic(variable: keras.Variable) -> bool:
    return math.isclose(_mean_penalty(variable, 2), 4 * _mean_penalty(variable, 1), rel_tol=1e-4)


def _mean_penalty(variable: keras.Variable, value: float) -> float:
    if variable.regularizer is None:
        return 0.0
    penalty = variable.regularizer(value * tf.ones(variable.shape, variable.dtype))
    return float(penalty) / math.prod(variable.shape)


@contextlib.contextmanager
def dense_calls(
    layers: Sequence[keras.layers.Dense], tapes: Sequence[tf.GradientTape] = ()
) -> Iterator[list[tuple[keras.layers.Dense, tf.Tensor, tf.Tensor]]]:
    """Lists each call's layer, its inputs and its outputs before the activation."""
    calls = []

    def call(layer: keras.layers.Dense, inputs: Any, training: Any = None) -> tf.Tensor:
        outputs = keras.ops.matmul(inputs, layer.kernel)
        outputs = outputs if layer.bias is None else keras.ops.add(outputs, layer.bias)
        for tape in tapes:
            tape.watch(outputs)
        calls.append((layer, keras.ops.convert_to_tensor(inputs, sparse=False), outputs))
        return outputs if layer.activation is None else layer.activation(outputs)

    with calls_replaced(layers, [functools.partial(call, layer) for layer in layers]):
        yield calls


def row_reader(
    model: keras.Model, layer: keras.layers.Dense, workers: Workers, seed: int
) -> Callable[[Chunks], Rows]:
    """Returns a function that all workers must call together. Each gets the rows of all."""
    traced = side_function(model, functools.partial(_rows, model, layer, seed))

    def read(chunks: Chunks) -> Rows:
        results = []
        for turn, chunk in enumerate(chunks):
            with workers.device(turn):
                results.append(traced(chunk))
        return Rows(**_joined([part for part in workers.gather(_joined(results)) if part]))

    return read


def _rows(
    model: keras.Model, layer: keras.layers.Dense, seed: int, chunk: Batch, fixed: Values
) -> dict[str, Any]:
    weights = [(w, tf.convert_to_tensor(w.value)) for w in model.trainable_weights]
    outer, inner = (tf.GradientTape(kept, watch_accessed_variables=False) for kept in (1, 0))
    with stateless.scope(model, [*weights, *fixed, *stateless.seeded(model, seed)]), outer:
        with inner, dense_calls([layer], (outer, inner)) as calls:
            loss = stateless.loss_of(model, chunk, model(chunk.x, training=True), True)
            if [inputs.shape.rank for _, inputs, _ in calls] != [2]:
                raise NotRowByRowError
            ((_, inputs, outputs),) = calls
            if stateless.reductions(model) != {"sum"}:
                loss *= tf.cast(tf.shape(outputs)[0], loss.dtype)
        slopes = inner.gradient(loss, outputs)
    hessians = outer.batch_jacobian(slopes, outputs, tf.UnconnectedGradients.ZERO, 1, False)
    dtype = "float64" if outputs.dtype == tf.float64 else "float32"
    parts = {"inputs": inputs, "slopes": slopes, "hessians": hessians}
    return {name: tf.cast(part, dtype) for name, part in parts.items()}


def _joined(parts: list[dict[str, Any]]) -> dict[str, NDArray[Any]]:
    names = parts[0] if parts else ()
    return {name: np.concatenate([part[name] for part in parts]) for name in names}
