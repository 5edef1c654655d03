"""Defines the format of a work directory, and upgrades the formats of earlier releases.

The directory's run.json is called its record. In the newest format, it holds:

- `format_version`, and `began_in_format`: the format in which the run was started.
- `run`: the run's identity (see `identity.py`).
- `choices`: what the trainer chose by itself and a resumed run must keep, such as its micro-batch.
- `files`: the SHA-256 hashes of the outputs that the trainer wrote, by name.

To change the format, raise `FORMAT_VERSION`, and add a function to `_UPGRADES`.
"""

import contextlib
import hashlib
import json
import pathlib
from typing import Any

from tf_fractal.trainers import UsageError
from tf_fractal.trainers.data.arrays import DEFAULT_CLASS_COUNT
from tf_fractal.trainers.data.pixels import SIXTEEN_BITS
from tf_fractal.trainers.training import identity

Record = dict[str, Any]

FORMAT_VERSION = 4
RECORD = "run.json"
CHECKPOINT = "checkpoints/latest.npz"
OUTPUTS = (
    "model.keras",
    "class_names.json",
    "result.json",
    "held_out.tsv",
    "loss.png",
    "confusion.png",
    "mistakes.png",
)

# A checkpoint has no version of its own. These are the keys that an earlier one may lack.
_CHECKPOINT_DEFAULTS = {
    "skipped": 0,
    "best": None,
    "steps_asked": None,
    "tail_start": None,
    "epochs": (),
}


def new_record() -> Record:
    """Returns the record of a directory in which no run has begun."""
    return {"began_in_format": FORMAT_VERSION, "choices": {}, "files": {}}


def read_record(folder: pathlib.Path) -> Record:
    """Returns a directory's record, upgraded to the newest format.

    Raises:
        UsageError: If the record is missing or damaged, or a later release wrote it.
    """
    path = folder / RECORD
    try:
        record = json.loads(path.read_bytes())
        version = record["format_version"]
        if version not in range(1, FORMAT_VERSION + 1):
            raise UsageError(
                f"--workdir={str(folder)!r} has format version {version!r}, and this release "
                f"reads versions 1 to {FORMAT_VERSION}. Upgrade tf_fractal."
            )
        for old_version in range(int(version), FORMAT_VERSION):
            _UPGRADES[old_version](record, folder)
        record["run"] = {**identity.LATER_FLAG_DEFAULTS, **record["run"]}
        return _validated(record)
    except (OSError, ValueError, KeyError, TypeError):
        raise UsageError(f"{str(path)!r} in --workdir is damaged, or not this tool's.") from None


def upgrade_checkpoint(state: dict[str, Any]) -> dict[str, Any]:
    """Returns a decoded checkpoint of any format, in the newest."""
    return {**_CHECKPOINT_DEFAULTS, **state}


def file_hash(path: pathlib.Path) -> str | None:
    """Returns a file's SHA-256, or None for anything but a file that can be read."""
    with contextlib.suppress(OSError):
        if path.is_file():
            return hashlib.sha256(path.read_bytes()).hexdigest()
    return None


def _upgrade_from_format_1(record: Record, folder: pathlib.Path) -> None:
    """Adds the choices. Format 1 had ten classes whatever the labels, and chose no micro-batch."""
    record["choices"] = {"classes": DEFAULT_CLASS_COUNT, "pieces": None}


def _upgrade_from_format_2(record: Record, folder: pathlib.Path) -> None:
    """Drops the learning rate of a preconditioned run, which format 2 recorded but ignored."""
    if record["run"]["optimizer"] == "preconditioned":
        del record["run"]["learning_rate"]


def _upgrade_from_format_3(record: Record, folder: pathlib.Path) -> None:
    """Adds the format that the run began in, its pixel value of white, and its outputs' hashes."""
    record["began_in_format"] = record["format_version"]
    record["choices"].setdefault("white", SIXTEEN_BITS)
    # These formats wrote all their outputs together, at the end. So beside an unfinished run, any
    # file with the name of an output is the user's.
    record["files"] = {}
    is_finished = (folder / "class_names.json").exists() or (folder / "result.json").exists()
    if is_finished:
        written = [name for name in OUTPUTS if (folder / name).is_file()]
        record["files"] = {name: [file_hash(folder / name)] for name in written}


# Each changes a record of its format, in place, into one of the next.
_UPGRADES = {1: _upgrade_from_format_1, 2: _upgrade_from_format_2, 3: _upgrade_from_format_3}


def _validated(record: Record) -> Record:
    """Returns the parts of a record. Raises `KeyError` or the like if one is malformed."""
    choices = {**record["choices"]}
    if not {"classes", "pieces"} <= choices.keys():
        raise KeyError("choices")
    return {
        "began_in_format": int(record["began_in_format"]),
        "run": record["run"],
        "choices": choices,
        "files": {**record["files"]},
    }
