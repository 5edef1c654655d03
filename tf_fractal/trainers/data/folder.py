"""Reads a folder of pictures that has one subfolder for each class."""

import functools
import os
import pathlib
import statistics
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from tf_fractal.trainers import UsageError
from tf_fractal.trainers.data import classes, layout, photos
from tf_fractal.trainers.data.disk import DiskImages
from tf_fractal.trainers.data.splits import Split, Splits

LONGEST_DEFAULT_SIDE = 64

_READ_AT_ONCE, _MOST_THREADS, _MOST_NAMED = 64, 8, 5

T = TypeVar("T")


def read(path: str, image_size: int | None, seed: int) -> Splits:
    """Decodes every picture once, so that a broken one is found before training starts."""
    found = layout.find(pathlib.Path(os.path.expanduser(path)), seed)
    files, names = [], []
    for split in (found.train, found.test):
        files.append([file for paths in split.values() for file in paths])
        names.append(np.array([name for name, paths in split.items() for _ in paths]))
    class_names, *labels = classes.encode(*names)
    headers = list(_each(photos.header, files[0] + files[1]))[: len(files[0])]
    size = _common_size(headers, image_size)
    channels = 1 if all(header.is_grey for header in headers) else 3
    print(
        f"Reading {len(files[0]):,} pictures to train on and {len(files[1]):,} "
        f"{found.test_source} to test on, in {len(class_names)} classes, "
        f"as {size[0]} × {size[1]} {'grey' if channels == 1 else 'colour'} pixels.",
        flush=True,
    )
    if found.unused:
        print(
            f"Leaving out {len(found.unused):,} file(s) that are not pictures in the class "
            f"folders used, such as {str(found.unused[0])!r}."
        )
    decode = functools.partial(photos.read, channels=channels, size=size)
    train, test = (
        Split(DiskImages((*size, channels), _each(decode, paths)), positions)
        for paths, positions in zip(files, labels, strict=True)
    )
    return Splits(train, test, class_names)


def _common_size(headers: list[photos.Header], longer_side: int | None) -> tuple[int, int]:
    height = statistics.median_low(header.height for header in headers)
    width = statistics.median_low(header.width for header in headers)
    longer = max(height, width)
    scale = (longer_side or min(longer, LONGEST_DEFAULT_SIDE)) / longer
    return max(1, round(height * scale)), max(1, round(width * scale))


def _each(reader: Callable[[pathlib.Path], T], paths: list[pathlib.Path]) -> Iterator[T]:
    """Reads a few files at a time. It goes on past a broken one, to name the others too."""
    faults = []
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        for start in range(0, len(paths), _READ_AT_ONCE):
            for job in [pool.submit(reader, path) for path in paths[start : start + _READ_AT_ONCE]]:
                try:
                    yield job.result()
                except UsageError as error:
                    faults.append(str(error))
    if faults:
        raise UsageError(
            f"{len(faults)} picture(s) must be repaired or removed: "
            f"{'; '.join(faults[:_MOST_NAMED])}{'; ...' if len(faults) > _MOST_NAMED else '.'}"
        )
