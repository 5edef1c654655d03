"""The work directory: what it holds, and which runs may go on in it."""

import contextlib
import hashlib
import io
import json
import os
import pathlib
import re
from collections.abc import Iterator
from typing import Any

import filelock
from matplotlib.figure import Figure

from tf_fractal.trainers import UsageError
from tf_fractal.trainers.data.arrays import CLASSES
from tf_fractal.trainers.data.pixels import SIXTEEN_BITS
from tf_fractal.trainers.training import checkpoint
from tf_fractal.trainers.training.settings import NETWORKS, PAPER_DEFAULTS, Settings

FORMAT_VERSION = 4

# run.json holds the hashes of what the trainer wrote under these names, and it replaces no other.
OUTPUTS = (
    *("model.keras", "class_names.json", "result.json", "held_out.tsv"),
    *("loss.png", "confusion.png", "mistakes.png"),
)
_CHECKPOINT = "checkpoints/latest.npz"
_LOCK = ".tf_fractal.lock"
_PARTIAL = ".tf_fractal.partial"

_FREE_FLAGS = (
    *("epochs", "steps", "workdir", "deterministic", "on_divergence", "strategy", "cpu_replicas"),
    *("data_dir", "data_file", "image_dir", "image_size"),  # The data's fingerprint covers these.
    *("dataset", "fine_tune"),  # So do the fingerprints of the data and of a model's file.
    *("keep_best", "curvature_every"),
)
_LABELS = {
    "replicas": "strategy or --cpu_replicas (replicas)",
    "decay_steps": "steps or --epochs (the decay's length in updates)",
}
_OTHER_DATA = (
    "the training pictures or their classes differ "
    "(see --image_dir, --image_size, --data_file or --data_dir)"
)
# Format 1 did not record this, and its default directories must keep their names.
_NOT_IN_THE_NAME = ("jit_compile",)
# Runs from before these flags had these values, and did not record them.
_ADDED_LATER = {"augment": "none", "pixels": None, "linear_warmup_steps": 0, "decay": "none"}
_LONGEST_LABEL = 120


def identity(
    settings: Settings, batch_size: int, replicas: int, fingerprint: str
) -> dict[str, Any]:
    """Returns what decides a run's weights, apart from how long it lasts."""
    values = {**settings.flags(), "batch_size": batch_size}
    for name in _FREE_FLAGS:
        del values[name]
    values.update(replicas=replicas, data=fingerprint)
    # Batch normalisation and dropout depend on how a batch is divided; logistic has neither.
    if settings.model == "logistic":
        del values["replicas"], values["micro_batch_size"]
    if settings.model != "cnn":  # XLA draws other dropout masks.
        del values["jit_compile"]
    return values


def differences(before: dict[str, Any], now: dict[str, Any]) -> str:
    return "; ".join(
        _OTHER_DATA
        if name == "data"
        else f"--{_LABELS.get(name, name)} was {before[name]} and is now {value}"
        for name, value in now.items()
        if name in before and before[name] != value
    )


def begun_before_format_4(settings: Settings) -> dict[str, dict[str, Any]]:
    """Returns the records of such runs in --workdir, or in the directories it may default to."""
    if settings.workdir is None:
        folders = sorted(pathlib.Path().glob(f"runs/{settings.network}-{settings.schedule}-*"))
    else:
        folders = [pathlib.Path(settings.workdir).expanduser()]
    found = {}
    for folder in folders:
        with contextlib.suppress(UsageError):  # `Workdir` reports it, if the run is to go there.
            record = _read_record(folder)
            if record["began_in_format"] < 4 and os.path.exists(folder / _CHECKPOINT):
                found[str(folder)] = record
    return found


def _default_name(settings: Settings, run: dict[str, Any]) -> str:
    """Shows the flags that were changed. The hash at its end is what finds the run again."""
    named = {
        name: value
        for name, value in run.items()
        if name not in _NOT_IN_THE_NAME and (name, value) not in _ADDED_LATER.items()
    }
    if (settings.optimizer, settings.learning_rate) == ("preconditioned", 1):
        # Format 2 named such a run after the paper's rate, which it ignored.
        named["learning_rate"] = PAPER_DEFAULTS.get(settings.model, {}).get("learning_rate", 1.0)
    digest = hashlib.sha256(json.dumps(named, sort_keys=True).encode()).hexdigest()[:6]
    stem = f"runs/{settings.network}-{settings.schedule}"
    existing = min(pathlib.Path().glob(f"{stem}*-{digest}"), default=None)
    if existing is not None:
        return existing.as_posix()
    changed = [name for name in settings.changed if name in run and name != "schedule"]
    shown = [f"-{name}={run[name]}" for name in changed]
    if settings.model not in NETWORKS:
        shown.insert(0, f"-{pathlib.Path(settings.model).stem}")
    label = re.sub(r"[^\w.=-]", "_", "".join(shown), flags=re.ASCII)
    return f"{stem}{label[:_LONGEST_LABEL]}-{digest}"


class Workdir:
    """The directory of one run. Every file that the trainer writes there goes through it."""

    def __init__(self, settings: Settings, run: dict[str, Any]) -> None:
        self._name = settings.workdir or _default_name(settings, run)
        self.path = pathlib.Path(self._name).expanduser()
        self.checkpoint = self.path / _CHECKPOINT
        self._run = run
        self._record: dict[str, Any] = {}

    def earlier_choices(self) -> dict[str, Any]:
        """Returns what the trainer chose for the run held here.

        Raises:
            UsageError: If going on would overwrite another run, or a file of the user's.
        """
        has_checkpoint = os.path.lexists(self.checkpoint)
        self._record = {"began_in_format": FORMAT_VERSION, "choices": {}, "files": {}}
        if os.path.lexists(self.path / "run.json"):
            earlier = _read_record(self.path)
            # A run that died before its first update binds no later one.
            if has_checkpoint or earlier["files"]:
                self._require_same_run(earlier["run"])
                self._record = earlier
        elif has_checkpoint:
            raise UsageError(f"--workdir={self._name!r} holds a checkpoint but no run.json.")
        is_readable = os.path.isfile(self.checkpoint) and os.access(self.checkpoint, os.R_OK)
        if has_checkpoint and not (is_readable and self.checkpoint.stat().st_size):
            raise UsageError(checkpoint.DAMAGED)
        for name in OUTPUTS:
            self._require_own(name)
        if not has_checkpoint and os.path.exists(self.path / "model.keras"):
            raise UsageError(
                f"--workdir={self._name!r} holds a model, but its checkpoint is missing. "
                "Restore that, or choose another directory."
            )
        return self._record["choices"]

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Holds the directory for this run, or refuses and leaves it as it was."""
        with contextlib.ExitStack() as stack:
            try:
                self.checkpoint.parent.mkdir(parents=True, exist_ok=True)
                stack.enter_context(filelock.FileLock(self.path / _LOCK, blocking=False))
            except filelock.Timeout:
                raise UsageError(f"--workdir={self._name!r} is in use by another run.") from None
            except OSError as error:
                raise UsageError(
                    f"--workdir must be a directory that can be written. Received: {error}"
                ) from None
            self.earlier_choices()  # Another run may have come and gone since the first look.
            yield

    def record(self, choices: dict[str, Any]) -> None:
        """Writes the run's identity and the trainer's `choices` for it, in the newest format."""
        choices = {**self._record["choices"], **choices}
        self._record.update(format_version=FORMAT_VERSION, run=self._run, choices=choices)
        self._replace("run.json", _as_json(self._record))

    def read_checkpoint(self) -> bytes:
        """Returns the checkpoint's content, which is empty only if there is no checkpoint."""
        return self.checkpoint.read_bytes() if self.checkpoint.exists() else b""

    def write_checkpoint(self, content: bytes) -> None:
        self._replace(_CHECKPOINT, content)

    def write(self, name: str, content: bytes) -> None:
        """Writes one of `OUTPUTS`."""
        # Both hashes are recorded first, since a kill may leave either file.
        hashes = {self._require_own(name), hashlib.sha256(content).hexdigest()}
        self._record["files"][name] = sorted(filter(None, hashes))
        self._replace("run.json", _as_json(self._record))
        self._replace(name, content)

    def write_json(self, name: str, content: Any) -> None:
        self.write(name, _as_json(content))

    def write_figure(self, name: str, figure: Figure) -> None:
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=110)
        self.write(name, buffer.getvalue())

    def _require_own(self, name: str) -> str | None:
        """Returns the hash of the trainer's file of this name, or None if there is no file."""
        if not os.path.lexists(self.path / name):
            return None
        found = _hash(self.path / name)
        if found not in self._record["files"].get(name, ()):
            raise UsageError(
                f"--workdir={self._name!r} holds a {name} that the trainer did not write, and "
                "would overwrite. Move that file, or give another --workdir."
            )
        return found

    def _replace(self, name: str, content: bytes) -> None:
        """Leaves the old file or the new one, whenever the process is killed or a write fails."""
        partial = self.path / _PARTIAL
        try:
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial, self.path / name)
        except OSError as error:
            with contextlib.suppress(OSError):
                partial.unlink()
            message = f"{name} cannot be written in --workdir={self._name!r}: {error.strerror}."
            if not os.path.isdir(self.checkpoint.parent):
                message = f"--workdir={self._name!r} was deleted or moved during the run."
            elif os.path.exists(self.checkpoint):
                message += " The last checkpoint stands, and the same command resumes from it."
            raise UsageError(message) from None

    def _require_same_run(self, before: dict[str, Any]) -> None:
        # Only batch normalisation feels the micro-batch, and only the user's own size binds.
        if before.get("model") in ("logistic", "cnn") or before.get("micro_batch_size") is None:
            before.pop("micro_batch_size", None)
        changed = differences(before, self._run)
        if changed:
            raise UsageError(
                f"--workdir={self._name!r} holds a different run: {changed}. "
                "Give another --workdir to train anew, or the same flags and data to resume."
            )


def _read_record(folder: pathlib.Path) -> dict[str, Any]:
    """Returns a directory's run.json, in the newest format."""
    path = folder / "run.json"
    try:
        record = json.loads(path.read_bytes())
        version = record["format_version"]
        if version in range(1, FORMAT_VERSION + 1):
            record = _upgraded(record, folder)
            choices = record["choices"]
            return {
                "began_in_format": int(record["began_in_format"]),
                "run": {**record["run"]},
                "choices": {**choices, "classes": choices["classes"], "pieces": choices["pieces"]},
                "files": {**record["files"]},
            }
    except (OSError, ValueError, KeyError, TypeError):
        raise UsageError(f"{str(path)!r} in --workdir is damaged, or not this tool's.") from None
    raise UsageError(
        f"--workdir={str(folder)!r} has format version {version!r}, and this release "
        f"reads versions 1 to {FORMAT_VERSION}. Upgrade tf_fractal."
    )


def _upgraded(record: dict[str, Any], folder: pathlib.Path) -> dict[str, Any]:
    """Brings the run.json of any format to the newest."""
    version = record["format_version"]
    if version == 1:  # It had ten classes whatever the labels, and chose no pieces.
        record["choices"] = {"classes": CLASSES, "pieces": None}
    if version == 2 and record["run"]["optimizer"] == "preconditioned":
        del record["run"]["learning_rate"]  # It was ignored.
    record["run"] = {**_ADDED_LATER, **record["run"]}
    if version <= 3:
        record["began_in_format"] = version
        record["choices"].setdefault("white", SIXTEEN_BITS)
        # They recorded no hashes, and wrote their outputs together, at the end.
        record["files"] = {}
        if any((folder / name).exists() for name in ("class_names.json", "result.json")):
            written = [name for name in OUTPUTS if (folder / name).is_file()]
            record["files"] = {name: [_hash(folder / name)] for name in written}
    return record


def _hash(path: pathlib.Path) -> str | None:
    """Returns a file's SHA-256, or None for anything but a file that can be read."""
    with contextlib.suppress(OSError):
        if path.is_file():
            return hashlib.sha256(path.read_bytes()).hexdigest()
    return None


def _as_json(content: Any) -> bytes:
    return (json.dumps(content, indent=2) + "\n").encode("ascii")
