"""Loads a trainer's data from a folder, a `.npz` file or tensorflow-datasets."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from tf_fractal.trainers import UsageError
from tf_fractal.trainers.data import arrays, classes, folder, npz, old_scales, tfds_source
from tf_fractal.trainers.data.folder import ReadOptions
from tf_fractal.trainers.data.pixels import RGBA, PixelScale
from tf_fractal.trainers.data.splits import Split, Splits

# With more distinct labels than this, numbers that seldom repeat are taken for measurements.
_MAX_RARE_CLASSES = 20


class DataSettings(Protocol):
    """The trainer's flags that say which data to load."""

    @property
    def image_dir(self) -> str | None:
        """A folder of images. If it is given, it is the source."""

    @property
    def data_file(self) -> str | None:
        """A `.npz` file, which is the source if there is no folder."""

    @property
    def dataset(self) -> str:
        """The name in tensorflow-datasets, which is the source if there is no other."""

    @property
    def data_dir(self) -> str | None:
        """The directory in which tensorflow-datasets keeps its data."""

    @property
    def image_size(self) -> int | None:
        """The longer side to which a folder's images are scaled."""

    @property
    def seed(self) -> int:
        """The seed that chooses a folder's held-out images."""


def load(settings: DataSettings, options: ReadOptions | None = None) -> Splits:
    """Returns the data that `settings` name, with every split on the training images' scale.

    Args:
        settings: The flags that name the data.
        options: What the model or an earlier run requires of the images. By default, nothing.

    Raises:
        UsageError: If the data cannot be used. The message begins with its source.
    """
    if options is None:
        options = ReadOptions()
    if settings.image_dir is not None:
        with _errors_prefixed(f"--image_dir={settings.image_dir!r}"):
            return folder.read(settings.image_dir, settings.image_size, settings.seed, options)
    if settings.data_file is not None:
        with _errors_prefixed(f"--data_file={settings.data_file!r}"):
            return _from_arrays(npz.read(settings.data_file), options)
    with _errors_prefixed(f"tensorflow-datasets' {settings.dataset}"):
        return _from_tfds(settings, options)


@contextlib.contextmanager
def _errors_prefixed(source: str) -> Iterator[None]:
    try:
        yield
    except UsageError as error:
        raise UsageError(f"{source}: {error}") from None


def _from_tfds(settings: DataSettings, options: ReadOptions) -> Splits:
    data = tfds_source.read(settings.dataset, settings.data_dir)
    splits = _from_arrays(data, options)
    # So far each class is named after its number in the data set.
    names = tuple(str(data["class_names"][int(number)]) for number in splits.class_names)
    return dataclasses.replace(splits, class_names=names)


def _from_arrays(data: dict[str, NDArray[Any]], options: ReadOptions) -> Splits:
    x_train, y_train = _images_and_labels(data, "train")
    x_test, y_test = _images_and_labels(data, "test")
    if x_train.shape[1:] != x_test.shape[1:]:
        raise UsageError(
            "x_train and x_test must have images of one shape. "
            f"They have {x_train.shape[1:]} and {x_test.shape[1:]}."
        )
    class_names, train_labels, test_labels = classes.encode(y_train, y_test)
    if x_train.shape[3] == RGBA:
        print("Reading the fourth channel as opacity.")
    train_scale, test_scale = _choose_scales(x_train, x_test, options)
    if not options.is_before_format_4:  # A run that began on such labels must still resume.
        _refuse_measurements(y_train)
    train = Split(arrays.apply_scale(x_train, train_scale, x_train), train_labels)
    test = Split(arrays.apply_scale(x_test, test_scale, x_train), test_labels)
    return Splits(train, test, class_names, scale=train_scale)


def _images_and_labels(
    data: dict[str, NDArray[Any]], split: str
) -> tuple[NDArray[Any], NDArray[Any]]:
    images = arrays.as_images(f"x_{split}", data[f"x_{split}"])
    labels = arrays.as_labels(f"y_{split}", data[f"y_{split}"])
    if len(images) != len(labels):
        raise UsageError(
            f"x_{split} and y_{split} must have one length. "
            f"They have {len(images)} images and {len(labels)} labels."
        )
    return images, labels


def _choose_scales(
    x_train: NDArray[Any], x_test: NDArray[Any], options: ReadOptions
) -> tuple[PixelScale, PixelScale]:
    """Returns the scales of the training and test images.

    They are the same, except in a run from before format 4, which allowed one split in 0–1
    beside another in 0–255.
    """
    train_scale = arrays.measure_scale(x_train)
    test_scale = arrays.measure_scale(x_test)
    are_standard = train_scale.is_standard and test_scale.is_standard
    units_differ = are_standard and train_scale.white != test_scale.white
    if options.is_before_format_4:
        train_scale = old_scales.for_array(x_train)
    elif units_differ:
        raise UsageError(
            "x_train and x_test must have pixels on one scale. "
            f"They have 0–{train_scale.white:,} and 0–{test_scale.white:,}."
        )
    if units_differ:
        return train_scale, test_scale
    return train_scale, train_scale


def _refuse_measurements(labels: NDArray[Any]) -> None:
    """Refuses numeric labels that look like the targets of a regression."""
    if labels.dtype.kind == "U":
        return
    class_count = len(np.unique(labels))
    if class_count > max(_MAX_RARE_CLASSES, len(labels) / 2):
        raise UsageError(
            f"y_train must hold classes, not measurements. It has {class_count:,} different "
            f"numbers for {len(labels):,} images. If they are classes, save them with .astype(str)."
        )
