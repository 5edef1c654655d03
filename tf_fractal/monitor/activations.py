"""Measures statistics of each layer's activations and gradient, on a sample of the data."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import keras
import numpy as np
from numpy.typing import NDArray

from tf_fractal.data.batch import Batch, as_float_array, count_examples, norm, take_examples
from tf_fractal.evaluation.replay import LayerCall, RecordedPass, Replayer
from tf_fractal.fit.variables import read
from tf_fractal.lazy import is_tf

# Activations are named in lower case and without underscores, as functions and layers alike.
_RECTIFIERS = ("relu", "relu6", "gelu", "silu", "swish", "mish", "softplus")
_RANGES = {
    "tanh": (-1, 1),
    "softsign": (-1, 1),
    "hardtanh": (-1, 1),
    "sigmoid": (0, 1),
    "hardsigmoid": (0, 1),
}
_DEAD_OUTPUT = 1e-6  # A unit is dead if its output stays below this.
_SATURATION_MARGIN = 0.005  # An output is saturated within this share of its range from an end.
_SATURATED_PROBABILITY = 0.999
_TINY_LOSS = 1e-30


@dataclasses.dataclass(frozen=True)
class LayerStatistics:
    """Describes what one layer did with the sample.

    Attributes:
        name: The layer's name.
        path: Its name, after the names of the layers around it.
        dead: The share of its rectifying units that gave zero for every example.
        saturated: The share of its outputs that lie at an end of the activation's range.
        variation: How much its output differs between examples, relative to its size.
        gradient: The norm of its weights' gradient. None if it has no trainable weights, or if
            only a custom `train_step` knows the loss.
        cut_off: Whether that gradient is zero although the loss depends on the weights.
    """

    name: str
    path: str
    dead: float
    saturated: float
    variation: float
    gradient: float | None
    cut_off: bool = False


@dataclasses.dataclass(frozen=True)
class ActivationStatistics:
    """Describes what a model did with the sample.

    Attributes:
        layers: The statistics of each layer, in the order in which they ran.
        variation: How much the model's output differs between examples, relative to its size.
        skill: The share by which the loss is below that of the same predictions matched to other
            examples. It is 0 for a model that ignores its inputs, and None if the sample cannot
            tell.
    """

    layers: list[LayerStatistics]
    variation: float
    skill: float | None

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "ActivationStatistics":
        """Returns the statistics that `dataclasses.asdict` turned into `state`."""
        layers = [LayerStatistics(**layer) for layer in state["layers"]]
        return cls(layers, state["variation"], state["skill"])


def measure(
    replayer: Replayer, batch: Batch, weights: Mapping[int, Any]
) -> ActivationStatistics | None:
    """Returns the model's statistics on a batch, or None if its inputs are all alike.

    Args:
        replayer: Runs the model.
        batch: The sample.
        weights: Values to use in place of the variables' own, by each variable's `id`.
    """
    if not _examples_differ(batch.x):
        return None
    with replayer.replay(batch, weights, noise=False) as run:
        loss = _loss_value(run)
        skill = _skill(run)
        gradient_norms = _gradient_norms(replayer, run)
        calls = _calls_to_describe(run)
        layers = [_layer_statistics(call, gradient_norms.get(call.node.path)) for call in calls]
        model_outputs = map(as_float_array, run.calls[-1].outputs)
        variation = max(map(_variation, model_outputs), default=math.nan)

    # A layer that the loss does not use has no gradient either, and is no fault.
    for index in reversed(range(len(layers))):
        if layers[index].gradient != 0:
            continue
        if _perturbed_loss(replayer, batch, weights, calls[index].node.trainable) != loss:
            layers[index] = dataclasses.replace(layers[index], cut_off=True)
            break
    return ActivationStatistics(layers, variation, skill)


def _calls_to_describe(run: RecordedPass) -> list[LayerCall]:
    """Returns each layer's last call that gave an output for each example."""
    last_calls = {}
    for call in run.calls:
        is_container = isinstance(call.node.layer, keras.Model) and not call.node.trainable
        if not is_container and call.outputs and count_examples(call.outputs[0]) == run.batch.size:
            last_calls[call.node.path] = call
    return list(last_calls.values())


def _gradient_norms(replayer: Replayer, run: RecordedPass) -> dict[str, float]:
    """Returns the norm of each trainable layer's gradient, by the layer's path."""
    if run.loss is None:
        return {}
    gradients = run.gradients(run.values(replayer.trainable_variables))
    paths = [node.path for node in replayer.trainable_nodes]
    return dict(zip(paths, replayer.norm_by_node(gradients), strict=True))


def _layer_statistics(call: LayerCall, gradient: float | None) -> LayerStatistics:
    node = call.node
    output = as_float_array(call.outputs[0])
    return LayerStatistics(
        name=node.name,
        path=node.path,
        dead=_dead_share(node.layer, output),
        saturated=_saturated_share(node.layer, output),
        variation=_variation(output),
        gradient=gradient,
    )


def _activation_name(layer: Any) -> str:
    """Returns the name of a layer's activation, or of its class if it has none."""
    activation = getattr(layer, "activation", type(layer))
    name = getattr(activation, "__name__", type(activation).__name__)
    return name.lower().replace("_", "")


def _dead_share(layer: Any, output: NDArray[Any]) -> float:
    if _activation_name(layer) not in _RECTIFIERS:
        return 0.0
    if getattr(layer, "data_format", None) == "channels_first":
        output = np.moveaxis(output, 1, -1)
    largest_by_unit = np.abs(output).reshape(-1, output.shape[-1]).max(0)
    return float(np.mean(largest_by_unit < _DEAD_OUTPUT))


def _saturated_share(layer: Any, output: NDArray[Any]) -> float:
    activation = _activation_name(layer)
    if activation == "softmax":  # Most of many classes are near zero in any model.
        return float(np.mean(output.max(-1) > _SATURATED_PROBABILITY))
    if activation not in _RANGES:
        return 0.0
    low, high = _RANGES[activation]
    distance_to_end = np.minimum(output - low, high - output)
    return float(np.mean(distance_to_end < _SATURATION_MARGIN * (high - low)))


def _variation(output: NDArray[Any]) -> float:
    """Returns the norm of the examples' differences from the first, over the norm of them all."""
    largest = float(np.abs(output).max(initial=0))
    if largest == 0:
        return 0.0
    if not math.isfinite(largest):
        return math.nan
    output = output / largest  # The squares could overflow otherwise.
    return norm(output - output[:1]) / norm(output)


def _skill(run: RecordedPass) -> float | None:
    """Compares the loss with that of the same predictions, each moved to another example."""
    batch = run.batch
    if run.loss is None or not _examples_differ(batch.y):
        return None

    def loss_when_shifted(shift: int) -> float:
        order = np.roll(np.arange(batch.size), shift)
        return run.loss_of(batch, take_examples(run.prediction, order, batch.size))

    matched = loss_when_shifted(0)
    # Two shifts, since the examples may be sorted by class or repeat with a period.
    mismatched = (loss_when_shifted(1) + loss_when_shifted(batch.size // 2)) / 2
    skill = (mismatched - matched) / max(abs(mismatched), abs(matched), _TINY_LOSS)
    return skill if math.isfinite(skill) else None


def _perturbed_loss(
    replayer: Replayer, batch: Batch, weights: Mapping[int, Any], variables: list[keras.Variable]
) -> float:
    """Returns the loss after adding noise to the values of `variables`."""
    generator = np.random.default_rng(0)
    perturbed = dict(weights)
    for variable in variables:
        value = weights[id(variable)] if id(variable) in weights else read(variable)
        noise = generator.standard_normal(variable.shape, np.float32)
        perturbed[id(variable)] = (value + noise).astype(variable.dtype)
    with replayer.replay(batch, perturbed, noise=False) as run:
        return _loss_value(run)


def _loss_value(run: RecordedPass) -> float:
    return math.nan if run.loss is None else as_float_array(run.loss).item()


def _examples_differ(structure: Any) -> bool:
    """Whether any array differs between examples. Ragged and sparse ones are assumed to."""
    return any(
        is_tf(leaf, "RaggedTensor", "SparseTensor") or keras.ops.any(leaf != leaf[:1])
        for leaf in keras.tree.flatten(structure)
        if count_examples(leaf) > 1
    )
