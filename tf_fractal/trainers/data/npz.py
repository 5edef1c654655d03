"""Reads the four arrays of a .npz file, without unpickling and within a size limit."""

import math
import os
import re
import tokenize
import zipfile
import zlib
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from tf_fractal.trainers import UsageError

SIZE_LIMIT = 2 * 2**30

_WORDS = {"x": ("x", "images", "image", "imgs", "data"), "y": ("y", "labels", "label", "targets")}
_DAMAGE = (zipfile.BadZipFile, zlib.error, tokenize.TokenError, EOFError, ValueError, RuntimeError)


def read(path: str) -> dict[str, NDArray[Any]]:
    """Returns `x_train`, `y_train`, `x_test` and `y_test`, however their keys are spelt."""
    try:
        with zipfile.ZipFile(os.path.expanduser(path)) as archive:
            members = {
                f"{part}_{split}": _find(archive.namelist(), part, split)
                for split in ("train", "test")
                for part in _WORDS
            }
            size = sum(_declared_bytes(archive, member) for member in members.values())
            if size > SIZE_LIMIT:
                raise UsageError(
                    f"its arrays must be within the size limit of {SIZE_LIMIT // 2**30} GiB. "
                    f"Their headers declare {size / 2**30:.1f} GiB."
                )
            return {name: _read(archive, member) for name, member in members.items()}
    except OSError as error:
        raise UsageError(f"it cannot be read: {error.strerror or error}.") from None
    except _DAMAGE as error:
        raise UsageError(f"it is truncated, corrupt or not a .npz archive ({error}).") from None


def _find(members: list[str], part: str, split: str) -> str:
    spellings = {name for word in _WORDS[part] for name in (word + split, split + word)}
    keys = {member: member.removesuffix(".npy") for member in members}
    found = [m for m, key in keys.items() if re.sub(r"[-_ ]", "", key.lower()) in spellings]
    if not found:
        raise UsageError(f"the key {part}_{split} is missing. It has {list(keys.values())!r:.200}.")
    if len(found) > 1:
        raise UsageError(
            f"only one key may mean {part}_{split}. It has {[keys[m] for m in found]}."
        )
    return found[0]


def _declared_bytes(archive: zipfile.ZipFile, member: str) -> int:
    with archive.open(member) as file:
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise UsageError(
            f"{member.removesuffix('.npy')!r} is a pickled object array, which is never loaded "
            "because it can run code. Save it with a numeric dtype, or names with .astype(str)."
        )
    return abs(math.prod(shape)) * max(dtype.itemsize, 1)


def _read(archive: zipfile.ZipFile, member: str) -> NDArray[Any]:
    with archive.open(member) as file:
        return np.asarray(npy.read_array(file, allow_pickle=False))
