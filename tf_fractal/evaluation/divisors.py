"""What a loss divides its sum by, which is how the losses of chunks must be weighed."""

from typing import Any

import keras
from keras import ops

from tf_fractal.data.batch import Batch
from tf_fractal.evaluation import stateless
from tf_fractal.model_layers import all_layers, layer_nodes


class _Count(keras.losses.Loss):
    """A loss of one for each element, to which Keras applies masks and weights as to any other."""

    def __init__(self, ignored: int | None) -> None:
        super().__init__(name="count", reduction="sum", dtype="float32")
        self._ignored = ignored

    def call(self, labels: Any, prediction: Any) -> Any:
        shape = ops.shape(prediction)[: max(1, len(prediction.shape) - 1)]
        if self._ignored is None:
            return ops.ones(shape, "float32")
        return ops.reshape(ops.cast(labels != self._ignored, "float32"), shape)


def follow_rows(model: keras.Model) -> bool:
    """Whether the divisor surely goes with the number of rows, so that nothing need be counted."""
    makes_masks = any(
        getattr(layer, "mask_zero", False)
        or isinstance(layer, keras.layers.Masking)
        or not type(layer).compute_mask.__module__.startswith("keras.")
        for layer in all_layers(model)
    )
    ignores = any(_ignored(loss) is not None for loss in keras.tree.flatten(model.loss))
    return not (makes_masks or ignores or "mean_with_sample_weight" in stateless.reductions(model))


def examples_are_independent(model: keras.Model) -> bool:
    """Whether batches may be joined. A loss of the user's own may compare a batch's rows."""
    losses = [getattr(loss, "fn", loss) for loss in keras.tree.flatten(model.loss)]
    parts = [type(model).compute_loss, *(loss for loss in losses if not isinstance(loss, str))]
    is_stock = all(getattr(part, "__module__", "").startswith("keras.") for part in parts)
    has_statistics = any(
        len(part.trainable) < len(part.weights) and part.layer.trainable
        for part in layer_nodes(model)
    )
    return is_stock and not has_statistics and follow_rows(model)


def count(model: keras.Model, chunk: Batch, prediction: Any) -> Any:
    """Returns each output's unmasked elements, or their weight if the loss divides by that."""
    outputs = keras.tree.flatten(prediction)
    parts = (for_each(part, len(outputs)) for part in (model.loss, chunk.y, chunk.sample_weight))
    counts = []
    for output, loss, labels, weights in zip(outputs, *parts, strict=True):
        is_weighted = getattr(loss, "reduction", None) == "mean_with_sample_weight"
        ignored = _ignored(loss)
        labels = ops.zeros_like(output) if ignored is None else labels
        counts.append(_Count(ignored)(labels, output, weights if is_weighted else None))
    return ops.stack(counts)


def reweigh(chunk: Batch, prediction: Any, factors: Any) -> Batch:
    """Multiplies each output's sample weights by its factor."""
    outputs = keras.tree.flatten(prediction)
    weights = []
    for index, weight in enumerate(for_each(chunk.sample_weight, len(outputs))):
        if weight is None:
            weight = ops.ones(ops.shape(outputs[index])[:1])
        weights.append(ops.cast(factors[index], "float32") * ops.cast(weight, "float32"))
    like = chunk.y if len(keras.tree.flatten(chunk.y)) == len(outputs) else prediction
    return chunk._replace(sample_weight=keras.tree.pack_sequence_as(like, weights))


def for_each(structure: Any, outputs: int) -> list[Any]:
    leaves = keras.tree.flatten(structure)
    return leaves if len(leaves) == outputs else leaves[:1] * outputs


def _ignored(loss: Any) -> int | None:
    return getattr(loss, "ignore_class", None)
