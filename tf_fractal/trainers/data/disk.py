"""Decoded images in a temporary file, so that memory follows the batch and not the data set."""

import math
import tempfile
import threading
import weakref
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from tf_fractal.trainers import UsageError


class DiskImages:
    """Images that index like an array. The file goes when the process does.

    A memory map would do the same, but counts in full against `ulimit -v`.
    """

    def __init__(
        self,
        image_shape: tuple[int, ...],
        images: Iterable[NDArray[Any]],
        dtype: DTypeLike = np.uint8,
    ) -> None:
        self.dtype = np.dtype(dtype)
        self._row_bytes = math.prod(image_shape) * self.dtype.itemsize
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
        self.shape = (self._file.tell() // self._row_bytes, *image_shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice | NDArray[np.int64]) -> NDArray[Any]:
        wanted = range(len(self))[rows] if isinstance(rows, slice) else rows.tolist()
        images = np.empty((len(wanted), *self.shape[1:]), self.dtype)
        with self._lock:
            for image, row in zip(images, wanted, strict=True):
                self._file.seek(row * self._row_bytes)
                self._file.readinto(image.data)
        return images
