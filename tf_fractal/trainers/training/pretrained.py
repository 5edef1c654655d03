"""Puts a new last layer on a network that a `.keras` file holds."""

import hashlib
import os
import zipfile
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np
from keras import layers, ops
from numpy.typing import NDArray

from tf_fractal.trainers import UsageError
from tf_fractal.trainers.data.folder import Reading
from tf_fractal.trainers.data.splits import Split
from tf_fractal.trainers.training import classifier, models

_IMAGENET_MEAN, _IMAGENET_DEVIATION = [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]
# The scale and offset that turn pixels in 0–1 into each form. The last two are for colour.
_FORMS: dict[str, tuple[Any, Any]] = {
    "0-1": (1.0, 0.0),
    "0-255": (255.0, 0.0),
    "signed": (2.0, -1.0),
    "torch": (
        [1 / deviation for deviation in _IMAGENET_DEVIATION],
        [-mean / each for mean, each in zip(_IMAGENET_MEAN, _IMAGENET_DEVIATION, strict=True)],
    ),
    "caffe": (255.0, [-103.939, -116.779, -123.68]),  # on blue, green, red
}
_LONGEST_DEFAULT_SIDE = 128
_TRIED_PICTURES, _TRIED_AT_ONCE = 256, 32
_CLEAR_GAIN = 0.97  # A later form must beat an earlier one's error by this factor.


class Pretrained:
    def __init__(self, path: str) -> None:
        self._path, self._flag = os.path.expanduser(path), f"--model={path!r}"
        self._body, self._is_ours = self._load_body()
        _, self._height, self._width, self._channels = self._body.inputs[0].shape
        with open(self._path, "rb") as file:
            digest = hashlib.sha256()
            while block := file.read(2**20):
                digest.update(block)
        self.fingerprint = f"a file with hash {digest.hexdigest()[:16]}"

    def reading(self, image_size: int | None) -> Reading:
        size = (self._height, self._width) if self._height and self._width else None
        if size and image_size not in (None, max(size)):
            raise UsageError(
                f"{self._flag} takes {size[0]} × {size[1]} pixels, so leave --image_size out. "
                f"Received: {image_size}"
            )
        return Reading(size, self._channels, longest_default_side=_LONGEST_DEFAULT_SIDE)

    def network(self, shape: tuple[int, ...], classes: int, pixels: str) -> keras.Model:
        """Returns a new copy, which takes pixels in 0–1. Its last layer starts from zero."""
        body = self._load_body()[0]
        for layer in _leaves(body):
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
        for form in list(_FORMS)[: 3 if self._channels == 1 else None]:
            model = self._features(self._body, train.images.shape[1:], form)
            found = [model(train.images[piece] / np.float32(scale)) for piece in pieces]
            error = _linear_error(np.concatenate(found).astype(np.float64), train.labels[rows])
            if error < _CLEAR_GAIN * least:
                best, least = form, error
        return best

    def _features(self, body: keras.Model, shape: tuple[int, ...], pixels: str) -> keras.Model:
        if self._channels == 1 and pixels in ("torch", "caffe"):
            raise UsageError(f"--pixels={pixels} is for colour, and {self._flag} takes grey.")
        x = inputs = keras.Input(shape)
        size = (self._height or shape[0], self._width or shape[1])
        if size != shape[:2]:
            x = layers.Resizing(*size)(x)
        if shape[2] != (self._channels or shape[2]):
            x = ops.repeat(ops.mean(x, axis=3, keepdims=True), self._channels, axis=3)
        x = layers.Rescaling(*_FORMS[pixels])(ops.flip(x, axis=3) if pixels == "caffe" else x)
        try:
            x = keras.tree.flatten(body(x))[0]
        except ValueError as error:
            raise UsageError(f"{self._flag} cannot take {size} pixels: {error!s:.300}") from None
        pools = {3: layers.GlobalAveragePooling1D, 4: layers.GlobalAveragePooling2D}
        return keras.Model(inputs, pools.get(len(x.shape), layers.Flatten)()(x))

    def _load_body(self) -> tuple[keras.Model, bool]:
        if not zipfile.is_zipfile(self._path):
            cause = "is not a .keras archive" if os.path.exists(self._path) else "does not exist"
            raise UsageError(f"{self._flag} {cause}.")
        try:
            model = keras.saving.load_model(self._path, compile=False, safe_mode=True)
        except Exception as error:  # Keras has no common base for these.
            raise UsageError(
                f"{self._flag} must hold only Keras's own layers, and no Lambda. "
                f"It cannot be loaded: {error!s:.300}"
            ) from None
        inner = classifier.network_in(model)
        network = model if inner is None else inner
        inputs, outputs = (getattr(network, name, None) or [] for name in ("inputs", "outputs"))
        shapes = [tuple(tensor.shape) for tensor in inputs]
        if len(inputs) != 1 or len(outputs) != 1 or shapes[0][3:] not in ((1,), (3,), (None,)):
            raise UsageError(
                f"{self._flag} must be a Sequential or functional model with one output, and one "
                "input of shape (height, width, 1 or 3). "
                f"It has {len(outputs)} output(s), and inputs of {[s[1:] for s in shapes]}."
            )
        return _without_head(network), inner is not None


def _without_head(network: keras.Model) -> keras.Model:
    """Leaves out the layer that gives the old classes' scores, if there is one, and the softmax."""
    every = list(_leaves(network))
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


def _leaves(model: keras.Model) -> Iterator[keras.Layer]:
    for layer in model.layers:
        yield from _leaves(layer) if isinstance(layer, keras.Model) else [layer]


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
