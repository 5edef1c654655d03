"""Finds the pictures of a folder, their classes, and which of them are for testing."""

import os
import pathlib
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tf_fractal.trainers import UsageError
from tf_fractal.trainers.data.photos import SUFFIXES

HELD_OUT = 0.2

_TRAIN_NAMES = ("train", "training")
_TEST_NAMES = ("test", "testing", "val", "valid", "validation")  # in order of preference
_SYSTEM_FILES = ("__macosx", "@eadir", "thumbs.db", "desktop.ini")

ByClass = dict[str, list[pathlib.Path]]


class Layout(NamedTuple):
    train: ByClass
    test: ByClass
    test_source: str
    unused: list[pathlib.Path]


def find(root: pathlib.Path, seed: int) -> Layout:
    files = list(_walk(root, frozenset()))
    pictures = [path for path in files if path.suffix.lower() in SUFFIXES]
    folders = _by_subfolder(root, pictures)
    train_name, test_name = (_first(names, folders) for names in (_TRAIN_NAMES, _TEST_NAMES))
    # A folder of pictures of trains is a class; a folder of classes is a split.
    if train_name and _holds_classes(root / train_name, folders[train_name]):
        train = _by_subfolder(root / train_name, folders[train_name])
    elif train_name and test_name and len(folders) == 2:
        raise _no_classes(root / train_name)
    elif test_name and _holds_classes(root / test_name, folders[test_name]):
        raise UsageError(f"it has a split named {test_name!r}, so it must have one named 'train'.")
    elif folders:
        train, test_name = folders, None
    else:
        raise _no_classes(root)
    if test_name:
        test, source = _by_subfolder(root / test_name, folders[test_name]), f"from {test_name!r}"
        if not test:
            raise _no_classes(root / test_name)
    else:
        (train, test), source = _hold_out(train, seed), "held out"
    used = {path for split in (train, test) for paths in split.values() for path in paths}
    return Layout(train, test, source, [path for path in files if path not in used])


def _walk(folder: pathlib.Path, above: frozenset[pathlib.Path]) -> Iterator[pathlib.Path]:
    """Yields files in the same order on every system, and follows links but not their loops."""
    try:
        real = folder.resolve()
        names = [] if real in above else sorted(os.listdir(folder), key=_composed)
    except OSError as error:
        raise UsageError(f"{str(folder)!r} cannot be listed: {error.strerror}.") from None
    for name in names:
        if name.startswith(".") or name.lower() in _SYSTEM_FILES:
            continue
        if (folder / name).is_dir():
            yield from _walk(folder / name, above | {real})
        else:
            yield folder / name


def _composed(name: str) -> str:
    """macOS may store an accent apart from its letter."""
    return unicodedata.normalize("NFC", name)


def _by_subfolder(folder: pathlib.Path, pictures: list[pathlib.Path]) -> ByClass:
    groups: ByClass = {}
    for path in pictures:
        if path.parent != folder:
            groups.setdefault(_composed(path.parts[len(folder.parts)]), []).append(path)
    return groups


def _first(wanted: tuple[str, ...], folders: ByClass) -> str | None:
    return next((name for word in wanted for name in folders if name.lower() == word), None)


def _holds_classes(folder: pathlib.Path, pictures: list[pathlib.Path]) -> bool:
    return 2 * sum(path.parent != folder for path in pictures) > len(pictures)


def _no_classes(folder: pathlib.Path) -> UsageError:
    return UsageError(
        f"{str(folder)!r} must have one subfolder of pictures for each class. It has none."
    )


def _hold_out(pictures: ByClass, seed: int) -> tuple[ByClass, ByClass]:
    """Takes the same share of each class: at least one picture, but never its only one."""
    generator = np.random.default_rng(seed)
    train, test = {}, {}
    for name, paths in pictures.items():
        count = min(max(1, round(HELD_OUT * len(paths))), len(paths) - 1)
        chosen = set(generator.permutation(len(paths))[:count].tolist())
        train[name] = [path for index, path in enumerate(paths) if index not in chosen]
        test[name] = [paths[index] for index in sorted(chosen)]
    if not any(test.values()):
        raise UsageError("a class must have two pictures, so that one can test. Each has one.")
    return train, test
