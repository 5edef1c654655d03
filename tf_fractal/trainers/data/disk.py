"""Decoded images in a temporary file, so that memory follows the batch and not the data set."""

import math
import tempfile
import threading
import weakref
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from tf_fractal.trainers import UsageError


class DiskImages:
    """Rows of uint8 pixels that index like an array. The file goes when the process does.

    A memory map would do the same, but counts in full against `ulimit -v`.
    """

    dtype = np.dtype(np.uint8)

    def __init__(self, image_shape: tuple[int, ...], images: Iterable[NDArray[np.uint8]]) -> None:
        self._row_bytes = math.prod(image_shape)
        self._lock = threading.Lock()  # The input pipeline reads from its own threads.
        try:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._file.close)
            for image in images:
                self._file.write(image.tobytes())
            self._file.flush()
        except OSError as error:
            raise UsageError(
                f"its decoded images cannot be written ({error.strerror}). "
                "Set TMPDIR to a directory with room."
            ) from None
        self.shape = (self._file.tell() // self._row_bytes, *image_shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice | NDArray[np.int64]) -> NDArray[np.uint8]:
        wanted = range(len(self))[rows] if isinstance(rows, slice) else rows.tolist()
        images = np.empty((len(wanted), *self.shape[1:]), np.uint8)
        with self._lock:
            for image, row in zip(images, wanted, strict=True):
                self._file.seek(row * self._row_bytes)
                self._file.readinto(image.data)
        return images
