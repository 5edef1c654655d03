"""Reads a folder of pictures that has one subfolder for each class."""

import functools
import itertools
import os
import pathlib
import statistics
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import numpy as np

from tf_fractal.trainers import UsageError, text
from tf_fractal.trainers.data import classes, layout, photos
from tf_fractal.trainers.data.disk import DiskImages
from tf_fractal.trainers.data.splits import Split, Splits

_READ_AT_ONCE, _MOST_THREADS, _MOST_NAMED = 64, 8, 50
_USES = ("Training", "Held out", "Choosing the best epoch")

T = TypeVar("T")


class Reading(NamedTuple):
    """What a model or an earlier run demands of the pixels. None leaves it to the pictures."""

    size: tuple[int, int] | None = None
    channels: int | None = None
    white: int | None = None
    longest_default_side: int = 64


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

    headers = dict(each(photos.header, itertools.chain(*files), note_fault))
    if not (training := [headers[file] for file in files[0] if file in headers]):
        raise _broken(faults)
    if pages := photos.note_on_pages(headers):
        print(pages)
    size = reading.size or _common_size(training, image_size, reading.longest_default_side)
    channels = reading.channels or (1 if all(header.is_grey for header in training) else 3)
    white = _white(headers, reading.white)
    kind = "grey" if channels == 1 else "colour"
    print(f"Reading them as {size[0]} × {size[1]} {kind} pixels.", flush=True)
    decode = functools.partial(photos.read, channels=channels, size=size, white=white)
    train, test, *validation = (
        Split(DiskImages((*size, channels), (p for _, p in each(decode, paths, note_fault))), rows)
        for paths, rows in zip(files, labels, strict=False)
    )
    if faults:
        raise _broken(faults)
    _note_repeats(train, test, files[1])
    is_all_deep = all(header.brightest is not None for header in training)
    return Splits(
        train, test, class_names, next(iter(validation), None), tuple(files[1]), white, is_all_deep
    )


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
    headers: list[photos.Header], longer_side: int | None, longest_default: int
) -> tuple[int, int]:
    height = statistics.median_low(header.height for header in headers)
    width = statistics.median_low(header.width for header in headers)
    longer = max(height, width)
    scale = (longer_side or min(longer, longest_default)) / longer
    return max(1, round(height * scale)), max(1, round(width * scale))


def _white(headers: dict[pathlib.Path, photos.Header], earlier: int | None) -> int | None:
    """Gives all deep pictures one scale, so that a dark one stays darker than a bright one."""
    deep = {file: each.brightest for file, each in headers.items() if each.brightest is not None}
    if not deep:
        return None
    file = max(deep, key=deep.__getitem__)
    white = earlier or photos.white_for(deep[file])
    print(
        f"In the {len(deep):,} pictures of more than 8 bits, {white:,} stands for white. "
        f"The largest value is {deep[file]:,g}, in {str(file)!r}."
    )
    return white


def _note_repeats(train: Split, test: Split, test_files: list[pathlib.Path]) -> None:
    def hashes(split: Split) -> Iterator[int]:
        return (hash(split.images[row : row + 1].tobytes()) for row in range(len(split.labels)))

    seen = set(hashes(train))
    if repeats := [file for file, key in zip(test_files, hashes(test), strict=True) if key in seen]:
        print(
            f"{len(repeats):,} held-out picture(s), such as {str(repeats[0])!r}, are copies of "
            "training pictures, which flatters the accuracy."
        )


def _broken(faults: dict[pathlib.Path, str]) -> UsageError:
    named = "; ".join(itertools.islice(faults.values(), _MOST_NAMED))
    end = "; ..." if len(faults) > _MOST_NAMED else "."
    return UsageError(f"{len(faults)} picture(s) must be repaired or removed: {named}{end}")
