"""Wraps a trained network for use on raw pictures, in layers that any Keras can load."""

import keras
from keras import ops

_LARGEST_SCALED_PIXEL = 1.001  # Scaling by a rounded 1/255 can land just above 1.


def build(network: keras.Model) -> keras.Model:
    """Takes pictures of any size, each in 0–255 or in 0–1, and returns logits."""
    height, width, channels = network.input_shape[1:]
    pictures = keras.Input((None, None, channels), name="pictures")
    is_raw = ops.max(pictures, axis=(1, 2, 3), keepdims=True) > _LARGEST_SCALED_PIXEL
    pixels = ops.where(is_raw, pictures / 255, pictures)
    resized = keras.layers.Resizing(height, width, antialias=True)(pixels)
    model = keras.Model(pictures, network(resized), name=f"{network.name}_classifier")
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    # On a GPU, `predict` would otherwise ask for XLA, which has no kernel for this resizing.
    model.compile("sgd", loss, metrics=["accuracy"], jit_compile=False)
    return model
