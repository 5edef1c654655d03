"""Signs of life in each layer, measured on a sample of the latest batches."""

import dataclasses
import math
from typing import Any

import keras
import numpy as np
from numpy.typing import NDArray

from tf_fractal.data.batch import Batch, count_examples, take_examples
from tf_fractal.evaluation.replay import Call, Forward, Pass, as_array, norm
from tf_fractal.fit.snapshot import Snapshot
from tf_fractal.lazy import IS_TENSORFLOW, is_tf

_SILENT = 1e-6
_RECTIFIERS = ("relu", "relu6", "gelu", "silu", "swish", "mish", "softplus")
_BOUNDS = {"tanh": (-1, 1), "softsign": (-1, 1), "hardtanh": (-1, 1)}
_BOUNDS |= dict.fromkeys(("sigmoid", "hardsigmoid", "softmax"), (0, 1))


@dataclasses.dataclass(frozen=True)
class LayerStatistics:
    name: str
    path: str
    dead: float  # the share of its rectifying units that gave zero for every row
    saturated: float  # the share of its outputs that lie at an end of the activation's range
    variation: float  # how much its output differs between rows, relative to its size
    gradient: float | None  # None if it has no trainable weights, or the back end gives none
    cut_off: bool = False  # The loss depends on its weights, yet their gradient is zero.


@dataclasses.dataclass(frozen=True)
class ActivationStatistics:
    layers: list[LayerStatistics]  # in the order in which they ran
    variation: float  # of the model's output
    # The share by which the loss is below that of the same predictions given to other rows. It is
    # 0 for a model that ignores its inputs, and None if the sample cannot tell.
    skill: float | None

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "ActivationStatistics":
        return cls(**{**state, "layers": [LayerStatistics(**layer) for layer in state["layers"]]})


def measure(
    forward: Forward, batch: Batch, weights: Snapshot | None = None
) -> ActivationStatistics | None:
    """Returns None if the rows are all alike, so that nothing can be learned from them."""
    if not _rows_differ(batch.x):
        return None
    with forward.run(batch, weights, noise=False) as run:
        parts = forward.trainable_nodes
        found = iter(run.gradients([v for part in parts for v in run.values(part.trainable)]))
        gradients = {
            part.path: math.hypot(*(norm(next(found)) for _ in part.trainable)) for part in parts
        }
        has_gradients = IS_TENSORFLOW and run.loss is not None
        latest = {call.part.path: call for call in run.calls if _has_rows(call, batch.size)}
        whole = run.calls[-1]
        layers = [
            _layer_vitals(call, gradients.get(path) if has_gradients else None)
            for path, call in latest.items()
            if call.part.trainable or not isinstance(call.part.layer, keras.Model)
        ]
        variation = max(map(_variation, map(as_array, whole.outputs)), default=math.nan)
        vitals = ActivationStatistics(layers, variation, _skill(run))
        loss = math.nan if run.loss is None else as_array(run.loss).item()
    still = [index for index, layer in enumerate(layers) if layer.gradient == 0]
    # A layer that the loss does not use has no gradient either, and is no fault.
    for index in reversed(still):
        variables = latest[layers[index].path].part.trainable
        if _loss_when_shaken(forward, batch, weights, variables) != loss:
            layers[index] = dataclasses.replace(layers[index], cut_off=True)
            break
    return vitals


def _layer_vitals(call: Call, gradient: float | None) -> LayerStatistics:
    layer, output = call.part.layer, as_array(call.outputs[0])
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
    return LayerStatistics(
        part.name, part.path, float(dead), float(saturated), _variation(output), gradient
    )


def _skill(run: Pass) -> float | None:
    batch = run.batch
    if run.loss is None or not _rows_differ(batch.y):
        return None
    size = batch.size
    # Two distances, since the rows may be sorted by class or repeat with a period.
    orders = [np.roll(np.arange(size), shift) for shift in (1, size // 2)]
    own, *others = (
        run.loss_of(batch, take_examples(run.prediction, order, size))
        for order in (np.arange(size), *orders)
    )
    mismatched = sum(others) / len(others)
    skill = (mismatched - own) / max(abs(mismatched), abs(own), 1e-30)
    return skill if math.isfinite(skill) else None


def _loss_when_shaken(
    forward: Forward, batch: Batch, weights: Snapshot | None, variables: list[Any]
) -> float:
    generator = np.random.default_rng(0)
    held = Snapshot([]) if weights is None else weights
    values = Snapshot(variables).by_id() | held.by_id()
    for variable in variables:
        noise = generator.standard_normal(variable.shape, np.float32)
        values[id(variable)] = (values[id(variable)] + noise).astype(variable.dtype)
    every = held.variables + variables
    shaken = Snapshot(every, [values[id(variable)] for variable in every])
    with forward.run(batch, shaken, noise=False) as run:
        return math.nan if run.loss is None else as_array(run.loss).item()


def _has_rows(call: Call, size: int) -> bool:
    return bool(call.outputs) and count_examples(call.outputs[0]) == size


def _rows_differ(structure: Any) -> bool:
    leaves = [leaf for leaf in keras.tree.flatten(structure) if count_examples(leaf) > 1]
    return any(
        is_tf(a, "RaggedTensor", "SparseTensor") or keras.ops.any(a != a[:1]) for a in leaves
    )


def _variation(output: NDArray[Any]) -> float:
    largest = float(np.abs(output).max(initial=0))
    if not 0 < largest < math.inf:
        return 0.0 if largest == 0 else math.nan
    output = output / largest
    return norm(output - output[:1]) / norm(output)
