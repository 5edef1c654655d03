"""Reads a data set through tensorflow-datasets, which downloads it the first time."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import filelock
import numpy as np
from numpy.typing import NDArray

from tf_fractal.trainers import UsageError

_ALTERNATIVES = "Pass --data_file or --image_dir, or a prepared copy's directory as --data_dir."


def read(name: str, data_dir: str | None) -> dict[str, NDArray[Any]]:
    """Returns the arrays `x_train`, `y_train`, `x_test`, `y_test` and `class_names`.

    Args:
        name: The data set's name in tensorflow-datasets.
        data_dir: The directory or URL that holds its data. None means the library's default.

    Raises:
        UsageError: If the library is not installed, or cannot download or read the data.
    """
    root = data_dir or os.environ.get("TFDS_DATA_DIR", "~/tensorflow_datasets")
    root = os.path.expanduser(root)
    try:
        import tensorflow_datasets as tfds  # Slow to import, and only this source needs it.
    except ImportError as error:
        raise UsageError(f"install the `examples` extra ({error}). {_ALTERNATIVES}") from None
    print(f"Reading {name} from {root!r}. The first time, it is downloaded.", flush=True)
    try:
        with _download_lock(name, root):
            # The wildcard takes a prepared copy of any version before it downloads the newest.
            tensors, info = tfds.load(f"{name}:*.*.*", data_dir=root, batch_size=-1, with_info=True)
        arrays = {"class_names": np.array(info.features["label"].names)}
        for split in ("train", "test"):
            arrays[f"x_{split}"] = tensors[split]["image"].numpy()
            arrays[f"y_{split}"] = tensors[split]["label"].numpy()
    except Exception as error:  # TFDS has no common base for its network, checksum and file errors.
        raise UsageError(
            f"it could not be downloaded or read in {root!r} ({error!s:.300}). {_ALTERNATIVES}"
        ) from None
    return arrays


@contextlib.contextmanager
def _download_lock(name: str, root: str) -> Iterator[None]:
    """Lets only one of the workers that share `root` download at a time. TFDS takes no lock."""
    is_remote = "://" in root
    is_read_only = os.path.isdir(root) and not os.access(root, os.W_OK)
    if is_remote or is_read_only:
        yield
        return
    lock = filelock.FileLock(os.path.join(root, f".{name}.lock"))
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        print(f"Waiting for another process to prepare {name} in {root!r}.", flush=True)
        lock.acquire()
    try:
        yield
    finally:
        lock.release()
