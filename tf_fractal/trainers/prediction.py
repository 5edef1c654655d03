"""Classifies image files with the model of a work directory, for `tf-fractal predict`."""

import itertools
import json
import math
import os
import pathlib
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from numpy.typing import NDArray

from tf_fractal.trainers import UsageError, text
from tf_fractal.trainers.data import classes, decoding, files, image_files
from tf_fractal.trainers.training import classifier, cli
from tf_fractal.trainers.training.step import as_float

_MAX_BATCH_SIZE = 64
_MAX_VALUES_PER_BATCH = 2**21  # Large images go in smaller batches.
_SORTED_AT_ONCE = 20_000  # The most file names of one folder that are held in memory.


class _Predictor:
    """The model of a finished run, with what it takes to feed it and to name its outputs.

    Attributes:
        batch_size: How many images to classify at once.
    """

    def __init__(self, workdir: pathlib.Path) -> None:
        model = _load_model(workdir)
        network = classifier.network_in(model)
        self._class_names = _load_class_names(workdir, model, is_wrapped=network is not None)
        if network is None:  # Format 1 saved the bare network.
            network = model
        self._scale = classifier.scale_of(model)
        self._shape = network.input_shape[1:]
        images_that_fit = math.ceil(_MAX_VALUES_PER_BATCH / math.prod(self._shape))
        self.batch_size = min(_MAX_BATCH_SIZE, images_that_fit)

        signature = [tf.TensorSpec((None, *self._shape), self._scale.dtype)]

        @tf.function(input_signature=signature, autograph=False)
        def probabilities(images: tf.Tensor) -> tf.Tensor:
            return tf.nn.softmax(network(as_float(images), training=False))

        self._probabilities = probabilities

    def read(self, path: pathlib.Path) -> NDArray[Any]:
        """Returns an image file's pixels, read as the training images were."""
        height, width, channels = self._shape
        return image_files.read(path, channels, (height, width), self._scale)

    def classify(self, images: Sequence[NDArray[Any]]) -> list[tuple[str, float]]:
        """Returns the likeliest class of each image, with its probability."""
        probabilities = self._probabilities(np.stack(images)).numpy()
        return [(self._class_names[row.argmax()], row.max()) for row in probabilities]


def print_classes(workdir: str, paths: Sequence[str]) -> bool:
    """Prints each image's path, class and probability, one batch at a time.

    A file that cannot be read is named on standard error, and the rest are still classified.

    Args:
        workdir: The work directory of a finished run.
        paths: Image files, and folders to search for them.

    Returns:
        Whether every file and folder could be read.

    Raises:
        UsageError: If `workdir` holds no usable model.
    """
    predictor = _Predictor(pathlib.Path(workdir).expanduser())
    all_readable = True

    def report(error: UsageError) -> None:
        nonlocal all_readable
        all_readable = False
        cli.print_error(error)

    image_paths = _image_paths(paths, on_error=report)
    decoded = image_files.read_all(predictor.read, image_paths, lambda _, error: report(error))
    page_note = None
    while True:
        batch = list(itertools.islice(decoded, predictor.batch_size))
        if not batch:
            return all_readable
        batch_paths, images = zip(*batch, strict=True)
        if page_note is None:  # It is printed only once.
            page_note = decoding.multi_page_note(batch_paths)
            if page_note is not None:
                print(page_note, file=sys.stderr)
        for path, (name, probability) in zip(batch_paths, predictor.classify(images), strict=True):
            print(text.row(path, name, f"{probability:.4f}"))
        sys.stdout.flush()


def _image_paths(
    names: Sequence[str], on_error: Callable[[UsageError], None]
) -> Iterator[pathlib.Path]:
    """Yields each file that is named, and the images in each folder that is named."""
    for name in names:
        path = pathlib.Path(os.path.expanduser(name))
        if os.path.isdir(path):
            yield from _images_in(path, on_error)
        else:
            yield path


def _images_in(
    folder: pathlib.Path, on_error: Callable[[UsageError], None]
) -> Iterator[pathlib.Path]:
    has_images = False
    skipped_count = 0
    for path in files.walk(folder, on_error, _SORTED_AT_ONCE):
        if files.is_image(path):
            has_images = True
            yield path
        else:
            skipped_count += 1
    if not has_images:
        on_error(UsageError(f"{str(folder)!r} holds no images."))
    elif skipped_count:
        note = f"Skipped {skipped_count:,} file(s) in {str(folder)!r} that are not images."
        print(note, file=sys.stderr)


def _load_model(workdir: pathlib.Path) -> keras.Model:
    path = workdir / "model.keras"
    if not os.path.isfile(path):
        if os.path.exists(workdir / "run.json"):
            raise UsageError(
                f"The run in {str(workdir)!r} has not finished. Run its command again to resume."
            )
        raise UsageError(
            f"The first argument must be the --workdir of a run. {str(path)!r} does not exist."
        )
    try:
        return keras.saving.load_model(path, compile=False, safe_mode=True)
    except Exception as error:  # Keras has no common base for these.
        raise UsageError(f"The model in {str(workdir)!r} cannot be read: {error!s:.300}") from None


def _load_class_names(workdir: pathlib.Path, model: keras.Model, is_wrapped: bool) -> Sequence[str]:
    """Returns the name of each output, from a file that the user may have edited."""
    path = workdir / "class_names.json"
    count = model.output_shape[-1]
    try:
        if is_wrapped or path.exists():
            names = json.loads(path.read_bytes())
        else:  # Format 1 wrote no names, since its classes were always the ten digits.
            names = list(classes.DIGITS)
        if not isinstance(names, list) or len(names) != count:
            raise ValueError(f"Received: {names}")
    except (OSError, ValueError) as error:
        raise UsageError(
            f"{str(path)!r} must be a JSON list of {count} names, in UTF-8. {error!s:.300}"
        ) from None
    return names
