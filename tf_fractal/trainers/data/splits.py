"""Holds labelled images in the one form that training takes."""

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

_HASH_BATCH_SIZE = 256
_FINGERPRINT_LENGTH = 16


class Split(NamedTuple):
    """The examples of one split.

    Attributes:
        images: Channels-last images, either uint8, or float32 with white at 1.
        labels: Each image's index in the class names.
    """

    images: NDArray[Any] | DiskImages
    labels: NDArray[np.int32]

    def subset(self, keep: NDArray[np.bool_]) -> "Split":
        """Returns the examples for which `keep` is true."""
        if keep.all():
            return self
        images = self.images
        labels = self.labels[keep]
        if isinstance(images, DiskImages):
            kept = (images[index : index + 1] for index in np.flatnonzero(keep))
            return Split(DiskImages(images.shape[1:], kept, images.dtype), labels)
        return Split(images[keep], labels)


@dataclasses.dataclass(frozen=True)
class Splits:
    """A data set. It unpacks as `train, test = splits`.

    Attributes:
        train: The examples to train on.
        test: The examples to score the model on.
        class_names: The name of each class, in the order of the model's outputs.
        validation: The examples that choose the best epoch. If None, `test` does.
        test_files: The file of each test image, if the images came from a folder.
        scale: How the values in the user's files became the values held here.
    """

    train: Split
    test: Split
    class_names: tuple[str, ...] = classes.DIGITS
    validation: Split | None = None
    test_files: tuple[pathlib.Path, ...] = ()
    scale: PixelScale = dataclasses.field(default_factory=PixelScale)

    def __iter__(self) -> Iterator[Split]:
        return iter((self.train, self.test))

    @property
    def image_shape(self) -> tuple[int, ...]:
        """The height, width and channels of every image."""
        return self.train.images.shape[1:]

    def fingerprint(self) -> str:
        """Returns a hash of the training data, which is the same however that was saved.

        Work directories store it to recognise their data, so its value must never change.
        """
        images, labels = self.with_all_digits().train
        digest = hashlib.sha256()
        for start in range(0, len(labels), _HASH_BATCH_SIZE):
            digest.update(images[start : start + _HASH_BATCH_SIZE].data)
        digest.update(labels.data)
        return digest.hexdigest()[:_FINGERPRINT_LENGTH]

    def with_all_digits(self) -> "Splits":
        """Returns the data with all ten digits as its classes, as work directory format 1 had it.

        Data whose classes are not all digits is returned as it is.
        """
        digits = classes.as_digits(self.class_names)
        if digits is None:
            return self
        validation = self.validation
        if validation is not None:
            validation = Split(validation.images, digits[validation.labels])
        return dataclasses.replace(
            self,
            train=Split(self.train.images, digits[self.train.labels]),
            test=Split(self.test.images, digits[self.test.labels]),
            validation=validation,
            class_names=classes.DIGITS,
        )
