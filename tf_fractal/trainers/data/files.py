"""Lists the files that a person would see in a folder, and tells which of them are images."""

import itertools
import os
import pathlib
import unicodedata
from collections.abc import Callable, Iterator

from tf_fractal.trainers import UsageError

_READABLE_SUFFIXES = {
    *(".jpg", ".jpeg", ".jpe", ".jfif", ".jp2", ".png", ".bmp", ".gif", ".tif", ".tiff"),
    *(".webp", ".avif", ".pbm", ".pgm", ".ppm", ".pnm"),
}
# Pillow cannot read these. They count as images so that they are refused by name, not skipped.
_UNREADABLE_SUFFIXES = {".heic", ".heif", ".jxl"}
_IMAGE_SUFFIXES = _READABLE_SUFFIXES | _UNREADABLE_SUFFIXES
_SYSTEM_FILES = ("__macosx", "@eadir", "thumbs.db", "desktop.ini")


def walk(
    folder: pathlib.Path,
    on_error: Callable[[UsageError], None] | None = None,
    sorted_at_once: int | None = None,
    ancestors: frozenset[pathlib.Path] = frozenset(),
) -> Iterator[pathlib.Path]:
    """Yields the visible files at any depth of `folder`, in the same order on every system.

    Args:
        folder: The folder to list. Links within it are followed.
        on_error: Is given the error for a folder that cannot be listed, after which the walk
            goes on. By default the error is raised.
        sorted_at_once: The most names of one folder to hold in memory. A larger folder is only
            sorted in chunks of this size. By default there is no limit.
        ancestors: The real paths of the folders that the walk is already inside, so that a link
            back to one of them does not loop.
    """
    try:
        real_path = folder.resolve()
        if real_path in ancestors:
            return
        for path in _sorted_entries(folder, sorted_at_once):
            if is_hidden(path):
                continue
            if os.path.isdir(path):
                yield from walk(path, on_error, sorted_at_once, ancestors | {real_path})
            else:
                yield path
    except OSError as error:
        usage_error = UsageError(f"{str(folder)!r} cannot be listed: {error.strerror}.")
        if on_error is None:
            raise usage_error from None
        on_error(usage_error)


def is_hidden(path: pathlib.Path) -> bool:
    """Returns whether `path` is a dot file, a system's own file, or a trainer's work directory."""
    if path.name.startswith(".") or path.name.lower() in _SYSTEM_FILES:
        return True
    # The plots in a work directory would otherwise become a class.
    return os.path.isfile(path / "run.json") and os.path.isdir(path / "checkpoints")


def is_image(path: pathlib.Path) -> bool:
    """Returns whether `path` has the suffix of an image file."""
    return path.suffix.lower() in _IMAGE_SUFFIXES


def hidden_image_folders(folder: pathlib.Path) -> list[pathlib.Path]:
    """Returns the subfolders that hold images, but are hidden by a leading dot."""
    return [path for path in sorted(folder.glob(".*")) if _is_folder_with_images(path)]


def composed(name: str) -> str:
    """Returns `name` in Unicode's composed form. macOS may store an accent and its letter apart."""
    return unicodedata.normalize("NFC", name)


def _sorted_entries(folder: pathlib.Path, chunk_size: int | None) -> Iterator[pathlib.Path]:
    with os.scandir(folder) as entries:
        while True:
            names = [entry.name for entry in itertools.islice(entries, chunk_size)]
            if not names:
                return
            for name in sorted(names, key=composed):
                yield folder / name


def _is_folder_with_images(path: pathlib.Path) -> bool:
    if not os.path.isdir(path):
        return False
    return any(is_image(file) for file in walk(path, on_error=lambda _: None))
