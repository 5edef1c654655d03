"""What a loss divides its sum by, which is how the losses of chunks must be weighed."""

from __future__ import annotations

from typing import Any

import keras

from tf_fractal.curvature import stateless
from tf_fractal.curvature.batch import Batch
from tf_fractal.curvature.layers import all_layers, parts_of
from tf_fractal.lazy import tf


class _Count(keras.losses.Loss):
    """A loss of one for each element, to which Keras applies masks and weights as to any other."""

    def __init__(self, ignored: int | None) -> None:
        super().__init__(name="count", reduction="sum", dtype="float32")
        self._ignored = ignored

    def call(self, labels: tf.Tensor, prediction: tf.Tensor) -> tf.Tensor:
        shape = tf.shape(prediction)[: max(1, prediction.shape.rank - 1)]
        if self._ignored is None:
            return tf.ones(shape)
        return tf.reshape(tf.cast(labels != self._ignored, tf.float32), shape)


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


def treats_rows_apart(model: keras.Model) -> bool:
    """Whether batches may be joined. A loss of the user's own may compare a batch's rows."""
    losses = [getattr(loss, "fn", loss) for loss in keras.tree.flatten(model.loss)]
    parts = [type(model).compute_loss, *(loss for loss in losses if not isinstance(loss, str))]
    is_stock = all(getattr(part, "__module__", "").startswith("keras.") for part in parts)
    has_statistics = any(
        len(part.trainable) < len(part.weights) and part.layer.trainable for part in parts_of(model)
    )
    return is_stock and not has_statistics and follow_rows(model)


def count(model: keras.Model, chunk: Batch, prediction: Any) -> tf.Tensor:
    """Returns each output's unmasked elements, or their weight if the loss divides by that."""
    outputs = keras.tree.flatten(prediction)
    parts = (for_each(part, len(outputs)) for part in (model.loss, chunk.y, chunk.sample_weight))
    counts = []
    for output, loss, labels, weights in zip(outputs, *parts, strict=True):
        is_weighted = getattr(loss, "reduction", None) == "mean_with_sample_weight"
        ignored = _ignored(loss)
        labels = tf.zeros_like(output) if ignored is None else labels
        counts.append(_Count(ignored)(labels, output, weights if is_weighted else None))
    return tf.cast(tf.stack(counts), tf.float64)


def reweigh(chunk: Batch, prediction: Any, factors: tf.Tensor) -> Batch:
    """Multiplies each output's sample weights by its factor."""
    outputs = keras.tree.flatten(prediction)
    weights = [
        tf.cast(factors[index], tf.float32)
        * (tf.ones(tf.shape(output)[:1]) if weight is None else tf.cast(weight, tf.float32))
        for index, (output, weight) in enumerate(
            zip(outputs, for_each(chunk.sample_weight, len(outputs)), strict=True)
        )
    ]
    like = chunk.y if len(keras.tree.flatten(chunk.y)) == len(outputs) else prediction
    return chunk._replace(sample_weight=keras.tree.pack_sequence_as(like, weights))


def for_each(structure: Any, outputs: int) -> list[Any]:
    leaves = keras.tree.flatten(structure)
    return leaves if len(leaves) == outputs else leaves[:1] * outputs


def _ignored(loss: Any) -> int | None:
    return getattr(loss, "ignore_class", None)
