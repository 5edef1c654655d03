"""Reads a folder of pictures that has one subfolder for each class."""

import collections
import functools
import itertools
import os
import pathlib
import statistics
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import numpy as np

from tf_fractal.trainers import UsageError, text
from tf_fractal.trainers.data import classes, image_files, layout, pixels
from tf_fractal.trainers.data.disk import DiskImages
from tf_fractal.trainers.data.pixels import PixelScale
from tf_fractal.trainers.data.splits import Split, Splits

_READ_AT_ONCE, _MOST_THREADS, _MOST_NAMED = 64, 8, 50
_USES = ("Training", "Held out", "Choosing the best epoch")

T = TypeVar("T")


class Reading(NamedTuple):
    """What a model or an earlier run demands of the pixels. None leaves it to the pictures."""

    size: tuple[int, int] | None = None
    channels: int | None = None
    longest_default_side: int = 64
    is_before_format_4: bool = False  # Such a run keeps the scale that it began with.
    deep_white: int | None = None  # what it recorded as white in images of more than 8 bits


def read(path: str, image_size: int | None, seed: int, reading: Reading) -> Splits:
    """Decodes every picture once, so that all broken ones are found before training starts."""
    found = layout.find(pathlib.Path(os.path.expanduser(path)), seed)
    parts = [part for part in (found.train, found.test, found.validation) if part is not None]
    for use, part in zip(_USES, parts, strict=False):
        print(f"{use}: {part.source}, {sum(map(len, part.pictures.values())):,} pictures.")
    for note in found.notes:
        print(note)
    files = [[file for paths in part.pictures.values() for file in paths] for part in parts]
    names = [[name for name, paths in part.pictures.items() for _ in paths] for part in parts]
    class_names, taught, held_out = classes.encode(np.array(names[0]), np.concatenate(names[1:]))
    labels = [taught, *np.split(held_out, [len(files[1])])]
    counts = [[len(part.pictures.get(name, ())) for part in parts] for name in class_names]
    text.print_table(["class", "training", "held out", "choosing"], class_names, counts)

    faults: dict[pathlib.Path, str] = {}

    def note_fault(file: pathlib.Path, error: UsageError) -> None:
        if not faults:
            print(f"{error}. Checking the other pictures.", flush=True)
        faults.setdefault(file, str(error))

    headers = dict(each(image_files.header, itertools.chain(*files), note_fault))
    training = {file: headers[file] for file in files[0] if file in headers}
    if not training:
        raise _broken(faults)
    if pages := image_files.note_on_pages(headers):
        print(pages)
    size = reading.size or _common_size(training.values(), image_size, reading.longest_default_side)
    is_grey = all(header.is_grey for header in training.values())
    channels = reading.channels or (1 if is_grey else 3)
    kind = "grey" if channels == 1 else "colour"
    print(f"Reading them as {size[0]} × {size[1]} {kind} pixels.", flush=True)

    depths = collections.Counter(header.depth for header in training.values())
    depth = max(depths, key=depths.__getitem__)
    typical = [file for file, header in training.items() if header.depth == depth]
    chosen = [typical[index] for index in pixels.sampled_images(len(typical))]
    sample = functools.partial(image_files.sample, size=size)
    samples = [found for _, found in each(sample, chosen, note_fault)]
    if not samples:
        raise _broken(faults)
    if reading.is_before_format_4:
        brightest = max(found[:, :3].max() for found in samples)
        scale = _scale_before_format_4(brightest, depth, reading.deep_white)
    else:
        scale = pixels.measure(samples, depth)

    decode = functools.partial(image_files.read, channels=channels, size=size, scale=scale)
    splits = []
    for paths, part_labels in zip(files, labels, strict=False):
        images = (image for _, image in each(decode, paths, note_fault))
        splits.append(Split(DiskImages((*size, channels), images, scale.dtype), part_labels))
    if faults:
        raise _broken(faults)
    train, test, *validation = splits
    return Splits(train, test, class_names, next(iter(validation), None), tuple(files[1]), scale)


def each(
    reader: Callable[[pathlib.Path], T],
    paths: Iterable[pathlib.Path],
    on_fault: Callable[[pathlib.Path, UsageError], None],
) -> Iterator[tuple[pathlib.Path, T]]:
    """Reads a few files at a time, in order, and goes on past a broken one."""
    paths = iter(paths)
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        while jobs := [(p, pool.submit(reader, p)) for p in itertools.islice(paths, _READ_AT_ONCE)]:
            for path, job in jobs:
                try:
                    yield path, job.result()
                except UsageError as error:
                    on_fault(path, error)


def _common_size(
    headers: Collection[image_files.Header], longer_side: int | None, longest_default: int
) -> tuple[int, int]:
    height = statistics.median_low(header.height for header in headers)
    width = statistics.median_low(header.width for header in headers)
    longer = max(height, width)
    scale = (longer_side or min(longer, longest_default)) / longer
    return max(1, round(height * scale)), max(1, round(width * scale))


def _scale_before_format_4(brightest: float, depth: str, deep_white: int | None) -> PixelScale:
    if depth == "eight_bit":
        return PixelScale(deep_white=deep_white)
    if deep_white is None or (depth == "float" and brightest <= 1):
        return PixelScale(0.0, 1, depth, deep_white=deep_white or 1)
    return PixelScale(0.0, deep_white, depth, deep_white=deep_white)


def _broken(faults: dict[pathlib.Path, str]) -> UsageError:
    named = "; ".join(itertools.islice(faults.values(), _MOST_NAMED))
    end = "; ..." if len(faults) > _MOST_NAMED else "."
    return UsageError(f"{len(faults)} picture(s) must be repaired or removed: {named}{end}")
