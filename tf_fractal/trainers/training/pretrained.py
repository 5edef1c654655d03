"""Puts a new last layer on a network that a `.keras` file holds."""

from typing import Any

import keras
import numpy as np
from keras import layers, ops
from numpy.typing import NDArray

from tf_fractal.trainers import UsageError
from tf_fractal.trainers.data.splits import Split
from tf_fractal.trainers.training import models
from tf_fractal.trainers.training.model_file import PIXEL_FORMS, ModelFile, leaves

_TRIED_PICTURES, _TRIED_AT_ONCE = 256, 32
_CLEAR_GAIN = 0.97  # A later form must beat an earlier one's error by this factor.


class Pretrained(ModelFile):
    """A network whose last layer is replaced by one for the new classes."""

    def __init__(self, path: str) -> None:
        super().__init__(path)
        if self._shape[2:] not in ((1,), (3,), (None,)):
            raise UsageError(
                f"To be fine-tuned, {self._flag} must take inputs of shape "
                f"(height, width, 1 or 3). It has inputs of {[self._shape]}."
            )
        self._height, self._width, self._channels = self._shape
        self._body = _without_head(self._network)

    def network(self, shape: tuple[int, ...], classes: int, pixels: str) -> keras.Model:
        """Returns a new copy, which takes pixels in 0–1. Its last layer starts from zero."""
        body = _without_head(self._load()[0])
        for layer in leaves(body):
            # At MobileNet's 0.999, the statistics would still be those of the old pictures.
            if isinstance(layer, layers.BatchNormalization):
                layer.momentum = min(layer.momentum, models.BATCH_MOMENTUM)
        features = self._features(body, shape, pixels)
        head = layers.Dense(classes, kernel_initializer="zeros", dtype="float32")
        return keras.Model(features.inputs[0], head(features.outputs[0]), name="fine_tuned")

    def likeliest_pixels(self, train: Split) -> str:
        """A file does not say what pixels it takes, so find those that tell the classes apart."""
        if self._is_ours:
            return "0-1"
        print("Trying which pixel values the model takes. --pixels skips this.", flush=True)
        rows = np.random.default_rng(0).permutation(len(train.labels))[:_TRIED_PICTURES]
        scale = 255 if train.images.dtype == np.uint8 else 1
        pieces = np.split(rows, range(_TRIED_AT_ONCE, len(rows), _TRIED_AT_ONCE))
        best, least = "0-1", np.inf
        for form in list(PIXEL_FORMS)[: 3 if self._channels == 1 else None]:
            model = self._features(self._body, train.images.shape[1:], form)
            found = [model(train.images[piece] / np.float32(scale)) for piece in pieces]
            error = _linear_error(np.concatenate(found).astype(np.float64), train.labels[rows])
            if error < _CLEAR_GAIN * least:
                best, least = form, error
        return best

    def _features(self, body: keras.Model, shape: tuple[int, ...], pixels: str) -> keras.Model:
        x = inputs = keras.Input(shape)
        size = (self._height or shape[0], self._width or shape[1])
        if size != shape[:2]:
            x = layers.Resizing(*size)(x)
        if shape[2] != (self._channels or shape[2]):
            x = ops.repeat(ops.mean(x, axis=3, keepdims=True), self._channels, axis=3)
        x = self._in_form(x, pixels)
        try:
            x = keras.tree.flatten(body(x))[0]
        except ValueError as error:
            raise UsageError(f"{self._flag} cannot take {size} pixels: {error!s:.300}") from None
        pools = {3: layers.GlobalAveragePooling1D, 4: layers.GlobalAveragePooling2D}
        return keras.Model(inputs, pools.get(len(x.shape), layers.Flatten)()(x))


def _without_head(network: keras.Model) -> keras.Model:
    """Leaves out the layer that gives the old classes' scores, if there is one, and the softmax."""
    every = list(leaves(network))
    last = max((index for index, layer in enumerate(every) if layer.weights), default=0)
    head, shape = every[last], network.outputs[0].shape
    is_dense = isinstance(head, layers.Dense) or getattr(head, "kernel_size", None) == (1, 1)
    if not is_dense or len(shape) != 2:
        return network
    activations = (layers.Activation, layers.Softmax, layers.Reshape)
    dropped = [head, *(layer for layer in every[last:] if isinstance(layer, activations))]
    return keras.models.clone_model(
        network,
        clone_function=lambda old: layers.Identity(name=old.name) if old in dropped else old,
        recursive=True,
    )


def _linear_error(features: NDArray[np.float64], labels: NDArray[Any]) -> float:
    """Returns the leave-one-out squared error of ridge regression from features to classes."""
    if not np.isfinite(features).all():
        return np.inf
    centred = features - features.mean(0)
    gram = centred @ centred.T
    gram = gram / (gram.diagonal().mean() or 1) + 1  # The constant stands for a bias.
    inverse = np.linalg.inv(gram + np.eye(len(gram)))
    targets = labels[:, None] == np.unique(labels)
    return float(np.mean((inverse @ targets / inverse.diagonal()[:, None]) ** 2))
