"""Counts what a mean loss divides by, so that the losses of chunks combine into that of the whole.

Usually the divisor is the number of examples. With masks, an `ignore_class` or the reduction
"mean_with_sample_weight", it depends on the data, and differs from output to output.
"""

from typing import Any

import keras
from keras import ops

from tf_fractal.data.batch import Batch
from tf_fractal.evaluation import stateless
from tf_fractal.model_layers import all_layers, layer_nodes


class _ElementCount(keras.losses.Loss):
    """A loss of one for each element, to which Keras applies masks and weights as to any other."""

    def __init__(self, ignored_class: int | None) -> None:
        super().__init__(name="count", reduction="sum", dtype="float32")
        self._ignored_class = ignored_class

    def call(self, labels: Any, prediction: Any) -> Any:
        rank = max(1, len(prediction.shape) - 1)  # A loss reduces the last axis itself.
        shape = ops.shape(prediction)[:rank]
        if self._ignored_class is None:
            return ops.ones(shape, "float32")
        return ops.reshape(ops.cast(labels != self._ignored_class, "float32"), shape)


def are_example_counts(model: keras.Model) -> bool:
    """Whether the divisors surely grow with the number of examples, and need not be counted."""
    has_masks = any(map(_may_create_mask, all_layers(model)))
    losses = keras.tree.flatten(model.loss)
    ignores_a_class = any(_ignored_class(loss) is not None for loss in losses)
    divides_by_weight = "mean_with_sample_weight" in stateless.reductions(model)
    return not (has_masks or ignores_a_class or divides_by_weight)


def examples_are_independent(model: keras.Model) -> bool:
    """Whether batches may be joined, because an example's loss does not depend on the others."""
    losses = [getattr(loss, "fn", loss) for loss in keras.tree.flatten(model.loss)]
    functions = [loss for loss in losses if not isinstance(loss, str)]
    # A loss of the user's own may compare the examples of a batch.
    has_stock_loss = all(map(_is_from_keras, [type(model).compute_loss, *functions]))
    has_statistics = any(
        len(node.trainable) < len(node.weights) and node.layer.trainable
        for node in layer_nodes(model)
    )
    return has_stock_loss and not has_statistics and are_example_counts(model)


def count(model: keras.Model, chunk: Batch, prediction: Any) -> Any:
    """Returns each output's divisor: its unmasked elements, or their total weight."""
    outputs = keras.tree.flatten(prediction)
    losses = _for_each_output(model.loss, len(outputs))
    targets = _for_each_output(chunk.y, len(outputs))
    weights = _for_each_output(chunk.sample_weight, len(outputs))
    return ops.stack(list(map(_count_output, outputs, losses, targets, weights)))


def reweight(chunk: Batch, prediction: Any, factors: Any) -> Batch:
    """Returns the chunk with each output's sample weights multiplied by its factor."""
    outputs = keras.tree.flatten(prediction)
    weights = _for_each_output(chunk.sample_weight, len(outputs))
    for index, weight in enumerate(weights):
        # A scalar suits a loss of any shape, such as one for each step of a sequence.
        weights[index] = ops.cast(factors[index], "float32")
        if weight is not None:
            weights[index] *= ops.cast(weight, "float32")
    has_target_for_each = len(keras.tree.flatten(chunk.y)) == len(outputs)
    structure = chunk.y if has_target_for_each else prediction
    return chunk._replace(sample_weight=keras.tree.pack_sequence_as(structure, weights))


def _count_output(output: Any, loss: Any, labels: Any, weights: Any) -> Any:
    ignored_class = _ignored_class(loss)
    if ignored_class is None:
        labels = ops.zeros_like(output)
    if getattr(loss, "reduction", None) != "mean_with_sample_weight":
        weights = None
    return _ElementCount(ignored_class)(labels, output, weights)


def _for_each_output(structure: Any, outputs: int) -> list[Any]:
    """Returns a leaf for each output, repeating one that was given for all of them."""
    leaves = keras.tree.flatten(structure)
    return leaves if len(leaves) == outputs else leaves[:1] * outputs


def _may_create_mask(layer: keras.Layer) -> bool:
    return (
        getattr(layer, "mask_zero", False)
        or isinstance(layer, keras.layers.Masking)
        or not _is_from_keras(type(layer).compute_mask)
    )


def _is_from_keras(function: Any) -> bool:
    return getattr(function, "__module__", "").startswith("keras.")


def _ignored_class(loss: Any) -> int | None:
    return getattr(loss, "ignore_class", None)
