"""Reads a model whose only trained layer is one `Dense`: its inputs, and the loss's curvature."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from numpy.typing import NDArray

from tf_fractal.curvature import stateless
from tf_fractal.curvature.data import Batch
from tf_fractal.curvature.layers import all_layers
from tf_fractal.curvature.team import Team
from tf_fractal.keras_internals import calls_replaced

MOST_INPUTS, MOST_OUTPUTS = 1024, 128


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
            return (
                layer if is_smooth and inputs <= MOST_INPUTS and outputs <= MOST_OUTPUTS else None
            )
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


class LinearReader:
    """All workers must make the same calls, and they get the same answers."""

    def __init__(self, model: keras.Model, layer: keras.layers.Dense, team: Team, seed: int):
        self._model, self._layer, self._team, self._seed = model, layer, team, seed
        self.is_summed = stateless.reductions(model) == {"sum"}
        self._traced_loss = stateless.Traced(model, self._summed_loss)
        self._traced_rows = stateless.Traced(model, self._rows)

    def loss(self, chunks: Sequence[Batch]) -> float:
        losses = self._each(self._traced_loss, chunks)
        loss, examples = self._team.total([sum(losses), sum(chunk.size for chunk in chunks)])
        return float(loss if self.is_summed else loss / examples)

    def rows(self, chunks: Sequence[Batch]) -> Rows:
        own = _joined(self._each(self._traced_rows, chunks))
        return Rows(**_joined([part for part in self._team.gather(own) if part]))

    def _each(self, function: stateless.Traced, chunks: Sequence[Batch]) -> list[Any]:
        results = []
        for turn, chunk in enumerate(chunks):
            with self._team.device(turn):
                results.append(function(chunk))
        return keras.tree.map_structure(np.asarray, results)

    def _summed_loss(self, chunk: Batch) -> tf.Tensor:
        model = self._model
        weights = [(w, tf.convert_to_tensor(w.value)) for w in model.trainable_weights]
        with stateless.scope(model, weights + stateless.seeded(model, self._seed)):
            prediction = model(chunk.x, training=True)
            loss = stateless.loss_of(model, chunk, prediction, True)
        rows = tf.shape(keras.tree.flatten(prediction)[0])[0]
        return loss if self.is_summed else loss * tf.cast(rows, loss.dtype)

    def _rows(self, chunk: Batch) -> dict[str, tf.Tensor]:
        outer, inner = (tf.GradientTape(kept, watch_accessed_variables=False) for kept in (1, 0))
        with outer:
            with inner, dense_calls([self._layer], (outer, inner)) as calls:
                loss = self._summed_loss(chunk)
            ((_, inputs, outputs),) = calls
            slopes = inner.gradient(loss, outputs)
        if inputs.shape.rank != 2:
            raise ValueError("The layer reads more than one row for each example.")
        hessians = outer.batch_jacobian(slopes, outputs, tf.UnconnectedGradients.ZERO, 1, False)
        dtype = "float64" if outputs.dtype == tf.float64 else "float32"
        parts = {"inputs": inputs, "slopes": slopes, "hessians": hessians}
        return {name: tf.cast(part, dtype) for name, part in parts.items()}


def _joined(parts: list[dict[str, NDArray[Any]]]) -> dict[str, NDArray[Any]]:
    return (
        {name: np.concatenate([part[name] for part in parts]) for name in parts[0]} if parts else {}
    )
