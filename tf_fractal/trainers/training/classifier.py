"""Builds the saved `model.keras` around a trained network, and takes such a model apart again.

The saved model scales and resizes raw images before the network sees them. It uses only Keras's
own layers, so that it loads without this package. Those layers also record the run's pixel scale
for `predict`: its numbers in their arguments, and the rest in their names.
"""

import keras
from keras import KerasTensor, layers, ops

from tf_fractal.trainers.data import pixels
from tf_fractal.trainers.data.pixels import PixelScale
from tf_fractal.trainers.training.loss import compiled_loss

# Users' model files hold these names, so they must not change.
_INPUT_NAME = "pictures"
_MODEL_SUFFIX = "_classifier"
_OFFSET_NAME = "pixel_offset"
_SCALE_PREFIX = "pixel_scale_"
_DEEP_WHITE_PREFIX = "deep_white_"


def build(network: keras.Model, scale: PixelScale) -> keras.Model:
    """Returns a compiled model from images of any size, with the training files' values, to logits.

    Args:
        network: The trained network, which takes images of one size with pixels in 0–1.
        scale: The pixel scale on which it was trained.
    """
    height, width, channels = network.input_shape[1:]
    images = keras.Input((None, None, channels), name=_INPUT_NAME)
    x = layers.Rescaling(1.0, -scale.black, name=_OFFSET_NAME)(images)
    scale_name = f"{_SCALE_PREFIX}{scale.depth}_on_{scale.background}"
    x = layers.Rescaling(1 / (scale.white - scale.black), name=scale_name)(x)
    x = _compress_outliers(x)
    if scale.deep_white is not None:
        x = layers.Identity(name=f"{_DEEP_WHITE_PREFIX}{scale.deep_white}")(x)
    # Some releases of Keras default to training=True here, and pass that on to the batch norms.
    x = layers.Resizing(height, width, antialias=True)(x, training=False)
    model = keras.Model(images, network(x), name=network.name + _MODEL_SUFFIX)
    # On a GPU, `predict` would otherwise ask for XLA, which has no kernel for this resizing.
    model.compile("sgd", compiled_loss(), metrics=["accuracy"], jit_compile=False)
    return model


def network_in(model: keras.Model) -> keras.Model | None:
    """Returns the network that `build` wrapped, or None if `model` did not come from `build`."""
    for layer in model.layers:
        if layer.name + _MODEL_SUFFIX == model.name:
            return layer
    return None


def scale_of(model: keras.Model) -> PixelScale:
    """Returns the scale on which to read image files, for a saved model of any format."""
    for layer in reversed(model.layers):
        if layer.name.startswith(_DEEP_WHITE_PREFIX):  # Its run began before format 4.
            deep_white = int(layer.name.removeprefix(_DEEP_WHITE_PREFIX))
            return PixelScale(deep_white=deep_white or None)
        if layer.name.startswith(_SCALE_PREFIX):
            depth, background = layer.name.removeprefix(_SCALE_PREFIX).split("_on_")
            black = -model.get_layer(_OFFSET_NAME).offset
            white = black + 1 / layer.scale
            return PixelScale(black, white, depth, background)
    return PixelScale(deep_white=pixels.SIXTEEN_BITS)  # Formats 1 and 2 recorded no scale.


def _compress_outliers(x: KerasTensor) -> KerasTensor:
    """Does in Keras's operations what `PixelScale.levels` does to values far out of range."""
    x = ops.clip(x, -pixels.MAX_MAGNITUDE, pixels.MAX_MAGNITUDE)
    edge = ops.clip(x, *pixels.LINEAR_RANGE)
    excess = x - edge
    return edge + ops.sign(excess) * ops.log1p(ops.abs(excess))
