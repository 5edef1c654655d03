"""The one data loader of both trainers."""

import dataclasses
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from tf_fractal.trainers import UsageError
from tf_fractal.trainers.data import arrays, classes, folder, npz, tfds_source
from tf_fractal.trainers.data.splits import Split, Splits

# With more classes than this, numbers that seldom repeat are taken for measurements.
_FEW_CLASSES = 20


class Source(Protocol):
    """The settings that say which data to load."""

    @property
    def dataset(self) -> str: ...
    @property
    def data_dir(self) -> str | None: ...
    @property
    def data_file(self) -> str | None: ...
    @property
    def image_dir(self) -> str | None: ...
    @property
    def image_size(self) -> int | None: ...
    @property
    def seed(self) -> int: ...


def load(settings: Source, reading: folder.Reading | None = None) -> Splits:
    """Reads the data that `settings` name, all on the scale of the training images."""
    reading = reading or folder.Reading()
    try:
        if settings.image_dir is not None:
            source = f"--image_dir={settings.image_dir!r}"
            return folder.read(settings.image_dir, settings.image_size, settings.seed, reading)
        if settings.data_file is not None:
            source = f"--data_file={settings.data_file!r}"
            return _from_arrays(npz.read(settings.data_file), reading)
        source = f"tensorflow-datasets' {settings.dataset}"
        raw = tfds_source.read(settings.dataset, settings.data_dir)
        splits = _from_arrays(raw, reading)
        names = tuple(str(raw["class_names"][int(label)]) for label in splits.class_names)
        return dataclasses.replace(splits, class_names=names)
    except UsageError as error:
        raise UsageError(f"{source}: {error}") from None


def _from_arrays(raw: dict[str, NDArray[Any]], reading: folder.Reading) -> Splits:
    x_train, y_train = _pair(raw, "train")
    x_test, y_test = _pair(raw, "test")
    if x_train.shape[1:] != x_test.shape[1:]:
        raise UsageError(
            "x_train and x_test must have images of one shape. "
            f"They have {x_train.shape[1:]} and {x_test.shape[1:]}."
        )
    names, train_labels, test_labels = classes.encode(y_train, y_test)
    if x_train.shape[3] == 4:
        print("Reading the fourth channel as opacity.")
    scale = arrays.measured_scale(x_train)
    own = arrays.measured_scale(x_test)
    units_differ = scale.is_usual and own.is_usual and scale.white != own.white
    if reading.is_before_format_4:
        scale = arrays.scale_before_format_4(x_train)
    elif units_differ:
        raise UsageError(
            "x_train and x_test must have pixels on one scale. "
            f"They have 0–{scale.white:,} and 0–{own.white:,}."
        )
    else:
        _refuse_measurements(y_train)
    train = Split(arrays.scaled(x_train, scale, x_train), train_labels)
    test = Split(arrays.scaled(x_test, own if units_differ else scale, x_train), test_labels)
    return Splits(train, test, names, scale=scale)


def _refuse_measurements(labels: NDArray[Any]) -> None:
    distinct = len(np.unique(labels))
    if labels.dtype.kind != "U" and distinct > max(_FEW_CLASSES, len(labels) / 2):
        raise UsageError(
            f"y_train must hold classes, not measurements. It has {distinct:,} different numbers "
            f"for {len(labels):,} images. If they are classes, save them with .astype(str)."
        )


def _pair(raw: dict[str, NDArray[Any]], name: str) -> tuple[NDArray[Any], NDArray[Any]]:
    images = arrays.images(f"x_{name}", raw[f"x_{name}"])
    labels = arrays.labels(f"y_{name}", raw[f"y_{name}"])
    if len(images) != len(labels):
        raise UsageError(
            f"x_{name} and y_{name} must have one length. "
            f"They have {len(images)} images and {len(labels)} labels."
        )
    return images, labels
