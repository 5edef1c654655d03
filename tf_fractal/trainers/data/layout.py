"""Finds the pictures of a folder, their classes, and which of them are held out."""

import collections
import pathlib
import re
from typing import NamedTuple

import numpy as np

from tf_fractal.trainers import UsageError
from tf_fractal.trainers.data import files

HELD_OUT = 0.2

# The words that give a folder its role, in order of preference.
_ROLES = {
    "train": ("train", "training"),
    "test": ("test", "testing"),
    "validation": ("val", "valid", "validation", "eval", "evaluation", "dev", "holdout"),
}
_FILLERS = ("set", "data", "images")

ByClass = dict[str, list[pathlib.Path]]


class Part(NamedTuple):
    pictures: ByClass
    source: str


class Layout(NamedTuple):
    train: Part
    test: Part
    validation: Part | None  # Only beside a test folder; alone, it serves as that.
    notes: list[str]  # on what is left out, or may be misread


class _Folder(NamedTuple):
    path: pathlib.Path
    pictures: list[pathlib.Path]  # at any depth

    def subfolders(self) -> dict[str, "_Folder"]:
        found: dict[str, _Folder] = {}
        for picture in self.pictures:
            if picture.parent != self.path:
                name = picture.parts[len(self.path.parts)]
                if (key := files.composed(name)) not in found:
                    found[key] = _Folder(self.path / name, [])
                found[key].pictures.append(picture)
        return found

    def holds_folders(self) -> bool:
        """A folder of pictures of trains is a class; a folder of classes is a split."""
        return 2 * sum(path.parent != self.path for path in self.pictures) > len(self.pictures)

    def as_part(self) -> Part:
        if not (classes := {name: each.pictures for name, each in self.subfolders().items()}):
            raise _no_classes(self.path)
        return Part(classes, repr(str(self.path)))

    def unused_folders(self) -> list[str]:
        """Returns notes that name the subfolders that are empty or hidden."""
        full = self.subfolders()
        inner = sorted(p for p in self.path.iterdir() if p.is_dir() and not files.is_hidden(p))
        empty = ", ".join(repr(str(p)) for p in inner if files.composed(p.name) not in full)
        dotted = ", ".join(repr(str(path)) for path in files.dotted_folders(self.path))
        notes = []
        if empty:
            notes.append(f"Leaving out folder(s) with no pictures: {empty}.")
        if dotted:
            notes.append(f"Leaving out hidden folder(s): {dotted}. Drop the dot to use one.")
        return notes


def find(root: pathlib.Path, seed: int) -> Layout:
    everything = list(files.walk(root))
    top, notes = _Folder(root, list(filter(files.is_picture, everything))), list[str]()
    while len(inner := list(top.subfolders().values())) == 1 and inner[0].holds_folders():
        notes += top.unused_folders()
        top = inner[0]  # An archive often unpacks into one more folder.
    notes += top.unused_folders()
    parts = _splits_within_classes(top) or _splits(top, notes) or {"train": _classes(top, notes)}
    if "test" not in parts and "validation" in parts:
        parts["test"] = parts.pop("validation")
    if "test" not in parts:
        parts["train"], parts["test"] = _hold_out(parts["train"], seed)
    used = {path for part in parts.values() for paths in part.pictures.values() for path in paths}
    unused = [path for path in everything if path not in used]
    for is_picture, kind in [(False, "that are not pictures"), (True, "in no class folder used")]:
        if left := [path for path in unused if files.is_picture(path) == is_picture]:
            notes.append(f"Leaving out {len(left):,} file(s) {kind}, such as {str(left[0])!r}.")
    return Layout(parts["train"], parts["test"], parts.get("validation"), notes)


def _words(name: str) -> set[str]:
    """Reads names such as `training_set`, `seg_test`, `TrainImages` and `val2017`."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)
    return {re.sub(f"({'|'.join(_FILLERS)})+$", "", word.lower()) for word in words} - {""}


def _role(name: str) -> str | None:
    roles = [role for role, known in _ROLES.items() if _words(name).intersection(known)]
    return roles[0] if len(roles) == 1 else None


def _sure_role(name: str) -> str | None:
    """`training_set` says nothing but its role. "train station" may well be a class."""
    return _role(name) if len(_words(name)) == 1 else None


def _splits(top: _Folder, notes: list[str]) -> dict[str, Part]:
    """Returns the parts by role, or none if the subfolders are classes."""
    folders = {name: _unwrapped(folder) for name, folder in top.subfolders().items()}
    nested = {name: folder for name, folder in folders.items() if folder.holds_folders()}
    if not (named := _names_by_role(nested, list(folders))):
        if whole := next(filter(_holds_splits, nested.values()), None):
            raise UsageError(
                f"{str(whole.path)!r} holds splits of its own, so it is no class. "
                "Give that folder as --image_dir."
            )
        roles, sure = set(map(_role, folders)), set(map(_sure_role, folders)) - {None}
        if (len(roles) > 1 and None not in roles) or (len(sure) > 1 and "train" in sure):
            raise _no_classes(top.path / max(folders, key=lambda name: _role(name) == "train"))
        return {}
    taught = {name.casefold() for name in nested[named["train"]].subfolders()}
    for role, name in list(named.items()):
        # Keras's generators need unlabelled pictures in one folder, such as test/unknown.
        first, *others = nested[name].subfolders()
        if not others and first.casefold() not in taught:
            del named[role], nested[name]
    for name in (name for name in folders if name not in named.values()):
        why = "its role is taken or unknown" if name in nested else "it has no class folders"
        notes.append(f"Not using {name!r}: {why}.")
    notes += (note for name in named.values() for note in folders[name].unused_folders())
    return {role: folders[name].as_part() for role, name in named.items()}


def _holds_splits(folder: _Folder) -> bool:
    roles = {_role(name) for name, each in folder.subfolders().items() if each.holds_folders()}
    return "train" in roles and len(roles - {None}) > 1


def _names_by_role(nested: dict[str, _Folder], all_names: list[str]) -> dict[str, str]:
    alike = _alike(nested)
    named = {role: name for role in _ROLES if (name := _with_role(role, nested, alike))}
    unnamed = [name for name in alike if _role(name) is None]
    has_train, has_held_out = "train" in named, bool(named.keys() - {"train"})
    if len(unnamed) == 1 and has_train != has_held_out:  # One role is left for it.
        return {**named, "test" if has_train else "train": unnamed[0]}
    if 2 * len(unnamed) > len(all_names) and not (has_train and has_held_out):
        raise _unclear(alike)
    exact = [name for name in named.values() if _sure_role(name)]
    if exact and not has_train:
        raise UsageError(f"it has a split named {exact[0]!r}, so it must have one named 'train'.")
    is_split = exact or len(set(map(_role, all_names)) - {None}) > 1
    return named if has_train and is_split else {}


def _unwrapped(folder: _Folder) -> _Folder:
    """Steps into `training_set/training_set`, or into `train/images` if that holds classes."""
    if len(inner := folder.subfolders()) != 1:
        return folder
    ((name, only),) = inner.items()
    holds_classes = name.lower() in _FILLERS and only.holds_folders()
    return only if holds_classes or name == files.composed(folder.path.name) else folder


def _alike(folders: dict[str, _Folder]) -> list[str]:
    """Returns the folders that have two subfolders or more in common with others."""
    inner = {name: {each.casefold() for each in f.subfolders()} for name, f in folders.items()}
    counts = collections.Counter(each for names in inner.values() for each in names)
    return [name for name, names in inner.items() if sum(counts[each] > 1 for each in names) > 1]


def _with_role(role: str, folders: dict[str, _Folder], alike: list[str]) -> str | None:
    names = [name for name in folders if _role(name) == role]
    if exact := [name for word in _ROLES[role] for name in names if name.lower() == word]:
        return exact[0]
    if len(names) > 1 and set(names) <= set(alike):
        raise _unclear(names)
    return names[0] if len(names) == 1 else None


def _splits_within_classes(top: _Folder) -> dict[str, Part]:
    """Reads `cat/train`, `cat/test`, `dog/train` and so on."""
    found: dict[str, ByClass] = collections.defaultdict(dict)
    classes = top.subfolders()
    for name, folder in classes.items():
        if _holds_splits(folder):  # `fold_1/train/cat`
            return {}
        for inner, split in folder.subfolders().items():
            if (role := _role(inner)) is None or _role(name) is not None:
                return {}
            found[role].setdefault(name, []).extend(split.pictures)
    if len(found) < 2 or found["train"].keys() != classes.keys():
        return {}
    return {role: Part(pictures, f"each class's {role} folder") for role, pictures in found.items()}


def _classes(top: _Folder, notes: list[str]) -> Part:
    """Takes the subfolders for classes, and says where that is in doubt."""
    part, folders = top.as_part(), top.subfolders()
    divided = []
    for name, folder in folders.items():
        inner = folder.subfolders().keys()
        # Such as an archive that was unpacked twice, or a backup.
        if len((inner & folders.keys()) - {name}) >= max(2, len(folders) / 2):
            del part.pictures[name]
            notes.append(f"Not using {name!r}: it repeats the other classes' folders.")
        elif len(inner) > 1:
            divided.append(name)
        elif _sure_role(name) == "test":
            notes.append(f"Taking {name!r} for a class. If it is not one, move it elsewhere.")
    if divided:
        notes.append(
            f"Taking each of {divided!r:.200} for one class, subfolders and all. "
            "If its subfolders are the classes, give it as --image_dir."
        )
    return part


def _unclear(names: list[str]) -> UsageError:
    return UsageError(
        f"{names!r:.200} have the same subfolders, so they look like splits, but their roles are "
        "unclear. Name them 'train' and 'test', or give one of them as --image_dir. If they are "
        "classes, move their pictures out of the subfolders."
    )


def _no_classes(folder: pathlib.Path) -> UsageError:
    return UsageError(
        f"{str(folder)!r} must have one subfolder of pictures for each class. It has none."
    )


def _hold_out(whole: Part, seed: int) -> tuple[Part, Part]:
    """Takes the same share of each class: at least one picture, but never its only one."""
    generator = np.random.default_rng(seed)
    train, test = {}, {}
    for name, paths in whole.pictures.items():
        count = min(max(1, round(HELD_OUT * len(paths))), len(paths) - 1)
        chosen = set(generator.permutation(len(paths))[:count].tolist())
        train[name] = [path for index, path in enumerate(paths) if index not in chosen]
        test[name] = [paths[index] for index in sorted(chosen)]
    if not any(test.values()):
        raise UsageError("a class must have two pictures, so that one can test. Each has one.")
    return Part(train, whole.source), Part(test, f"a fifth of each class of {whole.source}")
