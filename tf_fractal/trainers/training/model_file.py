"""A network in a user's `.keras` file: loading it, and giving it the pixels that it takes."""

import hashlib
import os
import zipfile
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np
from keras import layers, ops

from tf_fractal.trainers import UsageError
from tf_fractal.trainers.data.folder import Reading
from tf_fractal.trainers.data.splits import Split
from tf_fractal.trainers.training import classifier

_IMAGENET_MEAN = [0.485, 0.456, 0.406]
_IMAGENET_DEVIATION = [0.229, 0.224, 0.225]
# The scale and offset that turn pixels in 0–1 into each form. The last two are for colour.
PIXEL_FORMS: dict[str, tuple[Any, Any]] = {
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
_LEAST_PROBABILITY = 1e-30  # Its reciprocal, in the gradient, must fit float32.


class ModelFile:
    """A network that is trained as it is: with all its layers, and from its own weights."""

    def __init__(self, path: str) -> None:
        self._path = os.path.expanduser(path)
        self._flag = f"--model={path!r}"
        self._network, self._is_ours = self._load()
        self._shape = tuple(self._network.inputs[0].shape[1:])
        with open(self._path, "rb") as file:
            digest = hashlib.sha256()
            while block := file.read(2**20):
                digest.update(block)
        self.fingerprint = f"a file with hash {digest.hexdigest()[:16]}"

    def reading(self, image_size: int | None) -> Reading:
        """Returns how to read a folder's images for this network."""
        if len(self._shape) not in (2, 3):
            return Reading()
        height, width, channels = (*self._shape, 1)[:3]
        size = (height, width) if height and width else None
        if size and image_size not in (None, max(size)):
            raise UsageError(
                f"{self._flag} takes {size[0]} × {size[1]} pixels, so leave --image_size out. "
                f"Received: {image_size}"
            )
        return Reading(size, channels, longest_default_side=_LONGEST_DEFAULT_SIDE)

    def likeliest_pixels(self, train: Split) -> str:
        """A network that begins by dividing its inputs by a hundred or more expects 0–255."""
        for layer in leaves(self._network):
            if isinstance(layer, layers.Rescaling):
                return "0-255" if max(keras.tree.flatten(layer.scale)) <= 0.01 else "0-1"
            if layer.weights:
                break
        return "0-1"

    def network(self, shape: tuple[int, ...], classes: int, pixels: str) -> keras.Model:
        """Returns a new copy, which takes images in 0–1 and returns logits."""
        network = self._load()[0]
        inputs = keras.Input(shape)
        x = self._in_form(inputs, pixels)
        if len(self._shape) == 1:
            x = layers.Flatten()(x)
        elif len(self._shape) == 2 and shape[2] == 1:
            x = layers.Reshape(shape[:2])(x)
        try:
            outputs = ops.cast(keras.tree.flatten(network(x))[0], "float32")
        except ValueError:
            raise UsageError(
                f"{self._flag} takes inputs of shape {self._shape}, and the images have {shape}."
            ) from None
        if outputs.shape[1:] != (classes,):
            raise UsageError(
                f"{self._flag} must have one output for each of the {classes} classes. It has "
                f"{outputs.shape[1:]}. To give it a new last layer, add --fine_tune."
            )
        if getattr(list(leaves(network))[-1], "activation", None) is keras.activations.sigmoid:
            raise UsageError(f"{self._flag} must end in logits or a softmax. It ends in a sigmoid.")
        if _gives_probabilities(keras.Model(inputs, outputs)):
            outputs = ops.log(ops.maximum(outputs, _LEAST_PROBABILITY))
        return keras.Model(inputs, outputs, name="own")

    def _in_form(self, images: Any, pixels: str) -> Any:
        if images.shape[3] == 1 and pixels in ("torch", "caffe"):
            raise UsageError(f"--pixels={pixels} is for colour, and {self._flag} takes grey.")
        if pixels == "caffe":
            images = ops.flip(images, axis=3)
        return layers.Rescaling(*PIXEL_FORMS[pixels])(images)

    def _load(self) -> tuple[keras.Model, bool]:
        """Returns the network, and whether a trainer saved it."""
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
        inputs = getattr(network, "inputs", None) or []
        outputs = getattr(network, "outputs", None) or []
        if len(inputs) != 1 or len(outputs) != 1:
            raise UsageError(
                f"{self._flag} must be a built Sequential or functional model with one output, and "
                f"one input. It has {len(outputs)} output(s), and {len(inputs)} input(s)."
            )
        return network, inner is not None


def leaves(model: keras.Model) -> Iterator[keras.Layer]:
    """Yields the layers in order, with those of a nested model in its place."""
    for layer in model.layers:
        if isinstance(layer, keras.Model):
            yield from leaves(layer)
        else:
            yield layer


def _gives_probabilities(network: keras.Model) -> bool:
    """A softmax can be written in many ways, so this looks at what comes out."""
    images = np.random.default_rng(0).random((4, *network.input_shape[1:]), np.float32)
    outputs = ops.convert_to_numpy(network(images))
    return bool(outputs.min() >= 0 and np.allclose(outputs.sum(axis=1), 1, atol=0.01))
