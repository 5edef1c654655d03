"""The work directory: what it holds, and which runs may go on in it."""

import contextlib
import dataclasses
import hashlib
import json
import os
import pathlib
from collections.abc import Iterator
from typing import Any

from tf_fractal.trainers import UsageError, locks
from tf_fractal.trainers.data.arrays import CLASSES
from tf_fractal.trainers.training.settings import Settings

FORMAT_VERSION = 2

_FREE_FLAGS = (
    *("epochs", "steps", "workdir", "deterministic", "on_divergence", "strategy", "cpu_replicas"),
    *("data_dir", "data_file", "image_dir", "image_size"),  # The data's fingerprint covers these.
)
_LABELS = {
    "replicas": "strategy or --cpu_replicas (replicas)",
    "data": "data_file, --data_dir or --image_dir (content)",
}
# Format 1 did not record this, and its default directories must keep their names.
_NOT_IN_THE_NAME = ("jit_compile",)


def identity(
    settings: Settings, batch_size: int, replicas: int, fingerprint: str
) -> dict[str, Any]:
    """Returns what decides a run's weights, apart from how long it lasts."""
    values = {**dataclasses.asdict(settings), "batch_size": batch_size}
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
        f"--{_LABELS.get(name, name)} was {before[name]} and is now {value}"
        for name, value in now.items()
        if name in before and before[name] != value
    )


class Workdir:
    def __init__(self, settings: Settings, run: dict[str, Any]) -> None:
        named = {name: value for name, value in run.items() if name not in _NOT_IN_THE_NAME}
        digest = hashlib.sha256(json.dumps(named, sort_keys=True).encode()).hexdigest()[:6]
        default = f"runs/{settings.model}-{settings.schedule}-{digest}"
        self._name = settings.workdir or default
        self.path = pathlib.Path(self._name).expanduser()
        self.checkpoint = self.path / "checkpoints" / "latest.npz"
        self._run = run

    def earlier_choices(self) -> dict[str, Any]:
        """Returns what the trainer chose for the run held here, or refuses another run."""
        path = self.path / "run.json"
        has_progress = os.path.exists(self.checkpoint) or os.path.exists(self.path / "result.json")
        if not os.path.exists(path):
            if has_progress:
                raise UsageError(f"--workdir={self._name!r} holds results but no run.json.")
            return {}
        before, choices = self._read_record(path)
        if not has_progress:  # A run that died before its first update binds no later one.
            return {}
        # Only batch normalisation feels the micro-batch, and only the user's own size binds.
        if before.get("model") != "resnet" or before.get("micro_batch_size") is None:
            before.pop("micro_batch_size", None)
        if changed := differences(before, self._run):
            raise UsageError(
                f"--workdir={self._name!r} holds a different run: {changed}. "
                "Use the same flags to resume it, or another directory."
            )
        return choices

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Holds the directory for this run, or refuses and leaves it as it was."""
        if "://" in self._name:
            raise UsageError(f"--workdir must be a local or mounted path. Received: {self._name!r}")
        with contextlib.ExitStack() as stack:
            try:
                self.checkpoint.parent.mkdir(parents=True, exist_ok=True)
                lock = stack.enter_context((self.path / ".lock").open("a"))
                if not locks.acquire(lock, wait=False):
                    raise UsageError(f"--workdir={self._name!r} is in use by another run.")
                self.earlier_choices()  # Another run may have come and gone since the first look.
            except OSError as error:
                raise _unwritable(error) from None
            yield

    def record(self, choices: dict[str, Any]) -> None:
        """Writes the run's identity and the trainer's `choices` for it, in the newest format."""
        content = {"format_version": FORMAT_VERSION, "run": self._run, "choices": choices}
        try:
            self.write_json("run.json", content)
        except OSError as error:
            raise _unwritable(error) from None

    def read_checkpoint(self) -> bytes:
        return self.checkpoint.read_bytes() if self.checkpoint.exists() else b""

    def write_json(self, name: str, content: Any) -> None:
        write_atomically(self.path / name, (json.dumps(content, indent=2) + "\n").encode("ascii"))

    def _read_record(self, path: pathlib.Path) -> tuple[dict[str, Any], dict[str, Any]]:
        try:
            record = json.loads(path.read_bytes())
            version = record["format_version"]
            if version == 1:  # It had ten classes whatever the labels, and chose no pieces.
                return dict(record["run"]), {"classes": CLASSES, "pieces": None}
            if version == FORMAT_VERSION:
                choices = {name: record["choices"][name] for name in ("classes", "pieces")}
                return dict(record["run"]), choices
        except (OSError, ValueError, KeyError, TypeError):
            raise UsageError(
                f"{str(path)!r} in --workdir is damaged, or not this tool's."
            ) from None
        raise UsageError(
            f"--workdir={self._name!r} has format version {version!r}, and this release "
            f"reads versions 1 to {FORMAT_VERSION}. Upgrade tf_fractal."
        )


def _unwritable(error: OSError) -> UsageError:
    return UsageError(f"--workdir must be a directory that can be written. Received: {error}")


def write_atomically(path: pathlib.Path, content: bytes) -> None:
    """Leaves the old file or the new one, whenever the process is killed."""
    partial = path.with_name(path.name + ".partial")
    with partial.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    os.replace(partial, path)
