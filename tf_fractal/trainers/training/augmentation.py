"""Shifts and mirrors pictures at random, so that a network learns more from each."""

import tensorflow as tf

_LARGEST_SHIFT = 1 / 8  # of a side


def draws(count: int, seed: tf.Tensor) -> tf.Tensor:
    """Returns three numbers for each picture, so that its changes do not depend on its batch."""
    own_seed = tf.random.experimental.stateless_fold_in(seed, tf.constant(1, seed.dtype))
    return tf.random.stateless_uniform([count, 3], own_seed, -1.0, 1.0)


def apply(images: tf.Tensor, drawn: tf.Tensor, mirror: bool) -> tf.Tensor:
    """The edge's pixels fill what a shift uncovers."""
    shape = images.shape
    for axis in (1, 2):
        side = shape[axis]
        shift = tf.cast(tf.round(drawn[:, axis, None] * side * _LARGEST_SHIFT), tf.int32)
        places = tf.clip_by_value(tf.range(side) + shift, 0, side - 1)
        if mirror and axis == 2:
            places = tf.where(drawn[:, :1] < 0, side - 1 - places, places)
        images = tf.gather(images, places, axis=axis, batch_dims=1)
    return tf.ensure_shape(images, shape)
