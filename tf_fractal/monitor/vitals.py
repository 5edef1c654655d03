"""Signs of life in each layer, measured on a sample of the latest batches."""

import dataclasses
import math
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from numpy.typing import NDArray

from tf_fractal.fit.examples import Examples, count_rows, take_rows
from tf_fractal.fit.layers import Call
from tf_fractal.fit.replay import Replay, Run, norm
from tf_fractal.fit.snapshot import Snapshot

_SILENT = 1e-6
_RECTIFIERS = ("relu", "relu6", "gelu", "silu", "swish", "mish", "softplus")
_BOUNDS = {"tanh": (-1, 1), "softsign": (-1, 1), "hardtanh": (-1, 1)}
_BOUNDS |= dict.fromkeys(("sigmoid", "hardsigmoid", "softmax"), (0, 1))


@dataclasses.dataclass(frozen=True)
class LayerVitals:
    name: str
    path: str
    dead: float  # the share of its rectifying units that gave zero for every row
    saturated: float  # the share of its outputs that lie at an end of the activation's range
    variation: float  # how much its output differs between rows, relative to its size
    gradient: float | None  # None if it has no trainable weights
    cut_off: bool = False  # The loss depends on its weights, yet their gradient is zero.


@dataclasses.dataclass(frozen=True)
class Vitals:
    layers: list[LayerVitals]  # in the order in which they ran
    variation: float  # of the model's output
    # The share by which the loss is below that of the same predictions given to other rows. It is
    # 0 for a model that ignores its inputs, and None if the sample cannot tell.
    skill: float | None

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Vitals":
        return cls(**{**state, "layers": [LayerVitals(**layer) for layer in state["layers"]]})


def measure(replay: Replay, examples: Examples, weights: Snapshot | None = None) -> Vitals | None:
    """Returns None if the rows are all alike, so that nothing can be learned from them."""
    if not _rows_differ(examples.x):
        return None
    with replay.run(examples, weights, noise=False) as run:
        parts = replay.trainable_parts
        found = iter(run.gradients([v for part in parts for v in run.values(part.trainable)]))
        gradients = {
            part.path: math.hypot(*(_norm(next(found)) for _ in part.trainable)) for part in parts
        }
        latest = {call.part.path: call for call in run.calls if _has_rows(call, examples.size)}
        whole = run.calls[-1]
        layers = [
            _layer_vitals(call, gradients.get(path) if run.loss is not None else None)
            for path, call in latest.items()
            if call.part.trainable or not isinstance(call.part.layer, keras.Model)
        ]
        variation = max(map(_variation, map(_array, whole.outputs)), default=math.nan)
        vitals = Vitals(layers, variation, _skill(run))
        loss = math.nan if run.loss is None else float(run.loss)
    still = [index for index, layer in enumerate(layers) if layer.gradient == 0]
    # A layer that the loss does not use has no gradient either, and is no fault.
    for index in reversed(still):
        variables = latest[layers[index].path].part.trainable
        if _loss_when_shaken(replay, examples, weights, variables) != loss:
            layers[index] = dataclasses.replace(layers[index], cut_off=True)
            break
    return vitals


def _layer_vitals(call: Call, gradient: float | None) -> LayerVitals:
    layer, output = call.part.layer, _array(call.outputs[0])
    function = getattr(layer, "activation", type(layer))
    activation = getattr(function, "__name__", type(function).__name__).lower().replace("_", "")
    dead = saturated = 0.0
    if activation in _RECTIFIERS:
        channels_first = getattr(layer, "data_format", None) == "channels_first"
        units = np.moveaxis(output, 1, -1) if channels_first else output
        dead = np.mean(np.abs(units).reshape(-1, units.shape[-1]).max(0) < _SILENT)
    elif activation == "softmax":  # Most of many classes are near zero in any model.
        saturated = np.mean(output.max(-1) > 0.999)
    elif activation in _BOUNDS:
        low, high = _BOUNDS[activation]
        saturated = np.mean(np.minimum(output - low, high - output) < 0.005 * (high - low))
    part = call.part
    return LayerVitals(
        part.name, part.path, float(dead), float(saturated), _variation(output), gradient
    )


def _skill(run: Run) -> float | None:
    examples = run.examples
    if run.loss is None or not _rows_differ(examples.y):
        return None
    size = examples.size
    # Two distances, since the rows may be sorted by class or repeat with a period.
    orders = [np.roll(np.arange(size), shift) for shift in (1, size // 2)]
    own, *others = (
        run.loss_of(examples, take_rows(run.prediction, order, size))
        for order in (np.arange(size), *orders)
    )
    mismatched = sum(others) / len(others)
    skill = (mismatched - own) / max(abs(mismatched), abs(own), 1e-30)
    return skill if math.isfinite(skill) else None


def _loss_when_shaken(
    replay: Replay, examples: Examples, weights: Snapshot | None, variables: list[Any]
) -> float:
    generator = np.random.default_rng(0)
    base = weights or Snapshot(variables)
    held = base.by_id()
    shaken = [
        (held[id(v)] + generator.normal(size=v.shape)).astype(held[id(v)].dtype) for v in variables
    ]
    with replay.run(examples, base.replacing(variables, shaken), noise=False) as run:
        return math.nan if run.loss is None else float(run.loss)


def _has_rows(call: Call, size: int) -> bool:
    return bool(call.outputs) and count_rows(call.outputs[0]) == size


def _rows_differ(structure: Any) -> bool:
    leaves = [leaf for leaf in tf.nest.flatten(structure) if count_rows(leaf) > 1]
    return any(not isinstance(a, tf.Tensor) or bool(tf.reduce_any(a != a[:1])) for a in leaves)


def _variation(output: NDArray[Any]) -> float:
    largest = float(np.abs(output).max(initial=0))
    if not 0 < largest < math.inf:
        return 0.0 if largest == 0 else math.nan
    output = output / largest
    return norm(output - output[:1]) / norm(output)


def _norm(gradient: tf.Tensor | None) -> float:
    return 0.0 if gradient is None else norm(np.asarray(gradient).astype("float64"))


def _array(tensor: tf.Tensor) -> NDArray[Any]:
    return np.atleast_1d(np.asarray(tf.cast(tensor, "float32")))
