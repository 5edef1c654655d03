"""Classifies picture files with the model of a work directory."""

import functools
import itertools
import json
import math
import os
import pathlib
import sys
from collections.abc import Callable, Iterator, Sequence

import keras
import numpy as np
import tensorflow as tf

from tf_fractal.trainers import UsageError, text
from tf_fractal.trainers.data import classes, files, folder, image_files
from tf_fractal.trainers.data.pixels import PixelScale
from tf_fractal.trainers.training import classifier, cli
from tf_fractal.trainers.training.step import as_float

_LARGEST_BATCH, _VALUES_IN_A_BATCH = 64, 2**21
_SORTED_AT_ONCE = 20_000


def print_classes(workdir: str, paths: Sequence[str]) -> bool:
    """Prints a line for each picture as it goes. Returns whether all could be read."""
    network, names, scale = _load(pathlib.Path(workdir).expanduser())
    height, width, channels = shape = network.input_shape[1:]
    is_clean = True

    def complain(error: UsageError) -> None:
        nonlocal is_clean
        is_clean = False
        cli.print_error(error)

    @tf.function(input_signature=[tf.TensorSpec((None, *shape), scale.dtype)], autograph=False)
    def probabilities(images: tf.Tensor) -> tf.Tensor:
        return tf.nn.softmax(network(as_float(images), training=False))

    read = functools.partial(image_files.read, channels=channels, size=(height, width), scale=scale)
    pictures = folder.each(read, _pictures(paths, complain), lambda _, error: complain(error))
    size = min(_LARGEST_BATCH, math.ceil(_VALUES_IN_A_BATCH / math.prod(shape)))
    pages = None
    while batch := list(itertools.islice(pictures, size)):
        if pages is None and (pages := image_files.note_on_pages(path for path, _ in batch)):
            print(pages, file=sys.stderr)
        found = probabilities(np.stack([pixels for _, pixels in batch])).numpy()
        for (path, _), row in zip(batch, found, strict=True):
            print(text.row(path, names[row.argmax()], f"{row.max():.4f}"))
        sys.stdout.flush()
    return is_clean


def _pictures(
    paths: Sequence[str], complain: Callable[[UsageError], None]
) -> Iterator[pathlib.Path]:
    for path in (pathlib.Path(os.path.expanduser(name)) for name in paths):
        if not os.path.isdir(path):
            yield path
            continue
        counts = {True: 0, False: 0}
        for file in files.walk(path, complain, _SORTED_AT_ONCE):
            counts[files.is_picture(file)] += 1
            if files.is_picture(file):
                yield file
        if not counts[True]:
            complain(UsageError(f"{str(path)!r} holds no pictures."))
        elif counts[False]:
            note = f"Passed over {counts[False]:,} file(s) in {str(path)!r} that are not pictures."
            print(note, file=sys.stderr)


def _load(workdir: pathlib.Path) -> tuple[keras.Model, Sequence[str], PixelScale]:
    """Returns the network that takes pixels in 0–1, its classes, and its pixel scale."""
    if not os.path.isfile(saved := workdir / "model.keras"):
        if os.path.exists(workdir / "run.json"):
            raise UsageError(
                f"The run in {str(workdir)!r} has not finished. Run its command again to resume."
            )
        raise UsageError(
            f"The first argument must be the --workdir of a run. {str(saved)!r} does not exist."
        )
    try:
        model = keras.saving.load_model(saved, compile=False, safe_mode=True)
    except Exception as error:  # Keras has no common base for these.
        raise UsageError(f"The model in {str(workdir)!r} cannot be read: {error!s:.300}") from None
    network, listed = classifier.network_in(model), workdir / "class_names.json"
    # Format 1 saved the bare network, whose classes were the ten digits.
    is_bare, count = network is None and not listed.exists(), model.output_shape[-1]
    try:
        names = classes.DIGITS if is_bare else json.loads(listed.read_bytes())
        if not isinstance(names, list | tuple) or len(names) != count:
            raise ValueError(f"Received: {names}")
    except (OSError, ValueError) as error:
        raise UsageError(
            f"{str(listed)!r} must be a JSON list of {count} names, in UTF-8. {error!s:.300}"
        ) from None
    return model if network is None else network, names, classifier.scale_of(model)
