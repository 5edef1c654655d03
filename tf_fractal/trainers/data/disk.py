"""Keeps decoded images in a temporary file, so that memory use does not grow with the data set."""

import math
import tempfile
import threading
import weakref
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from tf_fractal.trainers import UsageError


class DiskImages:
    """A read-only array of images in a temporary file, indexed by a slice or an array of indices.

    The file is deleted with this object, or when the process ends. A memory map would do the
    same job, but counts in full against `ulimit -v`.

    Args:
        image_shape: The shape of each image.
        images: The images to store. They are consumed one at a time.
        dtype: The type that the images have.

    Attributes:
        shape: The number of images, followed by `image_shape`.
        dtype: The images' type.
    """

    def __init__(
        self,
        image_shape: tuple[int, ...],
        images: Iterable[NDArray[Any]],
        dtype: DTypeLike = np.uint8,
    ) -> None:
        self.dtype = np.dtype(dtype)
        self._bytes_per_image = math.prod(image_shape) * self.dtype.itemsize
        self._lock = threading.Lock()  # The input pipeline reads from its own threads.
        try:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._file.close)
            for image in images:
                self._file.write(image.tobytes())
            self._file.flush()
        except OSError as error:
            raise UsageError(
                f"the decoded images cannot be written ({error.strerror}). "
                "Set TMPDIR to a directory with room."
            ) from None
        count = self._file.tell() // self._bytes_per_image
        self.shape = (count, *image_shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: slice | NDArray[np.int64]) -> NDArray[Any]:
        indices: Sequence[int]
        if isinstance(key, slice):
            indices = range(len(self))[key]
        else:
            indices = key.tolist()
        images = np.empty((len(indices), *self.shape[1:]), self.dtype)
        with self._lock:
            for image, index in zip(images, indices, strict=True):
                self._file.seek(index * self._bytes_per_image)
                self._file.readinto(image.data)
        return images
