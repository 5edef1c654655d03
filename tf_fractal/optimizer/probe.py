"""One forward pass that shows each layer's inputs, and the loss's curvature in the last layers."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tf_fractal.curvature import stateless
from tf_fractal.curvature.chunks import Chunk
from tf_fractal.curvature.layers import all_layers
from tf_fractal.curvature.team import Team
from tf_fractal.optimizer.sites import Array, find_sites

_SLOPE_PARTS = ("squares", "bends", "totals", "hessians")


@dataclasses.dataclass
class Slopes:
    """Derivatives of the examples' summed loss by the outputs of a layer that feeds the loss."""

    squares: Array  # each row's squared gradient
    bends: Array  # that times its curvature along the gradient
    totals: Array  # the sum of the rows' gradients, for each chunk
    hessians: Array | None  # a matrix for each row


@dataclasses.dataclass
class Reading:
    loss: float
    examples: float  # that went through the model
    kept: float  # whose rows are here
    inputs: list[list[Array]]  # for each site, an array for each of its calls
    slopes: list[Slopes | None]


class Probe:
    """With `hessians`, the model's one site must be a layer that gives one row for each example."""

    def __init__(self, model: keras.Model, team: Team, seed: int, hessians: bool = False) -> None:
        self._model, self._team, self._seed, self._hessians = model, team, seed, hessians
        self.sites = find_sites(model)
        self.is_summed = stateless.reductions(model) == {"sum"}
        self._traced = stateless.Traced(model, self._forward)

    def weights(self) -> list[tf.Tensor]:
        return [tf.convert_to_tensor(variable.value) for variable in self._model.trainable_weights]

    def read(self, chunks: Sequence[Chunk], weights: Sequence[Any], stride: int = 1) -> Reading:
        """Keeps every `stride`-th example's rows, however the examples are shared out."""
        team, sizes = self._team, [chunk.size for chunk in chunks]
        shares = team.total(np.eye(team.workers)[team.worker] * sum(sizes))
        before, results = int(shares[: team.worker].sum()), []
        for turn, chunk in enumerate(chunks):
            with team.device(turn):
                numbers = np.array([-before % stride, stride], np.int32)
                results.append(self._traced(chunk, numbers, *weights))
            before += chunk.size
            if (turn + 1) % team.devices == 0:  # Each device has a chunk, so now wait for them.
                results[-team.devices :] = map(_on_host, results[-team.devices :])
        parts = team.gather(_joined(list(map(_on_host, results))))
        arrays, examples = _joined([part for part in parts if part]), float(shares.sum())
        loss = float(arrays["loss"].sum()) / (1.0 if self.is_summed else examples)
        reading = Reading(loss, examples, math.ceil(examples / stride), [], [])
        for index in range(len(self.sites)):
            calls = sorted(name for name in arrays if name.startswith(f"inputs/{index}/"))
            reading.inputs.append([arrays[name] for name in calls])
            found: list[Any] = [arrays.get(f"{name}/{index}") for name in _SLOPE_PARTS]
            reading.slopes.append(None if found[0] is None else Slopes(*found))
        return reading

    def _forward(self, chunk: Chunk, numbers: tf.Tensor, *weights: tf.Tensor) -> dict[str, Any]:
        model, kept = self._model, slice(numbers[0], None, numbers[1])
        inputs: dict[str, Any] = {}
        outputs: list[tuple[int, tf.Tensor]] = []
        # An activity penalty would make a hidden layer look as if it fed the loss.
        state = [*zip(model.trainable_weights, weights, strict=True)]
        state += stateless.seeded(model, self._seed)
        scope = keras.StatelessScope(state, collect_losses=model.loss is None)
        with _tape(persistent=True) as outer:
            with _tape() as inner, scope, self._watching(inputs, outputs, (outer, inner)):
                loss = stateless.loss_of(model, chunk, model(chunk.x, training=True), True)
                if not self.is_summed:
                    loss *= tf.cast(_row_count(chunk.leaves[0]), loss.dtype)
            gradients = inner.gradient(loss, [z for _, z in outputs])
        results = {name: _as_dense(x)[kept] for name, x in inputs.items()}
        heads = [(i, z, g) for (i, z), g in zip(outputs, gradients, strict=True) if g is not None]
        if heads:
            results.update(self._slopes(outer, heads, kept))
        return {**results, "loss": loss[None]}

    def _slopes(self, tape: tf.GradientTape, heads: list[Any], kept: slice) -> dict[str, Any]:
        indices, outputs, gradients = map(list, zip(*heads, strict=True))
        zero, results = tf.UnconnectedGradients.ZERO, {}
        try:
            images = tape.gradient(gradients, outputs, gradients, unconnected_gradients=zero)
            if self._hessians:
                hessians = tape.batch_jacobian(*gradients, *outputs, zero, 1, False)
                results["hessians/0"] = _as_dense(hessians)[kept]
        except LookupError:  # An op with no second derivative counts as flat.
            images = list(map(tf.zeros_like, gradients))
        for index, gradient, image in zip(indices, gradients, images, strict=True):
            gradient, image = _as_dense(gradient)[kept], _as_dense(image)[kept]
            if getattr(self.sites[index].layer, "data_format", None) == "channels_first":
                gradient, image = (keras.ops.moveaxis(x, 1, -1) for x in (gradient, image))
            columns = math.prod(self.sites[index].kernel.shape) // self.sites[index].width
            gradient, image = (tf.reshape(x, (-1, columns)) for x in (gradient, image))
            parts = {
                "squares": tf.reduce_sum(gradient * gradient, 1),
                "bends": tf.reduce_sum(gradient * image, 1),
                "totals": tf.reduce_sum(gradient, 0, keepdims=True),
            }
            for name, sums in parts.items():
                earlier = results.get(key := f"{name}/{index}")
                results[key] = sums if earlier is None else tf.concat([earlier, sums], 0)
        return results

    @contextlib.contextmanager
    def _watching(
        self, inputs: dict[str, Any], outputs: list[tuple[int, tf.Tensor]], tapes: Sequence[Any]
    ) -> Iterator[None]:
        """Cuts the gradient at each trained layer's inputs, so it reaches only the last layers."""
        numbers = {id(site.layer): index for index, site in enumerate(self.sites)}

        def call(own: Callable[..., Any], index: int | None, *args: Any, **kwargs: Any) -> Any:
            if index is not None:
                first = args[0] if args else kwargs.get("inputs", kwargs.get("sequences"))
                inputs[f"inputs/{index}/{len(inputs)}"] = first
            args, kwargs = tf.nest.map_structure(_cut, (args, kwargs))
            return own(*args, **kwargs)

        def activate(own: Callable[..., Any] | None, index: int, z: tf.Tensor) -> tf.Tensor:
            for tape in tapes:
                tape.watch(z)
            outputs.append((index, z))
            return z if own is None else own(z)

        with contextlib.ExitStack() as stack:
            for layer in all_layers(self._model):
                index = numbers.get(id(layer))
                if index is not None or (layer is not self._model and _has_own_weights(layer)):
                    patch = functools.partial(call, layer.call, index)
                    stack.enter_context(_replaced(layer, "call", patch))
                if index is not None and not isinstance(layer, keras.layers.RNN):
                    patch = functools.partial(activate, layer.activation, index)
                    stack.enter_context(_replaced(layer, "activation", patch))
            yield


def _tape(persistent: bool = False) -> tf.GradientTape:
    return tf.GradientTape(persistent, watch_accessed_variables=False)


def _has_own_weights(layer: keras.Layer) -> bool:
    if isinstance(layer, keras.layers.RNN):  # Its cell runs inside a loop.
        return bool(layer.trainable_weights)
    if hasattr(layer, "state_size"):
        return False
    inner = {id(v) for part in all_layers(layer)[1:] for v in part.trainable_weights}
    return any(id(variable) not in inner for variable in layer.trainable_weights)


@contextlib.contextmanager
def _replaced(layer: keras.Layer, name: str, value: Any) -> Iterator[None]:
    attributes = vars(layer)
    earlier = {name: attributes[name]} if name in attributes else {}
    attributes[name] = value
    try:
        yield
    finally:
        del attributes[name]
        attributes.update(earlier)


def _cut(value: Any) -> Any:
    is_float = isinstance(value, tf.Tensor) and value.dtype.is_floating
    return tf.stop_gradient(value) if is_float else value


def _row_count(leaf: Any) -> tf.Tensor:
    return leaf.nrows() if isinstance(leaf, tf.RaggedTensor) else tf.shape(leaf)[0]


def _as_dense(x: Any) -> tf.Tensor:
    x = tf.sparse.to_dense(x) if isinstance(x, tf.SparseTensor) else getattr(x, "flat_values", x)
    x = tf.convert_to_tensor(x)
    return x if x.dtype == tf.float64 else tf.cast(x, tf.float32)


def _on_host(result: dict[str, Any]) -> dict[str, Array]:
    return {name: np.asarray(value) for name, value in result.items()}


def _joined(results: list[dict[str, Array]]) -> dict[str, Array]:
    """Of batches that differ in shape, it keeps the inputs that are like the first."""
    if len(results) < 2:
        return results[0] if results else {}
    return {
        name: np.concatenate([r[name] for r in results if r[name].shape[1:] == first.shape[1:]])
        for name, first in results[0].items()
    }
