"""Reads a dataset through tensorflow-datasets, downloading it the first time."""

import os
import pathlib
import re
import urllib.error
import urllib.request
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tf_fractal.trainers import UsageError, locks

_TIMEOUT_SECONDS = 10
_ADVICE = "Pass --data_file or --image_dir, or a prepared copy's directory as --data_dir."


def read(name: str, data_dir: str | None) -> dict[str, NDArray[Any]]:
    root = data_dir or os.environ.get("TFDS_DATA_DIR", "~/tensorflow_datasets")
    root = os.path.expanduser(root)
    try:
        import tensorflow_datasets as tfds
    except ImportError as error:
        raise UsageError(f"install the `examples` extra ({error}). {_ADVICE}") from None
    # TFDS has no common base for its network, checksum and file errors.
    try:
        builder = _prepared(tfds, name, root) or _prepare_once(tfds, name, root)
        raw = {"class_names": np.array(builder.info.features["label"].names)}
        for split in ("train", "test"):
            tensors = builder.as_dataset(split, batch_size=-1, as_supervised=False)
            raw[f"x_{split}"], raw[f"y_{split}"] = (
                tensors["image"].numpy(),
                tensors["label"].numpy(),
            )
    except Exception as error:
        raise UsageError(
            f"it could not be downloaded or read in {root!r} ({error!s:.300}). {_ADVICE}"
        ) from None
    return raw


def _prepared(tfds: Any, name: str, root: str) -> Any:
    """Opens the newest prepared version, without the network calls of `tfds.builder`."""
    folders = [path.parent for path in pathlib.Path(root, name).glob("*/dataset_info.json")]
    folders = [folder for folder in folders if re.fullmatch(r"\d+\.\d+\.\d+", folder.name)]
    if not folders:
        return None
    return tfds.builder_from_directory(max(folders, key=lambda f: tfds.core.Version(f.name)))


def _prepare_once(tfds: Any, name: str, root: str) -> Any:
    """Of the workers that share `root`, one downloads. TFDS itself takes no lock."""
    if "://" in root:  # A bucket has no locks.
        return _download(tfds, name, root)
    os.makedirs(root, exist_ok=True)
    with open(os.path.join(root, f".{name}.lock"), "a") as lock:
        if not locks.acquire(lock, wait=False):
            print(f"Waiting for another process to prepare {name} in {root!r}.", flush=True)
            locks.acquire(lock, wait=True)
        return _prepared(tfds, name, root) or _download(tfds, name, root)


def _download(tfds: Any, name: str, root: str) -> Any:
    builder_class = tfds.builder_cls(name)
    # Offline, TFDS retries for minutes. Ask the download's host once first.
    for url in list(builder_class.url_infos or ())[:1]:
        try:
            request = urllib.request.Request(url, method="HEAD")
            urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS).close()
        except urllib.error.HTTPError:
            pass  # The host answered; it may only dislike HEAD.
    builder = builder_class(data_dir=root)
    builder.download_and_prepare()
    return builder
