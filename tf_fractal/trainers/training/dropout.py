"""Dropout whose masks do not depend on how a batch is cut into micro-batches."""

import contextlib
import math
from collections.abc import Iterator

import keras
import tensorflow as tf

_NUMBERS_PER_COUNT = 4  # Philox gives this many for each value of its counter.
_PHILOX = tf.random.Algorithm.PHILOX.value


class PiecewiseDropout(keras.layers.Dropout):
    """Within `rows_from`, draws those rows of the mask that `Dropout` gives the whole batch."""

    first_row: tf.Tensor | None = None

    def call(self, inputs: tf.Tensor, training: bool = False) -> tf.Tensor:
        if not training or self.first_row is None:
            return super().call(inputs, training)
        counts_per_row, rest = divmod(math.prod(inputs.shape[1:]), _NUMBERS_PER_COUNT)
        assert not rest, "Each row must start on a count of the generator."
        seed = tf.cast(self.seed_generator.state.value, tf.int32)
        key, counter = tf.raw_ops.StatelessRandomGetKeyCounter(seed=seed)
        skipped = tf.cast(tf.stack([self.first_row * counts_per_row, 0]), tf.uint64)
        noise = tf.raw_ops.StatelessRandomUniformV2(
            shape=tf.shape(inputs),
            key=key,
            counter=counter + skipped,
            alg=_PHILOX,
            dtype=inputs.dtype,
        )
        return tf.where(noise >= self.rate, inputs / (1 - self.rate), tf.zeros_like(inputs))


@contextlib.contextmanager
def rows_from(network: keras.Model, first_row: tf.Tensor | None) -> Iterator[None]:
    layers = [layer for layer in network.layers if isinstance(layer, PiecewiseDropout)]
    for layer in layers:
        layer.first_row = first_row
    try:
        yield
    finally:
        for layer in layers:
            layer.first_row = None
