"""Runs a batch through the model again, on any weights, and changes nothing.

It works on this worker alone, with no collective call. Gradients need TensorFlow.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import keras
import numpy as np
from keras import layers, ops
from numpy.typing import NDArray

from tf_fractal.data.batch import Batch, to_numpy
from tf_fractal.evaluation import stateless
from tf_fractal.fit.snapshot import Snapshot, sync_state
from tf_fractal.keras_internals import calls_replaced
from tf_fractal.lazy import IS_TENSORFLOW, components, is_tf, tf
from tf_fractal.model_layers import LayerNode, layer_nodes

BAD_OPERANDS = (tf.errors.InvalidArgumentError,) if IS_TENSORFLOW else ()

_NOISE_LAYERS = layers.AlphaDropout, layers.Dropout, layers.GaussianDropout, layers.GaussianNoise
# A pass holds every layer's output, and a batch may be one that trains only in micro-batches.
_PIECE_BYTES, _FEWEST_ROWS = 2**21, 16
# Tracing costs as much as many eager runs, so a short fit never does it.
_EAGER_RUNS = 12


class ForwardError(Exception):
    """The model cannot be run outside its own `train_step`."""


class Call(NamedTuple):
    part: LayerNode
    inputs: list[Any]
    outputs: list[Any]


class Pass:
    """One eager pass, with every layer's tensors and the tape that links them."""

    def __init__(self, model: keras.Model, batch: Batch, values: dict[int, Any]) -> None:
        self.batch, self._model, self._values = batch, model, values
        self.tape: Any = contextlib.nullcontext()
        if IS_TENSORFLOW:
            self.tape = tf.GradientTape(persistent=True, watch_accessed_variables=False)
        self.calls: list[Call] = []  # as they end, so a layer comes before the one around it
        self.prediction: Any = None
        self.loss: Any = None  # None if only a custom step knows the loss

    def values(self, variables: list[keras.Variable]) -> list[Any]:
        return [self._values[id(variable)] for variable in variables]

    def gradients(self, tensors: list[Any], scale: float = 1.0) -> list[Any]:
        """Returns the gradient of `scale` times the loss; None where no path leads."""
        if self.loss is None or not tensors or not IS_TENSORFLOW:
            return [None] * len(tensors)
        return self.tape.gradient(self.loss, tensors, tf.cast(scale, self.loss.dtype))

    def follow_weights(self, tensors: list[Any]) -> bool:
        """Whether any of the tensors depends on a trainable weight."""
        weights = self.values(self._model.trainable_weights)
        found = self.tape.gradient(tensors, weights) if tensors else []
        return any(gradient is not None for gradient in found)

    def loss_of(self, batch: Batch, prediction: Any) -> float:
        """Returns the loss of another prediction. A label out of range gives NaN, as in XLA."""
        try:
            return as_array(_loss(self._model, batch, prediction)).item()
        except BAD_OPERANDS:
            return math.nan


class Forward:
    def __init__(self, model: keras.Model) -> None:
        self._model, self.parts = model, layer_nodes(model)
        self.trainable_nodes = [part for part in self.parts if part.trainable]
        self._variables, self._runs = model.variables, 0
        if IS_TENSORFLOW:
            self._traced = tf.function(self._gradients, autograph=False, reduce_retracing=True)

    @contextlib.contextmanager
    def run(
        self, batch: Batch, weights: Snapshot | None = None, noise: bool = True
    ) -> Iterator[Pass]:
        """Uses the present weights by default. Without `noise`, dropout is off."""
        model, values = self._model, self._values(weights)
        if any(isinstance(part.layer, layers.TorchModuleWrapper) for part in self.parts):
            raise ForwardError("A PyTorch module keeps its state where Keras cannot shield it.")
        run = Pass(model, batch, dict(zip(map(id, self._variables), values, strict=True)))
        calls = [_recorded(part, run.calls, noise) for part in self.parts]
        with _guarded(), stateless.scope(model, zip(self._variables, values, strict=True)):
            with run.tape, calls_replaced([part.layer for part in self.parts], calls):
                if IS_TENSORFLOW:
                    run.tape.watch(run.values(model.trainable_weights) + float_tensors(batch.x))
                run.prediction = model(batch.x, training=True)
                try:
                    run.loss = _loss(model, batch, run.prediction)
                except BAD_OPERANDS:
                    run.loss = tf.constant(np.nan)
                except (ValueError, TypeError):
                    run.loss = None
            yield run

    def gradient_norms(self, shards: list[Batch], weights: Snapshot | None) -> list[float]:
        """Returns the norm of the batch's gradient in each of `trainable_nodes`."""
        self._runs += 1
        eager = self._runs <= _EAGER_RUNS or self._model.run_eagerly
        function, values = self._gradients if eager else self._traced, self._values(weights)
        parts, rows = [p for share in shards for p in pieces(share)], sum(s.size for s in shards)
        is_summed = getattr(self._model.loss, "reduction", None) == "sum"
        with _guarded():
            totals = None
            for piece in parts:
                found = function(
                    piece, values, tf.constant(1.0 if is_summed else piece.size / rows)
                )
                totals = found if totals is None else tf.nest.map_structure(_added, totals, found)
            return [math.hypot(*map(norm, group)) for group in totals or ()]

    def _gradients(self, batch: Batch, values: list[Any], share: tf.Tensor) -> list[list[Any]]:
        model, by_id = self._model, dict(zip(map(id, self._variables), values, strict=True))
        groups = [[by_id[id(w)] for w in part.trainable] for part in self.trainable_nodes]
        scope = stateless.scope(model, zip(self._variables, values, strict=True))
        with scope, tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(groups)
            loss = _loss(model, batch, model(batch.x, training=True))
        return tape.gradient(loss, groups, tf.cast(share, loss.dtype))

    def _values(self, weights: Snapshot | None) -> list[Any]:
        held = {} if weights is None else weights.by_id()
        convert = tf.convert_to_tensor if IS_TENSORFLOW else ops.convert_to_tensor
        sync_state(self._model)
        return [convert(held.get(id(v), v.value), v.dtype) for v in self._variables]


def pieces(batch: Batch) -> Iterator[Batch]:
    """Cuts a large batch into even pieces that are safe to run."""
    size = batch.size
    count = max(1, min(-(-batch.nbytes // _PIECE_BYTES), size // _FEWEST_ROWS))
    for index in range(count):
        rows = slice(index * size // count, (index + 1) * size // count)
        yield batch if count == 1 else batch.take(rows)


def float_tensors(structure: Any) -> list[Any]:
    """Returns the dense values of each floating-point tensor, ragged and sparse ones too."""
    leaves = components(structure)
    arrays = (leaf for leaf in leaves if ops.is_tensor(leaf) or isinstance(leaf, np.ndarray))
    return [leaf for leaf in arrays if "float" in str(leaf.dtype)]


def as_array(tensor: Any) -> NDArray[Any]:
    array = np.atleast_1d(to_numpy(tensor))
    return array if array.dtype == np.float64 else array.astype(np.float32, copy=False)


def norm(values: Any) -> float:
    """A table's gradient stays sparse, and none counts as zero."""
    if is_tf(values, "IndexedSlices"):
        rows, places = tf.unique(values.indices)
        values = tf.math.unsorted_segment_sum(values.values, places, tf.size(rows))
    flat = np.zeros(0) if values is None else as_array(values).ravel()
    # einsum, unlike dot, starts no BLAS threads to compete with the training step.
    with np.errstate(all="ignore"):
        return float(np.einsum("i,i", flat, flat)) ** 0.5


def _added(first: Any, second: Any) -> Any:
    return None if first is None else tf.add_n([first, second])


def _recorded(part: LayerNode, calls: list[Call], noise: bool) -> Callable[..., Any]:
    call = part.layer.call

    @functools.wraps(call)
    def recorded(*args: Any, **kwargs: Any) -> Any:
        if not noise and isinstance(part.layer, _NOISE_LAYERS):
            kwargs["training"] = False
        outputs = call(*args, **kwargs)
        inputs, results = float_tensors((args, kwargs)), float_tensors(outputs)
        # A cell within a traced loop has no values to show.
        is_traced = IS_TENSORFLOW and not tf.executing_eagerly()
        if not is_traced and not any("Tracer" in type(t).__name__ for t in results):
            calls.append(Call(part, inputs, results))
        return outputs

    return recorded


@contextlib.contextmanager
def _guarded() -> Iterator[None]:
    """The user's code may fail in any way here, and that must not end their training."""
    try:
        yield
    except Exception as error:
        raise ForwardError(f"{type(error).__name__}: {error}") from error


def _loss(model: keras.Model, batch: Batch, prediction: Any) -> Any:
    loss = ops.mean(stateless.compute_loss(model, batch, prediction, True))
    return loss * stateless.replicas_in_scope()
