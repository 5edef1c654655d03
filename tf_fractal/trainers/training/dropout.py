"""Dropout whose masks do not depend on how a batch is cut into micro-batches.

TensorFlow's stateless random numbers come from Philox, a counter-based generator. Advancing its
counter skips the numbers of the earlier examples, so each micro-batch can draw exactly its own
part of the whole batch's mask. A run thus gives the same weights however much memory it has.
"""

import contextlib
import math
from collections.abc import Iterator

import keras
import tensorflow as tf

_PHILOX = tf.random.Algorithm.PHILOX.value
_NUMBERS_PER_COUNT = 4  # Philox gives this many numbers for each value of its counter.


class MicroBatchDropout(keras.layers.Dropout):
    """Dropout that gives a micro-batch its part of the mask that `Dropout` gives the whole batch.

    Attributes:
        first_example: The index in the batch at which the current micro-batch starts. While it is
            None, this is an ordinary `Dropout`.
    """

    first_example: tf.Tensor | None = None

    def call(self, inputs: tf.Tensor, training: bool = False) -> tf.Tensor:
        """Returns the inputs, in training with some set to zero and the rest scaled up."""
        if not training or self.first_example is None:
            return super().call(inputs, training)
        values_per_example = math.prod(inputs.shape[1:])
        counts_per_example, remainder = divmod(values_per_example, _NUMBERS_PER_COUNT)
        assert remainder == 0, "Each example must start on a new value of Philox's counter."
        skipped_counts = self.first_example * counts_per_example
        # The counter has two 64-bit words, the low one first.
        counter_offset = tf.cast(tf.stack([skipped_counts, 0]), tf.uint64)

        seed = tf.cast(self.seed_generator.state.value, tf.int32)
        key, counter = tf.raw_ops.StatelessRandomGetKeyCounter(seed=seed)
        noise = tf.raw_ops.StatelessRandomUniformV2(
            shape=tf.shape(inputs),
            key=key,
            counter=counter + counter_offset,
            alg=_PHILOX,
            dtype=inputs.dtype,
        )
        is_kept = noise >= self.rate
        return tf.where(is_kept, inputs / (1 - self.rate), tf.zeros_like(inputs))


@contextlib.contextmanager
def micro_batch_at(network: keras.Model, first_example: tf.Tensor | None) -> Iterator[None]:
    """Tells the network's dropout layers, for the length of a block, where a micro-batch starts.

    Args:
        network: The network that is about to be called.
        first_example: The micro-batch's first index in the batch, or None for a whole batch.
    """
    layers = [layer for layer in network.layers if isinstance(layer, MicroBatchDropout)]
    for layer in layers:
        layer.first_example = first_example
    try:
        yield
    finally:
        for layer in layers:
            layer.first_example = None
