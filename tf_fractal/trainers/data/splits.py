"""Labelled images, in the one form that training takes."""

import dataclasses
import hashlib
import pathlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tf_fractal.trainers.data import classes
from tf_fractal.trainers.data.disk import DiskImages
from tf_fractal.trainers.data.pixels import PixelScale

_HASHED_AT_ONCE = 256


class Split(NamedTuple):
    images: NDArray[Any] | DiskImages  # channels last; uint8, or float32 with white at 1
    labels: NDArray[np.int32]  # positions in the class names

    def subset(self, keep: NDArray[np.bool_]) -> "Split":
        """Returns the examples for which `keep` is true."""
        if keep.all():
            return self
        images = self.images
        if isinstance(images, DiskImages):
            kept = (images[index : index + 1] for index in np.flatnonzero(keep))
            return Split(DiskImages(images.shape[1:], kept, images.dtype), self.labels[keep])
        return Split(images[keep], self.labels[keep])


@dataclasses.dataclass(frozen=True)
class Splits:
    train: Split
    test: Split
    class_names: tuple[str, ...] = classes.DIGITS
    validation: Split | None = None  # If there is one, it chooses the best epoch.
    test_files: tuple[pathlib.Path, ...] = ()
    scale: PixelScale = dataclasses.field(default_factory=PixelScale)

    def __iter__(self) -> Iterator[Split]:
        return iter((self.train, self.test))

    @property
    def image_shape(self) -> tuple[int, ...]:
        return self.train.images.shape[1:]

    def fingerprint(self) -> str:
        """Identifies the training data, wherever and however it was saved."""
        images, labels = self.with_all_digits().train
        digest = hashlib.sha256()
        for start in range(0, len(labels), _HASHED_AT_ONCE):
            digest.update(images[start : start + _HASHED_AT_ONCE].data)
        digest.update(labels.data)
        return digest.hexdigest()[:16]

    def with_all_digits(self) -> "Splits":
        """Gives labels from 0 to 9 all ten classes, used or not, as format 1 did."""
        if (digits := classes.as_digits(self.class_names)) is None:
            return self
        train, test = (Split(images, digits[labels]) for images, labels in self)
        other = self.validation and Split(self.validation.images, digits[self.validation.labels])
        return dataclasses.replace(
            self, train=train, test=test, validation=other, class_names=classes.DIGITS
        )
