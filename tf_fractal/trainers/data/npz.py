"""Reads the four arrays of a `.npz` file, without unpickling and within a size limit."""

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

_GIB = 2**30
_SIZE_LIMIT = 2 * _GIB

_KEYS = ("x_train", "y_train", "x_test", "y_test")
# The words that a file may use for "x" and "y" in its keys.
_SYNONYMS = {
    "x": ("x", "images", "image", "imgs", "data"),
    "y": ("y", "labels", "label", "targets"),
}
# What zipfile and NumPy raise on a damaged file.
_CORRUPTION_ERRORS = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    EOFError,
    ValueError,
    RuntimeError,
)


def read(path: str) -> dict[str, NDArray[Any]]:
    """Returns `x_train`, `y_train`, `x_test` and `y_test`, however the file spells those keys.

    Raises:
        UsageError: If the file is unreadable, damaged or too large, lacks one of the arrays, or
            holds one of them as a pickle.
    """
    try:
        with zipfile.ZipFile(os.path.expanduser(path)) as archive:
            members = {key: _find_member(archive.namelist(), key) for key in _KEYS}
            size = sum(_declared_bytes(archive, member) for member in members.values())
            if size > _SIZE_LIMIT:
                raise UsageError(
                    f"its arrays must be within the size limit of {_SIZE_LIMIT // _GIB} GiB. "
                    f"Their headers declare {size / _GIB:.1f} GiB."
                )
            return {key: _read_array(archive, member) for key, member in members.items()}
    except OSError as error:
        raise UsageError(f"it cannot be read: {error.strerror or error}.") from None
    except _CORRUPTION_ERRORS as error:
        raise UsageError(f"it is truncated, corrupt or not a .npz archive ({error}).") from None


def _find_member(members: list[str], key: str) -> str:
    """Returns the archive's member that means `key`, such as "Train_Images.npy" for "x_train"."""
    letter, split = key.split("_")
    spellings = set()
    for word in _SYNONYMS[letter]:
        spellings.add(word + split)
        spellings.add(split + word)
    members = list(dict.fromkeys(members))  # An archive that was appended to may repeat a name.
    matches = [member for member in members if _bare_spelling(member) in spellings]
    if not matches:
        present = [_key_of(member) for member in members]
        raise UsageError(f"the key {key} is missing. It has {present!r:.200}.")
    if len(matches) > 1:
        candidates = [_key_of(member) for member in matches]
        raise UsageError(f"only one key may mean {key}. It has {candidates}.")
    return matches[0]


def _key_of(member: str) -> str:
    return member.removesuffix(".npy")


def _bare_spelling(member: str) -> str:
    """Returns a member's key in lower case, without separators."""
    return re.sub(r"[-_ ]", "", _key_of(member).lower())


def _declared_bytes(archive: zipfile.ZipFile, member: str) -> int:
    """Returns the size that an array's header declares, without reading the array."""
    with archive.open(member) as file:
        version = npy.read_magic(file)
        if version == (1, 0):
            shape, _, dtype = npy.read_array_header_1_0(file)
        else:
            shape, _, dtype = npy.read_array_header_2_0(file)
    if dtype.hasobject:
        raise UsageError(
            f"{_key_of(member)!r} is a pickled object array, which is never loaded "
            "because it can run code. Save it with a numeric dtype, or names with .astype(str)."
        )
    # A negative side or an empty dtype in a damaged header must not hide a huge array.
    return abs(math.prod(shape)) * max(dtype.itemsize, 1)


def _read_array(archive: zipfile.ZipFile, member: str) -> NDArray[Any]:
    with archive.open(member) as file:
        return np.asarray(npy.read_array(file, allow_pickle=False))
