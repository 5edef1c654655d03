"""The work directory: what it holds, and which runs may go on in it."""

import contextlib
import dataclasses
import hashlib
import json
import os
import pathlib
import sys
from collections.abc import Iterator
from typing import IO, Any

from examples import UsageError
from examples.training.settings import Settings

FORMAT_VERSION = 1

_FREE_FLAGS = ("epochs", "steps", "workdir", "data_dir", "data_file", "jit_compile")
_REPLICAS, _DATA = "strategy or --cpu_replicas (replicas)", "data_file or --data_dir (content)"


def identity(
    settings: Settings, batch_size: int, replicas: int, fingerprint: str
) -> dict[str, Any]:
    """Returns what decides a run's weights, apart from how long it lasts."""
    values = {**dataclasses.asdict(settings), "batch_size": batch_size}
    for name in (*_FREE_FLAGS, "strategy", "cpu_replicas"):
        del values[name]
    values.update(replicas=replicas, data=fingerprint)
    # Batch normalisation and dropout depend on how a batch is divided; logistic has neither.
    if settings.model == "logistic":
        del values["replicas"], values["micro_batch_size"]
    return values


def differences(before: dict[str, Any], now: dict[str, Any]) -> str:
    labels = {"replicas": _REPLICAS, "data": _DATA}
    return "; ".join(
        f"--{labels.get(name, name)} was {before[name]} and is now {value}"
        for name, value in now.items()
        if name in before and before[name] != value
    )


class Workdir:
    def __init__(self, settings: Settings, run: dict[str, Any]) -> None:
        digest = hashlib.sha256(json.dumps(run, sort_keys=True).encode()).hexdigest()[:6]
        default = f"runs/{settings.model}-{settings.schedule}-{digest}"
        self._name = settings.workdir or default
        self.path = pathlib.Path(self._name).expanduser()
        self.checkpoint = self.path / "checkpoints" / "latest.npz"
        self._run = run

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Holds the directory for this run, or refuses and leaves it as it was."""
        if "://" in self._name:
            raise UsageError(f"--workdir must be a local or mounted path. Received: {self._name!r}")
        with contextlib.ExitStack() as stack:
            try:
                self.checkpoint.parent.mkdir(parents=True, exist_ok=True)
                _lock(stack.enter_context((self.path / ".lock").open("a")))
                self._check_or_record_run()
            except BlockingIOError:
                raise UsageError(f"--workdir={self._name!r} is in use by another run.") from None
            except OSError as error:
                raise UsageError(
                    f"--workdir must be a directory that can be written. Received: {error}"
                ) from None
            yield

    def read_checkpoint(self) -> bytes:
        return self.checkpoint.read_bytes() if self.checkpoint.exists() else b""

    def write_json(self, name: str, content: dict[str, Any]) -> None:
        write_atomically(self.path / name, (json.dumps(content, indent=2) + "\n").encode())

    def _check_or_record_run(self) -> None:
        path = self.path / "run.json"
        if not path.exists():
            if self.checkpoint.exists() or (self.path / "result.json").exists():
                raise UsageError(f"--workdir={self._name!r} holds results but no run.json.")
            self.write_json(path.name, {"format_version": FORMAT_VERSION, "run": self._run})
            return
        try:
            record = json.loads(path.read_bytes())
            version, before = record["format_version"], dict(record.get("run", {}))
        except (ValueError, KeyError, TypeError):
            raise UsageError(
                f"{str(path)!r} in --workdir is damaged, or not this tool's."
            ) from None
        if version != FORMAT_VERSION:
            raise UsageError(
                f"--workdir={self._name!r} has format version {version!r}, and this release "
                f"reads version {FORMAT_VERSION}. Upgrade tf_fractal."
            )
        if changed := differences(before, self._run):
            raise UsageError(
                f"--workdir={self._name!r} holds a different run: {changed}. "
                "Use the same flags to resume it, or another directory."
            )


def write_atomically(path: pathlib.Path, content: bytes) -> None:
    """Leaves the old file or the new one, whenever the process is killed."""
    partial = path.with_name(path.name + ".partial")
    with partial.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    os.replace(partial, path)


def _lock(file: IO[str]) -> None:
    """Keeps a second run out until this process ends, where the system has such locks."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if isinstance(error, BlockingIOError):  # Some cluster file systems have no locks.
                raise
