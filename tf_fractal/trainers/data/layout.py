"""Finds a folder's images, their classes, and which of them are held out. It opens no image.

Three layouts are tried, in this order:

1. Splits within classes: `cat/train`, `cat/test`, `dog/train`, ...
2. Classes within splits: `train/cat`, `train/dog`, `test/cat`, ...
3. Classes alone: `cat`, `dog`, ...

If there is no held-out split, a fifth of each class is held out. Taking a split for a class
would train a useless model without an error, so an unclear layout is refused, and whatever is
left out or in doubt gets a note for the user.
"""

import collections
import pathlib
from typing import NamedTuple

import numpy as np

from tf_fractal.trainers import UsageError
from tf_fractal.trainers.data import files, split_names
from tf_fractal.trainers.data.split_names import certain_role_of, role_of

_HELD_OUT_FRACTION = 0.2

PathsByClass = dict[str, list[pathlib.Path]]


class SplitFiles(NamedTuple):
    """The image files of one split.

    Attributes:
        by_class: The files of each class, under its name.
        source: Where they come from, in words for the user.
    """

    by_class: PathsByClass
    source: str

    @property
    def paths(self) -> list[pathlib.Path]:
        """All the files, class by class."""
        return [path for paths in self.by_class.values() for path in paths]

    @property
    def labels(self) -> list[str]:
        """The class name of each of `paths`."""
        return [name for name, paths in self.by_class.items() for _ in paths]


class Layout(NamedTuple):
    """The splits of a folder.

    Attributes:
        train: The files to train on.
        test: The files to score the model on.
        validation: The files that choose the best epoch, if the folder has all three splits.
            Without a test folder, a validation folder serves as `test`.
        notes: Lines for the user, on what is left out or may be misread.
    """

    train: SplitFiles
    test: SplitFiles
    validation: SplitFiles | None
    notes: list[str]

    @property
    def splits(self) -> list[SplitFiles]:
        """The training and test splits, then the validation split if there is one."""
        if self.validation is None:
            return [self.train, self.test]
        return [self.train, self.test, self.validation]


class _Folder(NamedTuple):
    """A folder, with the images that lie in it at any depth."""

    path: pathlib.Path
    images: list[pathlib.Path]

    def subfolders(self) -> dict[str, "_Folder"]:
        """Returns the subfolders that hold images, by name."""
        subfolders: dict[str, _Folder] = {}
        for image in self.images:
            if image.parent == self.path:
                continue
            name_on_disk = image.parts[len(self.path.parts)]
            name = files.composed(name_on_disk)
            if name not in subfolders:
                subfolders[name] = _Folder(self.path / name_on_disk, [])
            subfolders[name].images.append(image)
        return subfolders

    def is_nested(self) -> bool:
        """Returns whether most of its images lie in subfolders.

        That tells the split `train/` from a class of images of trains.
        """
        nested_images = [image for image in self.images if image.parent != self.path]
        return len(nested_images) > len(self.images) / 2

    def as_split(self) -> SplitFiles:
        """Returns its images, with each subfolder as a class."""
        by_class = {name: folder.images for name, folder in self.subfolders().items()}
        if not by_class:
            raise _no_classes_error(self.path)
        return SplitFiles(by_class, source=repr(str(self.path)))


def find(root: pathlib.Path, seed: int) -> Layout:
    """Returns the layout of the folder `root`.

    Args:
        root: The folder that the user gave.
        seed: Chooses the held-out images, if the folder has no split for them.

    Raises:
        UsageError: If the folder has no classes, or its layout is unclear.
    """
    all_files = list(files.walk(root))
    images = [path for path in all_files if files.is_image(path)]
    notes: list[str] = []
    top = _skip_wrapper_folders(_Folder(root, images), notes)

    splits = _splits_within_classes(top)
    if not splits:
        splits = _classes_within_splits(top, notes)
    if not splits:
        splits = {"train": _classes_alone(top, notes)}

    if "test" not in splits and "validation" in splits:
        splits["test"] = splits.pop("validation")
    if "test" not in splits:
        splits["train"], splits["test"] = _hold_out(splits["train"], seed)

    used = {path for split in splits.values() for path in split.paths}
    notes += _notes_on_unused_files([path for path in all_files if path not in used])
    return Layout(splits["train"], splits["test"], splits.get("validation"), notes)


def _skip_wrapper_folders(folder: _Folder, notes: list[str]) -> _Folder:
    """Steps into a lone subfolder that has subfolders itself, as an unpacked archive often is."""
    while True:
        notes += _notes_on_unused_folders(folder)
        subfolders = list(folder.subfolders().values())
        if len(subfolders) != 1 or not subfolders[0].is_nested():
            return folder
        folder = subfolders[0]


def _splits_within_classes(top: _Folder) -> dict[str, SplitFiles]:
    """Reads layout 1. Returns the splits by role, or nothing if `top` has another layout."""
    class_folders = top.subfolders()
    by_role: dict[str, PathsByClass] = collections.defaultdict(dict)
    for class_name, class_folder in class_folders.items():
        if _holds_splits(class_folder):  # As in `fold_1/train/cat`.
            return {}
        for name, folder in class_folder.subfolders().items():
            role = role_of(name)
            if role is None or role_of(class_name) is not None:
                return {}
            by_role[role].setdefault(class_name, []).extend(folder.images)
    if len(by_role) < 2 or by_role["train"].keys() != class_folders.keys():
        return {}
    return {
        role: SplitFiles(by_class, source=f"each class's {role} folder")
        for role, by_class in by_role.items()
    }


def _classes_within_splits(top: _Folder, notes: list[str]) -> dict[str, SplitFiles]:
    """Reads layout 2. Returns the splits by role, or nothing if the subfolders are classes."""
    folders = {name: _unwrap_split(folder) for name, folder in top.subfolders().items()}
    nested = {name: folder for name, folder in folders.items() if folder.is_nested()}
    names_by_role = _assign_roles(nested, list(folders))
    if not names_by_role:
        _require_class_folders(top, folders)
        return {}

    train_folder = nested[names_by_role["train"]]
    for role, name in list(names_by_role.items()):
        if _is_unlabelled(nested[name], train_folder):
            del names_by_role[role]
            del nested[name]

    for name in folders:
        if name in names_by_role.values():
            continue
        if name in nested:
            notes.append(f"Not using {name!r}: its role is taken or unknown.")
        else:
            notes.append(f"Not using {name!r}: it has no class folders.")
    for name in names_by_role.values():
        notes += _notes_on_unused_folders(folders[name])
    return {role: folders[name].as_split() for role, name in names_by_role.items()}


def _classes_alone(top: _Folder, notes: list[str]) -> SplitFiles:
    """Reads layout 3, and notes the subfolders that may not be classes."""
    split = top.as_split()
    folders = top.subfolders()
    subdivided = []
    for name, folder in folders.items():
        inner_names = folder.subfolders().keys()
        repeated_names = (inner_names & folders.keys()) - {name}
        if len(repeated_names) >= max(2, len(folders) / 2):
            # It is a backup, or an archive that was unpacked twice.
            del split.by_class[name]
            notes.append(f"Not using {name!r}: it repeats the other classes' folders.")
        elif len(inner_names) > 1:
            subdivided.append(name)
        elif certain_role_of(name) == "test":
            notes.append(f"Taking {name!r} for a class. If it is not one, move it elsewhere.")
    if subdivided:
        notes.append(
            f"Taking each of {subdivided!r:.200} for one class, subfolders and all. "
            "If its subfolders are the classes, give it as --image_dir."
        )
    return split


def _unwrap_split(folder: _Folder) -> _Folder:
    """Steps into `training_set/training_set`, or into `train/images` if that holds classes."""
    subfolders = folder.subfolders()
    if len(subfolders) != 1:
        return folder
    name, inner = subfolders.popitem()
    if name == files.composed(folder.path.name):
        return inner
    if name.lower() in split_names.FILLER_WORDS and inner.is_nested():
        return inner
    return folder


def _assign_roles(nested: dict[str, _Folder], all_names: list[str]) -> dict[str, str]:
    """Returns the name of the folder that has each role, or nothing if the folders are classes.

    Args:
        nested: The top folder's subfolders that could be splits, since they have subfolders.
        all_names: The names of all its subfolders.
    """
    alike = _with_common_subfolders(nested)
    names_by_role = {}
    for role in split_names.ROLE_WORDS:
        name = _name_with_role(role, list(nested), alike)
        if name is not None:
            names_by_role[role] = name
    has_train = "train" in names_by_role
    has_held_out = "test" in names_by_role or "validation" in names_by_role

    # These look like splits, but have names such as `2024`, or names in another language.
    roleless = [name for name in alike if role_of(name) is None]
    if len(roleless) == 1 and has_train != has_held_out:
        missing_role = "test" if has_train else "train"
        return {**names_by_role, missing_role: roleless[0]}
    if len(roleless) > len(all_names) / 2 and not (has_train and has_held_out):
        raise _unclear_roles_error(alike)

    certain = [name for name in names_by_role.values() if certain_role_of(name)]
    if certain and not has_train:
        raise UsageError(f"it has a split named {certain[0]!r}, so it must have one named 'train'.")
    suggested_roles = {role_of(name) for name in all_names} - {None}
    if has_train and (certain or len(suggested_roles) > 1):
        return names_by_role
    return {}


def _name_with_role(role: str, names: list[str], alike: list[str]) -> str | None:
    """Returns the one of `names` that has `role`. A name that is just the role's word wins."""
    candidates = [name for name in names if role_of(name) == role]
    for word in split_names.ROLE_WORDS[role]:
        for name in candidates:
            if name.lower() == word:
                return name
    if len(candidates) == 1:
        return candidates[0]
    if candidates and set(candidates) <= set(alike):
        raise _unclear_roles_error(candidates)
    return None


def _with_common_subfolders(folders: dict[str, _Folder]) -> list[str]:
    """Returns the names of the folders that have two or more subfolders in common with others."""
    inner_names = {name: _folded_subfolder_names(folder) for name, folder in folders.items()}
    counts = collections.Counter(inner for names in inner_names.values() for inner in names)
    common = {inner for inner, count in counts.items() if count > 1}
    return [name for name in folders if len(inner_names[name] & common) >= 2]


def _folded_subfolder_names(folder: _Folder) -> set[str]:
    return {name.casefold() for name in folder.subfolders()}


def _holds_splits(folder: _Folder) -> bool:
    """Returns whether `folder` has a training split and a held-out one, each with classes."""
    roles = {role_of(name) for name, inner in folder.subfolders().items() if inner.is_nested()}
    return "train" in roles and ("test" in roles or "validation" in roles)


def _is_unlabelled(split: _Folder, train: _Folder) -> bool:
    """Returns whether a split's only subfolder is no class, such as `test/unknown`.

    Keras's generators need unlabelled images to be kept in that way.
    """
    names = list(split.subfolders())
    return len(names) == 1 and names[0].casefold() not in _folded_subfolder_names(train)


def _require_class_folders(top: _Folder, folders: dict[str, _Folder]) -> None:
    """Refuses to take `folders`, the subfolders of `top`, for classes if they clearly are not."""
    for folder in folders.values():
        if folder.is_nested() and _holds_splits(folder):
            raise UsageError(
                f"{str(folder.path)!r} holds splits of its own, so it is no class. "
                "Give that folder as --image_dir."
            )
    roles = {role_of(name) for name in folders}
    certain_roles = {certain_role_of(name) for name in folders} - {None}
    all_suggest_splits = len(roles) > 1 and None not in roles
    some_are_certainly_splits = len(certain_roles) > 1 and "train" in certain_roles
    if all_suggest_splits or some_are_certainly_splits:
        train_names = [name for name in folders if role_of(name) == "train"]
        blamed_names = train_names or list(folders)
        raise _no_classes_error(top.path / blamed_names[0])


def _hold_out(split: SplitFiles, seed: int) -> tuple[SplitFiles, SplitFiles]:
    """Divides `split` into training and test files.

    Each class gives up the same fraction: at least one image, but never its only one.
    """
    generator = np.random.default_rng(seed)
    train = {}
    test = {}
    for name, paths in split.by_class.items():
        count = max(1, round(_HELD_OUT_FRACTION * len(paths)))
        count = min(count, len(paths) - 1)
        held_out = set(generator.permutation(len(paths))[:count].tolist())
        train[name] = [path for index, path in enumerate(paths) if index not in held_out]
        test[name] = [paths[index] for index in sorted(held_out)]
    if not any(test.values()):
        raise UsageError("a class must have two images, so that one is held out. Each has one.")
    test_source = f"a fifth of each class of {split.source}"
    return SplitFiles(train, split.source), SplitFiles(test, test_source)


def _notes_on_unused_folders(folder: _Folder) -> list[str]:
    """Returns notes that name the subfolders that have no images, or that a dot hides."""
    with_images = folder.subfolders()
    visible = [
        path
        for path in sorted(folder.path.iterdir())
        if path.is_dir() and not files.is_hidden(path)
    ]
    empty = [path for path in visible if files.composed(path.name) not in with_images]
    hidden = files.hidden_image_folders(folder.path)
    notes = []
    if empty:
        notes.append(f"Leaving out folder(s) with no images: {_quoted(empty)}.")
    if hidden:
        notes.append(f"Leaving out hidden folder(s): {_quoted(hidden)}. Drop the dot to use one.")
    return notes


def _notes_on_unused_files(unused: list[pathlib.Path]) -> list[str]:
    paths_by_reason = {
        "that are not images": [path for path in unused if not files.is_image(path)],
        "in no class folder used": [path for path in unused if files.is_image(path)],
    }
    return [
        f"Leaving out {len(paths):,} file(s) {reason}, such as {str(paths[0])!r}."
        for reason, paths in paths_by_reason.items()
        if paths
    ]


def _quoted(paths: list[pathlib.Path]) -> str:
    return ", ".join(repr(str(path)) for path in paths)


def _unclear_roles_error(names: list[str]) -> UsageError:
    return UsageError(
        f"{names!r:.200} have the same subfolders, so they look like splits, but their roles are "
        "unclear. Name them 'train' and 'test', or give one of them as --image_dir. If they are "
        "classes, move their images out of the subfolders."
    )


def _no_classes_error(folder: pathlib.Path) -> UsageError:
    return UsageError(
        f"{str(folder)!r} must have one subfolder of images for each class. It has none."
    )
