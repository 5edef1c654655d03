"""Runs a training batch through the model again, on any weights, and records what each layer did.

A replay changes nothing in the model, and does not communicate with other workers.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import keras
from keras import layers, ops

from tf_fractal.data.batch import Batch, as_float_array, float_tensors, norm
from tf_fractal.evaluation import backends, stateless
from tf_fractal.keras_internals import calls_replaced
from tf_fractal.model_layers import LayerNode, layer_nodes

_NOISE_LAYERS = (layers.AlphaDropout, layers.Dropout, layers.GaussianDropout, layers.GaussianNoise)
# A pass holds every layer's output, and a batch may be one that trains only in micro-batches.
_MICRO_BATCH_BYTES = 2**21
_MIN_MICRO_BATCH_SIZE = 16
# Tracing costs as much as many eager runs, so a short fit never does it.
_EAGER_CALLS = 12


class ReplayError(Exception):
    """The model cannot be run outside its own `train_step`."""


class LayerCall(NamedTuple):
    """One call of a layer, with the floating-point tensors that it took and returned."""

    node: LayerNode
    inputs: list[Any]
    outputs: list[Any]


@dataclasses.dataclass
class RecordedPass:
    """One eager forward pass, which can be differentiated between any of its tensors.

    Attributes:
        model: The model that ran.
        batch: The data that it ran on.
        tensors: The value that each variable had, by the variable's `id`.
        tape: Gives gradients between the pass's tensors.
        scope: The stateless scope that the pass ran in.
        calls: The layers' calls as they ended, so a layer comes before the one around it.
        prediction: The model's output.
        loss: The compiled loss, or None if only a custom `train_step` knows the loss.
    """

    model: keras.Model
    batch: Batch
    tensors: dict[int, Any]
    tape: backends.Tape
    scope: keras.StatelessScope
    calls: list[LayerCall]
    prediction: Any
    loss: Any

    def values(self, variables: list[keras.Variable]) -> list[Any]:
        """Returns the tensors that stood in for the variables."""
        return [self.tensors[id(variable)] for variable in variables]

    def gradients(self, tensors: list[Any], scale: float = 1.0) -> list[Any]:
        """Returns the gradient of `scale` times the loss. It is None or zero where no path leads.

        On JAX this runs the model again, which resets the layers' `losses`. So read those, and
        call `loss_of`, first.
        """
        if self.loss is None or not tensors:
            return [None] * len(tensors)
        return self.tape.gradient([self.loss], tensors, [scale * ops.ones_like(self.loss)])

    def depends_on_weights(self, tensors: list[Any]) -> bool:
        """Whether any of the tensors depends on a trainable weight."""
        if not tensors:
            return False
        gradients = self.tape.gradient(tensors, self.values(self.model.trainable_weights))
        return any(gradient is not None for gradient in gradients)

    def loss_of(self, batch: Batch, prediction: Any) -> float:
        """Returns the loss of another prediction."""
        return as_float_array(_loss_or_nan(self.model, batch, prediction)).item()


class Replayer:
    """Replays batches through one model.

    Its methods take `weights`, which maps a variable's `id` to the value to use. A variable that
    is left out has its present value. They raise `ReplayError` if the model cannot be run.

    Args:
        model: The model.
        micro_batch_size: If given, the most examples in a piece from `micro_batches`.

    Attributes:
        model: That model.
        nodes: All of its layers, outermost first.
        trainable_nodes: Those that have trainable weights of their own.
        trainable_variables: Those weights, in the same order.
        is_supported: False if the model wraps a PyTorch module, which a replay would change.
    """

    def __init__(self, model: keras.Model, micro_batch_size: int | None = None) -> None:
        self.model = model
        self._micro_batch_size = micro_batch_size
        self.nodes = layer_nodes(model)
        self.trainable_nodes = [node for node in self.nodes if node.trainable]
        self.trainable_variables = [
            variable for node in self.trainable_nodes for variable in node.trainable
        ]
        self.is_supported = stateless.find_torch_module(model) is None
        self._variables = model.variables
        self._gradients = backends.side_function(model, self._weight_gradients, _EAGER_CALLS)

    @contextlib.contextmanager
    def replay(
        self, batch: Batch, weights: Mapping[int, Any], noise: bool = True
    ) -> Iterator[RecordedPass]:
        """Yields a pass in training mode. Without `noise`, dropout and its like are off."""
        forward = functools.partial(self._forward, batch, self._values(weights), noise)
        with self._guard():
            recorded = backends.new_tape().record(forward)
            with recorded.scope:
                yield recorded

    def gradient_norms(self, shards: list[Batch], weights: Mapping[int, Any]) -> list[float]:
        """Returns the norm of a batch's gradient in each of `trainable_nodes`."""
        if any(map(backends.spans_processes, shards)):
            raise ReplayError("The gradient of this batch needs the other processes.")
        values = self._values(weights)
        batch_size = sum(shard.size for shard in shards)
        is_summed = stateless.reductions(self.model) == {"sum"}
        totals = None
        with self._guard():
            for piece in self.micro_batches(*shards):
                share = 1.0 if is_summed else piece.size / batch_size
                gradients = self._gradients(piece, ops.convert_to_tensor(share), *values)
                if totals is not None:
                    gradients = list(map(backends.add_gradients, totals, gradients))
                totals = gradients
            return self.norm_by_node(totals or [])

    def micro_batches(self, *batches: Batch) -> Iterator[Batch]:
        """Yields the batches in order, with large ones cut into even pieces that fit in memory."""
        for batch in batches:
            size = batch.size
            count = math.ceil(batch.nbytes / _MICRO_BATCH_BYTES)
            count = min(count, size // _MIN_MICRO_BATCH_SIZE)
            if self._micro_batch_size is not None:
                count = max(count, math.ceil(size / self._micro_batch_size))
            if count <= 1:
                yield batch
                continue
            for index in range(count):
                yield batch.take(slice(index * size // count, (index + 1) * size // count))

    def norm_by_node(self, gradients: list[Any]) -> list[float]:
        """Reduces the gradients of `trainable_variables` to a norm for each trainable node."""
        norms = map(_gradient_norm, gradients)
        return [math.hypot(*[next(norms) for _ in node.trainable]) for node in self.trainable_nodes]

    def _forward(
        self, batch: Batch, values: list[Any], noise: bool, tape: backends.Tape
    ) -> RecordedPass:
        """Runs the model on `values`, one for each variable, with every layer's call recorded."""
        model = self.model
        tensors = dict(zip(map(id, self._variables), values, strict=True))
        for variable in model.trainable_weights:
            tensors[id(variable)] = tape.watch(tensors[id(variable)], "weights")
        inputs = tape.watch(batch.x, "inputs")

        calls: list[LayerCall] = []
        recorders = [_recording_call(node, tape, calls, noise) for node in self.nodes]
        scope = self._scope(tensors)
        with scope, calls_replaced([node.layer for node in self.nodes], recorders):
            prediction = model(inputs, training=True)
            try:
                loss = tape.mark(_loss_or_nan(model, batch, prediction), "loss")
            except (ValueError, TypeError):  # The model was compiled without a loss that fits.
                loss = None
        return RecordedPass(model, batch, tensors, tape, scope, calls, prediction, loss)

    def _weight_gradients(
        self, batch: Batch, fixed: backends.Values, share: Any, *values: Any
    ) -> list[Any]:
        """Returns the gradients of `share` times the loss, by `trainable_variables`."""
        del fixed  # `values` has one for every variable.
        tensors = dict(zip(map(id, self._variables), values, strict=True))
        ids = list(map(id, self.trainable_variables))
        unique_ids = list(dict.fromkeys(ids))  # Layers may share a weight.

        def scaled_loss(weights: list[Any]) -> Any:
            with self._scope(tensors | dict(zip(unique_ids, weights, strict=True))):
                prediction = self.model(batch.x, training=True)
                loss = stateless.loss_of(self.model, batch, prediction, training=True)
            return ops.cast(share, loss.dtype) * loss

        _, gradients = backends.differentiate(scaled_loss, [tensors[key] for key in unique_ids])
        gradient_by_id = dict(zip(unique_ids, gradients, strict=True))
        return [gradient_by_id[key] for key in ids]

    def _values(self, weights: Mapping[int, Any]) -> list[Any]:
        """Returns a tensor for each of the model's variables."""
        return [
            backends.as_dense(weights.get(id(variable), variable.value), variable.dtype)
            for variable in self._variables
        ]

    def _scope(self, tensors: dict[int, Any]) -> keras.StatelessScope:
        values = [(variable, tensors[id(variable)]) for variable in self._variables]
        return stateless.scope(self.model, values)

    @contextlib.contextmanager
    def _guard(self) -> Iterator[None]:
        """Turns any failure of the user's code into a `ReplayError`, so that training goes on."""
        if not self.is_supported:
            raise ReplayError("A PyTorch module keeps its state where Keras cannot protect it.")
        try:
            yield
        except Exception as error:
            raise ReplayError(f"{type(error).__name__}: {error}") from error


def _recording_call(
    node: LayerNode, tape: backends.Tape, calls: list[LayerCall], noise: bool
) -> Callable[..., Any]:
    """Returns a stand-in for a layer's `call`, which appends each call to `calls`."""
    call = node.layer.call
    label = f"layer {id(node.layer)}"

    @functools.wraps(call)
    def recording_call(*args: Any, **kwargs: Any) -> Any:
        if not noise and isinstance(node.layer, _NOISE_LAYERS):
            kwargs["training"] = False
        args, kwargs = tape.mark((args, kwargs), label)
        result = tape.mark(call(*args, **kwargs), label)
        outputs = float_tensors(result)
        if backends.have_values(outputs):  # A cell within a traced loop has none.
            calls.append(LayerCall(node, float_tensors((args, kwargs)), outputs))
        return result

    return recording_call


def _loss_or_nan(model: keras.Model, batch: Batch, prediction: Any) -> Any:
    """Returns the compiled loss. A label that is out of range gives NaN, as it does under XLA."""
    try:
        return stateless.loss_of(model, batch, prediction, training=True)
    except backends.OPERAND_ERRORS:
        return ops.convert_to_tensor(math.nan)


def _gradient_norm(gradient: Any) -> float:
    return 0.0 if gradient is None else norm(backends.stored_entries(gradient))
