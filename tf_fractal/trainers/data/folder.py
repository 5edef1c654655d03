"""Reads a folder of images that has one subfolder for each class.

The files are read in three passes. Their headers give the size and the channels that all images
will share. A sample of the training images gives the pixel scale. Then every image is decoded
into a temporary file. Broken files are collected on the way, so that one error names them all.
"""

import collections
import functools
import itertools
import os
import pathlib
import statistics
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from tf_fractal.trainers import UsageError, text
from tf_fractal.trainers.data import classes, decoding, image_files, layout, old_scales, pixels
from tf_fractal.trainers.data.decoding import Header
from tf_fractal.trainers.data.disk import DiskImages
from tf_fractal.trainers.data.layout import Layout
from tf_fractal.trainers.data.pixels import PixelScale
from tf_fractal.trainers.data.splits import Split, Splits

_MAX_NAMED_FILES = 50
# What the printed summary calls the training, test and validation splits.
_SPLIT_TITLES = ("Training", "Held out", "Choosing the best epoch")
_SPLIT_COLUMNS = ("training", "held out", "choosing")


class ReadOptions(NamedTuple):
    """What a model file or an earlier run requires of the images that are read for it.

    Attributes:
        size: The height and width. If None, they follow from the training images.
        channels: 1 or 3. If None, it is 1 only if every training image is grey.
        longest_default_side: The limit on the longer side, unless `size` or the user sets it.
        is_before_format_4: Whether the run began before format 4, and so keeps its old scale.
        deep_white: The value that such a run recorded as white in images of more than 8 bits.
    """

    size: tuple[int, int] | None = None
    channels: int | None = None
    longest_default_side: int = 64
    is_before_format_4: bool = False
    deep_white: int | None = None


class _BrokenFiles:
    """Collects the files that cannot be read, with the first error of each."""

    def __init__(self) -> None:
        self._messages: dict[pathlib.Path, str] = {}

    def add(self, path: pathlib.Path, error: UsageError) -> None:
        if not self._messages:  # Checking the rest may take minutes, so say this at once.
            print(f"{error}. Checking the other images.", flush=True)
        self._messages.setdefault(path, str(error))

    def raise_if_any(self) -> None:
        messages = list(self._messages.values())
        if not messages:
            return
        listed = "; ".join(messages[:_MAX_NAMED_FILES])
        ending = "; ..." if len(messages) > _MAX_NAMED_FILES else "."
        raise UsageError(f"{len(messages)} image(s) must be repaired or removed: {listed}{ending}")


def read(path: str, image_size: int | None, seed: int, options: ReadOptions) -> Splits:
    """Decodes every image of a folder, and prints what it finds.

    Args:
        path: The folder. `layout` describes how it may be arranged.
        image_size: The longer side in pixels, if the user chose it.
        seed: Chooses the held-out images, if the folder has no split for them.
        options: What the model or an earlier run requires.

    Raises:
        UsageError: If the folder's layout is unclear, or any image cannot be read.
    """
    found = layout.find(pathlib.Path(os.path.expanduser(path)), seed)
    _print_sources(found)
    class_names, labels = _encode_labels(found)
    _print_class_counts(found, class_names)

    broken = _BrokenFiles()
    headers = _read_training_headers(found, broken)
    size = options.size or _common_size(headers.values(), image_size, options.longest_default_side)
    channels = options.channels or _common_channels(headers.values())
    kind = "grey" if channels == 1 else "colour"
    print(f"Reading them as {size[0]} × {size[1]} {kind} pixels.", flush=True)
    scale = _choose_scale(headers, size, options, broken)

    read_image = functools.partial(image_files.read, channels=channels, size=size, scale=scale)
    splits = []
    for split_files, split_labels in zip(found.splits, labels, strict=False):
        decoded = image_files.read_all(read_image, split_files.paths, broken.add)
        images = DiskImages((*size, channels), (image for _, image in decoded), scale.dtype)
        splits.append(Split(images, split_labels))
    broken.raise_if_any()

    validation = None if found.validation is None else splits[2]
    return Splits(
        train=splits[0],
        test=splits[1],
        class_names=class_names,
        validation=validation,
        test_files=tuple(found.test.paths),
        scale=scale,
    )


def _print_sources(found: Layout) -> None:
    for title, split in zip(_SPLIT_TITLES, found.splits, strict=False):
        print(f"{title}: {split.source}, {len(split.paths):,} images.")
    for note in found.notes:
        print(note)


def _print_class_counts(found: Layout, class_names: tuple[str, ...]) -> None:
    counts = []
    for name in class_names:
        counts.append([len(split.by_class.get(name, ())) for split in found.splits])
    header = ["class", *_SPLIT_COLUMNS[: len(found.splits)]]
    text.print_table(header, class_names, counts)


def _encode_labels(found: Layout) -> tuple[tuple[str, ...], list[classes.Indices]]:
    """Returns the class names, and the labels of the training, test and validation images."""
    held_out_names = np.concatenate([split.labels for split in found.splits[1:]])
    class_names, train, held_out = classes.encode(np.array(found.train.labels), held_out_names)
    test, validation = np.split(held_out, [len(found.test.paths)])
    return class_names, [train, test, validation]


def _read_training_headers(found: Layout, broken: _BrokenFiles) -> dict[pathlib.Path, Header]:
    """Checks the header of every file, and returns those of the training images."""
    paths = itertools.chain.from_iterable(split.paths for split in found.splits)
    headers = dict(image_files.read_all(decoding.read_header, paths, broken.add))
    training_headers = {path: headers[path] for path in found.train.paths if path in headers}
    if not training_headers:
        broken.raise_if_any()
    note = decoding.multi_page_note(headers)
    if note is not None:
        print(note)
    return training_headers


def _common_size(
    headers: Collection[Header], longer_side: int | None, longest_default_side: int
) -> tuple[int, int]:
    """Returns the median height and width, scaled to `longer_side` or else within the default."""
    height = statistics.median_low(header.height for header in headers)
    width = statistics.median_low(header.width for header in headers)
    median_longer_side = max(height, width)
    if longer_side is None:
        longer_side = min(median_longer_side, longest_default_side)
    factor = longer_side / median_longer_side
    return max(1, round(height * factor)), max(1, round(width * factor))


def _common_channels(headers: Collection[Header]) -> int:
    if all(header.is_grey for header in headers):
        return 1
    return 3


def _choose_scale(
    headers: dict[pathlib.Path, Header],
    size: tuple[int, int],
    options: ReadOptions,
    broken: _BrokenFiles,
) -> PixelScale:
    """Returns the pixel scale, from a sample of the training images of the commonest depth."""
    depth_counts = collections.Counter(header.depth for header in headers.values())
    depth, _ = depth_counts.most_common(1)[0]
    candidates = [path for path, header in headers.items() if header.depth == depth]
    paths = [candidates[index] for index in pixels.sample_indices(len(candidates))]

    read_sample = functools.partial(image_files.sample_pixels, size=size)
    samples = [sample for _, sample in image_files.read_all(read_sample, paths, broken.add)]
    if not samples:
        broken.raise_if_any()
    if options.is_before_format_4:
        brightest = max(sample[:, :3].max() for sample in samples)
        return old_scales.for_files(brightest, depth, options.deep_white)
    return pixels.measure_scale(samples, depth)
