"""The one data loader of both trainers."""

import dataclasses
from typing import Any, Protocol

from numpy.typing import NDArray

from tf_fractal.trainers import UsageError
from tf_fractal.trainers.data import arrays, classes, folder, npz, tfds_source
from tf_fractal.trainers.data.splits import Split, Splits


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
    try:
        if settings.image_dir is not None:
            source = f"--image_dir={settings.image_dir!r}"
            reading = reading or folder.Reading()
            return folder.read(settings.image_dir, settings.image_size, settings.seed, reading)
        if settings.data_file is not None:
            source = f"--data_file={settings.data_file!r}"
            return _from_arrays(npz.read(settings.data_file))
        source = f"tensorflow-datasets' {settings.dataset}"
        raw = tfds_source.read(settings.dataset, settings.data_dir)
        splits = _from_arrays(raw)
        names = tuple(str(raw["class_names"][int(label)]) for label in splits.class_names)
        return dataclasses.replace(splits, class_names=names)
    except UsageError as error:
        raise UsageError(f"{source}: {error}") from None


def _from_arrays(raw: dict[str, NDArray[Any]]) -> Splits:
    (x_train, y_train), (x_test, y_test) = _pair(raw, "train"), _pair(raw, "test")
    if x_train.shape[1:] != x_test.shape[1:]:
        raise UsageError(
            "x_train and x_test must have images of one shape. "
            f"They have {x_train.shape[1:]} and {x_test.shape[1:]}."
        )
    names, y_train, y_test = classes.encode(y_train, y_test)
    return Splits(Split(x_train, y_train), Split(x_test, y_test), names)


def _pair(raw: dict[str, NDArray[Any]], name: str) -> tuple[NDArray[Any], NDArray[Any]]:
    images = arrays.images(f"x_{name}", raw[f"x_{name}"])
    labels = arrays.labels(f"y_{name}", raw[f"y_{name}"])
    if len(images) != len(labels):
        raise UsageError(
            f"x_{name} and y_{name} must have one length. "
            f"They have {len(images)} images and {len(labels)} labels."
        )
    return images, labels
