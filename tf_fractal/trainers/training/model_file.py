"""Loads a network from a user's `.keras` file, and adapts it to the trainer's images and loss."""

import hashlib
import os
import zipfile
from collections.abc import Iterator

import keras
import numpy as np
from keras import KerasTensor, layers, ops

from tf_fractal.trainers import UsageError
from tf_fractal.trainers.data.folder import ReadOptions
from tf_fractal.trainers.data.splits import Split
from tf_fractal.trainers.training import classifier

_IMAGENET_MEAN = np.array([0.485, 0.456, 0.406])
_IMAGENET_STD = np.array([0.229, 0.224, 0.225])
# For each value of --pixels, the scale and offset that turn pixels in 0–1 into that form.
PIXEL_FORMS: dict[str, tuple[float | list[float], float | list[float]]] = {
    "0-1": (1.0, 0.0),
    "0-255": (255.0, 0.0),
    "signed": (2.0, -1.0),
    "torch": ((1 / _IMAGENET_STD).tolist(), (-_IMAGENET_MEAN / _IMAGENET_STD).tolist()),
    "caffe": (255.0, [-103.939, -116.779, -123.68]),  # In the order blue, green, red.
}
COLOUR_ONLY_FORMS = ("torch", "caffe")

_LONGEST_DEFAULT_SIDE = 128
_MAX_SCALE_FOR_0_255 = 0.01  # A network that first divides by a hundred or more expects 0–255.
_MIN_PROBABILITY = 1e-30  # Its reciprocal, in the gradient, must fit float32.
_HASH_BLOCK_BYTES = 2**20


class ModelFile:
    """A network in a `.keras` file, to be trained as it is: with all its layers and its weights.

    Args:
        path: The file, as the user gave it in --model.

    Attributes:
        fingerprint: Identifies the file's content, so that a run resumes only with the same file.

    Raises:
        UsageError: If the file is missing or unsafe, or its model has several inputs or outputs.
    """

    def __init__(self, path: str) -> None:
        self._path = os.path.expanduser(path)
        self._flag = f"--model={path!r}"
        self._network, self._is_from_a_trainer = self._load()
        self._input_shape = tuple(self._network.inputs[0].shape[1:])
        self.fingerprint = f"a file with hash {_sha256(self._path)[:16]}"

    def read_options(self, image_size: int | None) -> ReadOptions:
        """Returns how to read a folder's images for this network.

        Raises:
            UsageError: If `image_size`, the user's flag, contradicts the network's fixed size.
        """
        if len(self._input_shape) == 3:
            height, width, channels = self._input_shape
        elif len(self._input_shape) == 2:
            height, width = self._input_shape
            channels = 1
        else:
            return ReadOptions()
        if not height or not width:
            return ReadOptions(None, channels, _LONGEST_DEFAULT_SIDE)
        if image_size is not None and image_size != max(height, width):
            raise UsageError(
                f"{self._flag} takes {height} × {width} pixels, so leave --image_size out. "
                f"Received: {image_size}"
            )
        return ReadOptions((height, width), channels, _LONGEST_DEFAULT_SIDE)

    def likeliest_pixels(self, train: Split) -> str:
        """Returns the key of `PIXEL_FORMS` that the network seems to take.

        Args:
            train: The training data, for subclasses. This class looks only at the first layers.
        """
        for layer in leaf_layers(self._network):
            if isinstance(layer, layers.Rescaling):
                largest_scale = max(keras.tree.flatten(layer.scale))
                return "0-255" if largest_scale <= _MAX_SCALE_FOR_0_255 else "0-1"
            if layer.weights:
                break
        return "0-1"

    def network(self, shape: tuple[int, ...], classes: int, pixels: str) -> keras.Model:
        """Returns a new copy of the network, which takes images in 0–1 and returns logits.

        Args:
            shape: The height, width and channels of the images.
            classes: The number of classes.
            pixels: The key of `PIXEL_FORMS` that the file's network takes.

        Raises:
            UsageError: If the network does not suit those images or classes.
        """
        network, _ = self._load()
        images = keras.Input(shape)
        x = self._to_pixel_form(images, pixels)
        if len(self._input_shape) == 1:
            x = layers.Flatten()(x)
        elif len(self._input_shape) == 2 and shape[2] == 1:
            x = layers.Reshape(shape[:2])(x)
        try:
            outputs = ops.cast(only_output(network, x), "float32")
        except ValueError:
            raise UsageError(
                f"{self._flag} takes inputs of shape {self._input_shape}, "
                f"and the images have {shape}."
            ) from None

        if outputs.shape[1:] != (classes,):
            raise UsageError(
                f"{self._flag} must have one output for each of the {classes} classes. It has "
                f"{outputs.shape[1:]}. To give it a new last layer, add --fine_tune."
            )
        *_, last_layer = leaf_layers(network)
        if getattr(last_layer, "activation", None) is keras.activations.sigmoid:
            raise UsageError(f"{self._flag} must end in logits or a softmax. It ends in a sigmoid.")
        if _returns_probabilities(keras.Model(images, outputs)):
            outputs = ops.log(ops.maximum(outputs, _MIN_PROBABILITY))
        return keras.Model(images, outputs, name="own")

    def _to_pixel_form(self, images: KerasTensor, form: str) -> KerasTensor:
        """Returns images in 0–1 converted to one of `PIXEL_FORMS`."""
        if images.shape[3] == 1 and form in COLOUR_ONLY_FORMS:
            raise UsageError(f"--pixels={form} is for colour, and {self._flag} takes grey.")
        if form == "caffe":
            images = ops.flip(images, axis=3)
        scale, offset = PIXEL_FORMS[form]
        return layers.Rescaling(scale, offset)(images)

    def _load(self) -> tuple[keras.Model, bool]:
        """Returns a new copy of the file's network, and whether a trainer saved that file."""
        if not os.path.exists(self._path):
            raise UsageError(f"{self._flag} does not exist.")
        if not zipfile.is_zipfile(self._path):
            raise UsageError(f"{self._flag} is not a .keras archive.")
        try:
            model = keras.saving.load_model(self._path, compile=False, safe_mode=True)
        except Exception as error:  # Keras has no common base for these.
            raise UsageError(
                f"{self._flag} must hold only Keras's own layers, and no Lambda. "
                f"It cannot be loaded: {error!s:.300}"
            ) from None
        wrapped = classifier.network_in(model)
        is_from_a_trainer = wrapped is not None
        network = wrapped if is_from_a_trainer else model
        inputs = getattr(network, "inputs", None) or []
        outputs = getattr(network, "outputs", None) or []
        if len(inputs) != 1 or len(outputs) != 1:
            raise UsageError(
                f"{self._flag} must be a built Sequential or functional model with one output, and "
                f"one input. It has {len(outputs)} output(s), and {len(inputs)} input(s)."
            )
        return network, is_from_a_trainer


def leaf_layers(model: keras.Model) -> Iterator[keras.Layer]:
    """Yields the model's layers in order, with those of a nested model in its place."""
    for layer in model.layers:
        if isinstance(layer, keras.Model):
            yield from leaf_layers(layer)
        else:
            yield layer


def only_output(model: keras.Model, inputs: KerasTensor) -> KerasTensor:
    """Calls a model that has one output, and returns that outside any list or dictionary."""
    return keras.tree.flatten(model(inputs))[0]


def _returns_probabilities(network: keras.Model) -> bool:
    """Returns whether the network ends in a softmax, judged by its outputs on random images.

    A softmax can be written in too many ways to be found among the layers.
    """
    images = np.random.default_rng(0).random((4, *network.input_shape[1:]), np.float32)
    outputs = ops.convert_to_numpy(network(images))
    return bool(outputs.min() >= 0 and np.allclose(outputs.sum(axis=1), 1, atol=0.01))


def _sha256(path: str) -> str:
    digest = hashlib.sha256()
    with open(path, "rb") as file:
        for block in iter(lambda: file.read(_HASH_BLOCK_BYTES), b""):
            digest.update(block)
    return digest.hexdigest()
