"""Lists the files that a person would see in a folder."""

import itertools
import os
import pathlib
import unicodedata
from collections.abc import Callable, Iterator

from tf_fractal.trainers import UsageError
from tf_fractal.trainers.data.image_files import SUFFIXES

_SYSTEM_FILES = ("__macosx", "@eadir", "thumbs.db", "desktop.ini")


def walk(
    folder: pathlib.Path,
    on_fault: Callable[[UsageError], None] | None = None,
    sorted_at_once: int | None = None,
    above: frozenset[pathlib.Path] = frozenset(),
) -> Iterator[pathlib.Path]:
    """Yields files in the same order on every system, and follows links but not their loops.

    With `sorted_at_once`, it holds only so many names of a folder, and sorts only those.
    """
    try:
        if (real := folder.resolve()) in above:
            return
        with os.scandir(folder) as entries:
            names = (entry.name for entry in entries)
            while some := sorted(itertools.islice(names, sorted_at_once), key=composed):
                for path in (folder / name for name in some):
                    if is_hidden(path):
                        continue
                    if os.path.isdir(path):
                        yield from walk(path, on_fault, sorted_at_once, above | {real})
                    else:
                        yield path
    except OSError as error:
        fault = UsageError(f"{str(folder)!r} cannot be listed: {error.strerror}.")
        if on_fault is None:
            raise fault from None
        on_fault(fault)


def is_hidden(path: pathlib.Path) -> bool:
    """A work directory counts as hidden, or its plots would become a class."""
    if path.name.startswith(".") or path.name.lower() in _SYSTEM_FILES:
        return True
    return os.path.isfile(path / "run.json") and os.path.isdir(path / "checkpoints")


def dotted_folders(folder: pathlib.Path) -> list[pathlib.Path]:
    """Returns the subfolders that hold images, but are hidden by a leading dot."""
    return [
        path
        for path in sorted(folder.glob(".*"))
        if os.path.isdir(path) and any(map(is_picture, walk(path, on_fault=lambda _: None)))
    ]


def is_picture(path: pathlib.Path) -> bool:
    return path.suffix.lower() in SUFFIXES


def composed(name: str) -> str:
    """macOS may store an accent apart from its letter."""
    return unicodedata.normalize("NFC", name)
