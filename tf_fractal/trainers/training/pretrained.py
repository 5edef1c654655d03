"""Prepares the network in a `.keras` file for fine-tuning, under a new last layer."""

from typing import Any

import keras
import numpy as np
from keras import layers, ops
from numpy.typing import NDArray

from tf_fractal.trainers import UsageError
from tf_fractal.trainers.data.pixels import EIGHT_BITS
from tf_fractal.trainers.data.splits import Split
from tf_fractal.trainers.training import models
from tf_fractal.trainers.training.model_file import (
    COLOUR_ONLY_FORMS,
    PIXEL_FORMS,
    ModelFile,
    leaf_layers,
    only_output,
)

_PROBE_IMAGES = 256
_PROBE_BATCH_SIZE = 32
_REQUIRED_ERROR_RATIO = 0.97  # A later pixel form wins only if it lowers the error by this factor.


class Pretrained(ModelFile):
    """A network in a `.keras` file, whose last layer is replaced by one for the new classes.

    Args:
        path: The file, as the user gave it in --model.

    Raises:
        UsageError: If `ModelFile` refuses the file, or its network does not take images.
    """

    def __init__(self, path: str) -> None:
        super().__init__(path)
        shape = self._input_shape
        if len(shape) != 3 or shape[2] not in (1, 3, None):
            raise UsageError(
                f"To be fine-tuned, {self._flag} must take inputs of shape "
                f"(height, width, 1 or 3). It has inputs of {[shape]}."
            )
        self._height, self._width, self._channels = shape
        self._backbone = _without_head(self._network)

    def network(self, shape: tuple[int, ...], classes: int, pixels: str) -> keras.Model:
        """Returns a new copy, as `ModelFile.network` does, with a last layer that starts at 0."""
        loaded, _ = self._load()
        backbone = _without_head(loaded)
        for layer in leaf_layers(backbone):
            if isinstance(layer, layers.BatchNormalization):
                # At MobileNet's 0.999, the statistics would still be those of the old images.
                layer.momentum = min(layer.momentum, models.BATCH_NORM_MOMENTUM)
        extractor = self._feature_extractor(backbone, shape, pixels)
        head = layers.Dense(classes, kernel_initializer="zeros", dtype="float32")
        logits = head(extractor.outputs[0])
        return keras.Model(extractor.inputs[0], logits, name="fine_tuned")

    def likeliest_pixels(self, train: Split) -> str:
        """Returns the key of `PIXEL_FORMS` that the network seems to take.

        A file does not say what pixels it takes. So each form is tried on a sample of `train`,
        and the one whose features best predict the classes is chosen.
        """
        if self._is_from_a_trainer:
            return "0-1"
        print("Trying which pixel values the model takes. --pixels skips this.", flush=True)
        indices = np.random.default_rng(0).permutation(len(train.labels))[:_PROBE_IMAGES]
        best_form = "0-1"
        best_error = np.inf
        for form in PIXEL_FORMS:
            if self._channels == 1 and form in COLOUR_ONLY_FORMS:
                continue
            features = self._features(train, indices, form)
            error = _linear_probe_error(features, train.labels[indices])
            if error < _REQUIRED_ERROR_RATIO * best_error:
                best_form = form
                best_error = error
        return best_form

    def _features(self, split: Split, indices: NDArray[np.int64], form: str) -> NDArray[np.float64]:
        """Returns the backbone's features of some images, which it is given in that pixel form."""
        extractor = self._feature_extractor(self._backbone, split.images.shape[1:], form)
        white = np.float32(EIGHT_BITS if split.images.dtype == np.uint8 else 1)
        features = []
        for start in range(0, len(indices), _PROBE_BATCH_SIZE):
            images = split.images[indices[start : start + _PROBE_BATCH_SIZE]]
            features.append(extractor(images / white))
        return np.concatenate(features).astype(np.float64)

    def _feature_extractor(
        self, backbone: keras.Model, shape: tuple[int, ...], form: str
    ) -> keras.Model:
        """Returns a model from images of that `shape`, in 0–1, to a vector of features for each."""
        height, width, channels = shape
        images = keras.Input(shape)
        x = images
        size = (self._height or height, self._width or width)
        if size != (height, width):
            x = layers.Resizing(*size)(x)
        if self._channels not in (None, channels):
            grey = ops.mean(x, axis=3, keepdims=True)
            x = ops.repeat(grey, self._channels, axis=3)
        x = self._to_pixel_form(x, form)
        try:
            x = only_output(backbone, x)
        except ValueError as error:
            raise UsageError(f"{self._flag} cannot take {size} pixels: {error!s:.300}") from None

        if len(x.shape) == 4:
            features = layers.GlobalAveragePooling2D()(x)
        elif len(x.shape) == 3:
            features = layers.GlobalAveragePooling1D()(x)
        else:
            features = layers.Flatten()(x)
        return keras.Model(images, features)


def _without_head(network: keras.Model) -> keras.Model:
    """Returns the network without the layer that scores its old classes, and without the softmax.

    The result shares the remaining layers with `network`. One that has no such head is returned
    as it is.
    """
    all_layers = list(leaf_layers(network))
    weighted = [index for index, layer in enumerate(all_layers) if layer.weights]
    head_index = max(weighted, default=0)
    head = all_layers[head_index]
    is_dense = isinstance(head, layers.Dense) or getattr(head, "kernel_size", None) == (1, 1)
    returns_vectors = len(network.outputs[0].shape) == 2
    if not (is_dense and returns_vectors):
        return network

    dropped = [head]
    for layer in all_layers[head_index + 1 :]:
        if isinstance(layer, layers.Activation | layers.Softmax | layers.Reshape):
            dropped.append(layer)

    def keep_or_drop(layer: keras.Layer) -> keras.Layer:
        if layer in dropped:
            return layers.Identity(name=layer.name)
        return layer

    return keras.models.clone_model(network, clone_function=keep_or_drop, recursive=True)


def _linear_probe_error(features: NDArray[np.float64], labels: NDArray[Any]) -> float:
    """Returns the leave-one-out squared error of ridge regression from features to classes.

    With the Gram matrix K and G = (K + I)⁻¹, leaving example i out gives it the residual
    (G y)ᵢ / Gᵢᵢ, so one inverse serves all the examples.
    """
    if not np.isfinite(features).all():
        return np.inf
    centred = features - features.mean(axis=0)
    gram = centred @ centred.T
    mean_square = gram.diagonal().mean()
    if mean_square > 0:
        gram = gram / mean_square
    gram = gram + 1  # A constant feature stands for the bias.
    inverse = np.linalg.inv(gram + np.eye(len(gram)))
    one_hot = labels[:, None] == np.unique(labels)
    residuals = inverse @ one_hot / inverse.diagonal()[:, None]
    return float(np.mean(residuals**2))
