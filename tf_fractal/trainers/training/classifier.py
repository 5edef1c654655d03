"""Wraps a trained network for use on raw images, in layers that any Keras can load."""

from typing import Any

import keras
from keras import layers, ops

from tf_fractal.trainers.data import pixels
from tf_fractal.trainers.data.pixels import PixelScale

_SUFFIX = "_classifier"
# These layers hold the pixel scale: its numbers in their arguments, and the rest in their names.
_OFFSET_NAME = "pixel_offset"
_SCALE_PREFIX = "pixel_scale_"
_DEEP_WHITE_PREFIX = "deep_white_"


def build(network: keras.Model, scale: PixelScale) -> keras.Model:
    """Returns a model from images of any size, with the training files' values, to logits."""
    height, width, channels = network.input_shape[1:]
    images = keras.Input((None, None, channels), name="pictures")
    x = layers.Rescaling(1.0, -scale.black, name=_OFFSET_NAME)(images)
    name = f"{_SCALE_PREFIX}{scale.depth}_on_{scale.background}"
    x = layers.Rescaling(1 / (scale.white - scale.black), name=name)(x)
    x = _compress_outliers(x)
    if scale.deep_white is not None:
        x = layers.Identity(name=f"{_DEEP_WHITE_PREFIX}{scale.deep_white}")(x)
    # Some releases of Keras default to True here, and pass that on to the network's batch norms.
    x = layers.Resizing(height, width, antialias=True)(x, training=False)
    model = keras.Model(images, network(x), name=network.name + _SUFFIX)
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    # On a GPU, `predict` would otherwise ask for XLA, which has no kernel for this resizing.
    model.compile("sgd", loss, metrics=["accuracy"], jit_compile=False)
    return model


def network_in(model: keras.Model) -> keras.Model | None:
    """Returns the network that `build` wrapped, if `model` came from there."""
    if not model.name.endswith(_SUFFIX):
        return None
    return next((layer for layer in model.layers if layer.name + _SUFFIX == model.name), None)


def scale_of(model: keras.Model) -> PixelScale:
    """Returns the scale on which to read image files for a saved model of any format."""
    for layer in reversed(model.layers):
        if layer.name.startswith(_DEEP_WHITE_PREFIX):  # Its run began before format 4.
            return PixelScale(deep_white=int(layer.name.removeprefix(_DEEP_WHITE_PREFIX)) or None)
        if layer.name.startswith(_SCALE_PREFIX):
            depth, background = layer.name.removeprefix(_SCALE_PREFIX).split("_on_")
            black = -model.get_layer(_OFFSET_NAME).offset
            return PixelScale(black, black + 1 / layer.scale, depth, background)
    return PixelScale(deep_white=pixels.SIXTEEN_BITS)  # Formats 1 and 2 recorded none.


def _compress_outliers(x: Any) -> Any:
    """Does in Keras's operations what `PixelScale.levels` does to values far out of range."""
    x = ops.clip(x, -pixels.FARTHEST, pixels.FARTHEST)
    edge = ops.clip(x, *pixels.LINEAR)
    excess = x - edge
    return edge + ops.sign(excess) * ops.log1p(ops.abs(excess))
