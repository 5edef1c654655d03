"""Reads a model whose only trained layer is one `Dense`: its inputs, and the loss's curvature."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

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

_MOST_INPUTS = 1024
_MOST_OUTPUTS = 128


class NotPerExampleError(Exception):
    """The layer reads several vectors for one example, as of a sequence, or is called twice."""


class Derivatives(NamedTuple):
    """For each example, the layer's inputs, and the loss's derivatives by the layer's outputs.

    Attributes:
        inputs: Of shape (examples, inputs).
        slopes: The first derivatives, of shape (examples, outputs).
        hessians: The second derivatives, of shape (examples, outputs, outputs).
    """

    inputs: NDArray[Any]
    slopes: NDArray[Any]
    hessians: NDArray[Any]


class DenseCall(NamedTuple):
    """One call of a `Dense` layer, with its outputs from before the activation."""

    layer: keras.layers.Dense
    inputs: tf.Tensor
    outputs: tf.Tensor


def linear_layer(model: keras.Model) -> keras.layers.Dense | None:
    """Returns the one trained layer, if it is small enough and any penalty on it is quadratic."""
    trained = [id(variable) for variable in model.trainable_weights]
    if len(trained) not in (1, 2):  # A kernel, and perhaps a bias.
        return None
    for layer in all_layers(model):
        is_dense = type(layer).call is keras.layers.Dense.call
        if is_dense and [id(variable) for variable in layer.weights] == trained:
            inputs, outputs = layer.kernel.shape
            is_small = inputs <= _MOST_INPUTS and outputs <= _MOST_OUTPUTS
            return layer if is_small and all(map(_is_smooth, layer.weights)) else None
    return None


def penalty_curvatures(layer: keras.layers.Dense) -> NDArray[Any]:
    """Returns the regularizers' curvature for each row of the kernel, and then for any bias."""
    kernel, *bias = (2 * max(_mean_penalty(variable, 1.0), 0.0) for variable in layer.weights)
    return np.array([kernel] * layer.kernel.shape[0] + bias)


def _is_smooth(variable: keras.Variable) -> bool:
    """Returns whether a variable has no constraint, and a penalty that is quadratic or absent."""
    at_one = _mean_penalty(variable, 1.0)
    at_two = _mean_penalty(variable, 2.0)
    return variable.constraint is None and math.isclose(at_two, 4 * at_one, rel_tol=1e-4)


def _mean_penalty(variable: keras.Variable, value: float) -> float:
    """Returns the penalty for each entry, were every entry to have this value."""
    if variable.regularizer is None:
        return 0.0
    penalty = variable.regularizer(value * tf.ones(variable.shape, variable.dtype))
    return float(penalty) / math.prod(variable.shape)


@contextlib.contextmanager
def dense_calls(
    layers: Sequence[keras.layers.Dense], tapes: Sequence[tf.GradientTape] = ()
) -> Iterator[list[DenseCall]]:
    """Yields a list that fills with the layers' calls. The tapes watch each call's outputs."""
    calls = []

    def call(layer: keras.layers.Dense, inputs: Any, training: Any = None) -> tf.Tensor:
        outputs = keras.ops.matmul(inputs, layer.kernel)
        if layer.bias is not None:
            outputs = keras.ops.add(outputs, layer.bias)
        for tape in tapes:
            tape.watch(outputs)
        calls.append(DenseCall(layer, keras.ops.convert_to_tensor(inputs, sparse=False), outputs))
        return outputs if layer.activation is None else layer.activation(outputs)

    with calls_replaced(layers, [functools.partial(call, layer) for layer in layers]):
        yield calls


def derivative_reader(
    model: keras.Model, layer: keras.layers.Dense, workers: Workers, seed: int
) -> Callable[[Chunks], Derivatives]:
    """Returns a function that all workers must call together. Each gets the examples of all."""
    traced = side_function(model, functools.partial(_derivatives, model, layer, seed))

    def read(chunks: Chunks) -> Derivatives:
        results = []
        for turn, chunk in enumerate(chunks):
            with workers.device(turn):
                results.append(traced(chunk))
        of_each_worker = workers.gather(_concatenate(results))
        return Derivatives(**_concatenate([arrays for arrays in of_each_worker if arrays]))

    return read


def _derivatives(
    model: keras.Model, layer: keras.layers.Dense, seed: int, chunk: Batch, fixed: Values
) -> dict[str, Any]:
    """Returns the fields of `Derivatives` for one chunk, as tensors."""
    weights = [(weight, tf.convert_to_tensor(weight.value)) for weight in model.trainable_weights]
    outer = tf.GradientTape(persistent=True, watch_accessed_variables=False)
    inner = tf.GradientTape(watch_accessed_variables=False)
    with stateless.scope(model, [*weights, *fixed, *stateless.seeded(model, seed)]), outer:
        with inner, dense_calls([layer], (outer, inner)) as calls:
            loss = stateless.loss_of(model, chunk, model(chunk.x, training=True), True)
            if len(calls) != 1 or calls[0].inputs.shape.rank != 2:
                raise NotPerExampleError
            _, inputs, outputs = calls[0]
            if stateless.reductions(model) != {"sum"}:
                loss *= tf.cast(tf.shape(outputs)[0], loss.dtype)  # Each example counts in full.
        slopes = inner.gradient(loss, outputs)
    hessians = outer.batch_jacobian(
        slopes,
        outputs,
        unconnected_gradients=tf.UnconnectedGradients.ZERO,
        parallel_iterations=1,
        experimental_use_pfor=False,
    )
    dtype = "float64" if outputs.dtype == tf.float64 else "float32"
    fields = {"inputs": inputs, "slopes": slopes, "hessians": hessians}
    return {name: tf.cast(tensor, dtype) for name, tensor in fields.items()}


def _concatenate(parts: list[dict[str, Any]]) -> dict[str, NDArray[Any]]:
    if not parts:
        return {}
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
