"""Wraps a trained network for use on raw pictures, in layers that any Keras can load."""

import keras
from keras import ops

from tf_fractal.trainers.data.photos import SIXTEEN_BITS

_ROUNDING = 1.001  # Scaling by a rounded 1/255 can land just above 1.
_SUFFIX, _WHITE_PREFIX = "_classifier", "deep_white_"


def build(network: keras.Model, white: int | None = None, is_all_deep: bool = False) -> keras.Model:
    """Takes pictures of any size, each in its file's own values or in 0–1, and returns logits."""
    height, width, channels = network.input_shape[1:]
    pictures = keras.Input((None, None, channels), name="pictures")
    brightest = ops.max(pictures, axis=(1, 2, 3), keepdims=True)
    top = white if white and is_all_deep else 255
    pixels = ops.where(brightest > _ROUNDING, pictures / top, pictures)
    if is_all_deep and top != SIXTEEN_BITS:  # Libraries give such pictures as fractions of 16 bits.
        share = top / SIXTEEN_BITS
        pixels = ops.where(brightest > _ROUNDING * min(share, 1), pixels, pictures / share)
    pixels = keras.layers.Identity(name=f"{_WHITE_PREFIX}{white or 0}")(pixels)  # for `white_of`
    # Some releases of Keras default to True here, and pass that on to the network's batch norms.
    resized = keras.layers.Resizing(height, width, antialias=True)(pixels, training=False)
    model = keras.Model(pictures, network(resized), name=network.name + _SUFFIX)
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    # On a GPU, `predict` would otherwise ask for XLA, which has no kernel for this resizing.
    model.compile("sgd", loss, metrics=["accuracy"], jit_compile=False)
    return model


def network_in(model: keras.Model) -> keras.Model | None:
    """Returns the network that `build` wrapped, if `model` came from there."""
    if not model.name.endswith(_SUFFIX):
        return None
    return next((layer for layer in model.layers if layer.name + _SUFFIX == model.name), None)


def white_of(model: keras.Model) -> int | None:
    """Returns what stood for white in deep pictures, or None if training saw no such picture."""
    for layer in model.layers:
        if layer.name.startswith(_WHITE_PREFIX):
            return int(layer.name.removeprefix(_WHITE_PREFIX)) or None
    return SIXTEEN_BITS  # Before format 3 it was always this.
