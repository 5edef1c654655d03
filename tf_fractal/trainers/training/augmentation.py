"""Shifts and mirrors training images at random.

The random numbers are drawn for a whole epoch and applied later, so that what happens to an image
does not depend on how its batch is divided among replicas.
"""

import tensorflow as tf

_MAX_SHIFT = 1 / 8  # As a fraction of the side.


def draw_noise(count: int, seed: tf.Tensor) -> tf.Tensor:
    """Returns random numbers in [-1, 1), of shape (count, 3), for `apply`.

    An image's three numbers decide its mirroring, its vertical shift and its horizontal shift.

    Args:
        count: The number of images.
        seed: A stateless seed. It may be the one that shuffles the images.
    """
    own_seed = tf.random.experimental.stateless_fold_in(seed, tf.constant(1, seed.dtype))
    return tf.random.stateless_uniform([count, 3], own_seed, -1.0, 1.0)


def apply(images: tf.Tensor, noise: tf.Tensor, mirror: bool) -> tf.Tensor:
    """Returns the images shifted, with their edge pixels filling what the shift uncovers.

    Args:
        images: A batch of channels-last images.
        noise: The numbers that `draw_noise` gave for those images.
        mirror: Whether also to flip about half of them from left to right.
    """
    shape = images.shape
    _, height, width, _ = shape
    rows = _shifted_indices(height, noise[:, 1])
    columns = _shifted_indices(width, noise[:, 2])
    if mirror:
        is_mirrored = noise[:, 0, None] < 0
        columns = tf.where(is_mirrored, width - 1 - columns, columns)
    images = tf.gather(images, rows, axis=1, batch_dims=1)
    images = tf.gather(images, columns, axis=2, batch_dims=1)
    return tf.ensure_shape(images, shape)


def _shifted_indices(side: int, noise: tf.Tensor) -> tf.Tensor:
    """Returns, for each image, the index to read at each position along a side of that length."""
    shifts = tf.cast(tf.round(noise[:, None] * side * _MAX_SHIFT), tf.int32)
    return tf.clip_by_value(tf.range(side) + shifts, 0, side - 1)
