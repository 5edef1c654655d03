"""Guards a run's work directory, and writes its files.

Three things hold, however a run ends: no other run is overwritten, no file of the user's is
overwritten, and every file is either the old one or the new one, never a part of either.
"""

import contextlib
import hashlib
import io
import json
import os
import pathlib
import warnings
from collections.abc import Iterator
from typing import Any

import filelock
from matplotlib.figure import Figure

from tf_fractal.trainers import UsageError
from tf_fractal.trainers.training import checkpoint, formats, identity
from tf_fractal.trainers.training.settings import Settings

_LOCK = ".tf_fractal.lock"
_PARTIAL = ".tf_fractal.partial"
_DPI = 110


class Workdir:
    """The directory of one run. The trainer writes every file there but the logs through it.

    Args:
        settings: The run's flags.
        run: The run's identity.

    Attributes:
        path: The directory.
    """

    def __init__(self, settings: Settings, run: identity.Identity) -> None:
        name = settings.workdir or identity.default_directory(settings, run)
        self.path = pathlib.Path(name).expanduser()
        self._flag = f"--workdir={name!r}"  # How messages name the directory.
        self._checkpoint = self.path / formats.CHECKPOINT
        self._run = run
        self._record: formats.Record = {}

    def inspect(self) -> dict[str, Any]:
        """Checks that this run may use the directory. It writes nothing.

        Returns:
            What the trainer chose when it began the run held here. For a new run, nothing.

        Raises:
            UsageError: If going on would overwrite another run or a file of the user's, or if the
                checkpoint is lost.
        """
        has_checkpoint = os.path.lexists(self._checkpoint)
        self._record = self._read_record(has_checkpoint)
        if has_checkpoint and not _has_readable_content(self._checkpoint):
            raise UsageError(checkpoint.DAMAGED)
        for name in formats.OUTPUTS:
            self._check_replaceable(name)
        if not has_checkpoint and os.path.exists(self.path / "model.keras"):
            raise UsageError(
                f"{self._flag} holds a model, but its checkpoint is missing. "
                "Restore that, or choose another directory."
            )
        return self._record["choices"]

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Creates the directory, and keeps other runs out of it until the context ends.

        Raises:
            UsageError: If another run has it, if it cannot be written, or if `inspect` refuses it.
        """
        with contextlib.ExitStack() as stack:
            try:
                self._checkpoint.parent.mkdir(parents=True, exist_ok=True)
                stack.enter_context(filelock.FileLock(self.path / _LOCK, blocking=False))
            except filelock.Timeout:
                raise UsageError(f"{self._flag} is in use by another run.") from None
            except OSError as error:
                raise UsageError(
                    f"--workdir must be a directory that can be written. Received: {error}"
                ) from None
            self.inspect()  # Another run may have come and gone before the lock was taken.
            yield

    def write_record(self, choices: dict[str, Any]) -> None:
        """Writes the run's identity and the trainer's `choices` for it, in the newest format."""
        self._record["choices"] = {**self._record["choices"], **choices}
        self._record["format_version"] = formats.FORMAT_VERSION
        self._record["run"] = self._run
        self._write_atomically(formats.RECORD, _as_json(self._record))

    def read_checkpoint(self) -> bytes:
        """Returns the checkpoint's content, which is empty only if there is no checkpoint."""
        if not self._checkpoint.exists():
            return b""
        return self._checkpoint.read_bytes()

    def write_checkpoint(self, content: bytes) -> None:
        """Replaces the checkpoint."""
        self._write_atomically(formats.CHECKPOINT, content)

    def write(self, name: str, content: bytes) -> None:
        """Writes one of `formats.OUTPUTS`, and records its hash."""
        # Both hashes are recorded first, since a kill may leave either file.
        hashes = {hashlib.sha256(content).hexdigest()}
        old_hash = self._check_replaceable(name)
        if old_hash is not None:
            hashes.add(old_hash)
        self._record["files"][name] = sorted(hashes)
        self._write_atomically(formats.RECORD, _as_json(self._record))
        self._write_atomically(name, content)

    def write_json(self, name: str, content: Any) -> None:
        """Writes one of `formats.OUTPUTS` as JSON."""
        self.write(name, _as_json(content))

    def write_figure(self, name: str, figure: Figure) -> None:
        """Writes one of `formats.OUTPUTS` as a PNG image."""
        buffer = io.BytesIO()
        with warnings.catch_warnings():
            # The font may lack the letters of a class's name, whose number is then drawn too.
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            figure.savefig(buffer, format="png", dpi=_DPI)
        self.write(name, buffer.getvalue())

    def _read_record(self, has_checkpoint: bool) -> formats.Record:
        """Returns the record of the run held here, which must be this run, or a new record."""
        if not os.path.lexists(self.path / formats.RECORD):
            if has_checkpoint:
                raise UsageError(f"{self._flag} holds a checkpoint but no run.json.")
            return formats.new_record()
        record = formats.read_record(self.path)
        if not has_checkpoint and not record["files"]:
            # That run died before its first update, so any other may take its place.
            return formats.new_record()
        self._check_same_run(record["run"])
        return record

    def _check_same_run(self, before: identity.Identity) -> None:
        # The micro-batch matters only to batch normalisation, and only if the user chose its size.
        has_no_batch_norm = before.get("model") in ("logistic", "cnn")
        if has_no_batch_norm or before.get("micro_batch_size") is None:
            before.pop("micro_batch_size", None)
        differences = identity.describe_differences(before, self._run)
        if differences:
            raise UsageError(
                f"{self._flag} holds a different run: {differences}. "
                "Give another --workdir to train anew, or the same flags and data to resume."
            )

    def _check_replaceable(self, name: str) -> str | None:
        """Returns the hash of the file of this name, if any, provided that the trainer wrote it."""
        if not os.path.lexists(self.path / name):
            return None
        found = formats.file_hash(self.path / name)
        if found not in self._record["files"].get(name, ()):
            raise UsageError(
                f"{self._flag} holds a {name} that the trainer did not write, and "
                "would overwrite. Move that file, or give another --workdir."
            )
        return found

    def _write_atomically(self, name: str, content: bytes) -> None:
        """Replaces a file. If the process is killed or the write fails, the old one remains."""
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
            raise UsageError(self._describe_failed_write(name, error)) from None

    def _describe_failed_write(self, name: str, error: OSError) -> str:
        if not os.path.isdir(self._checkpoint.parent):
            return f"{self._flag} was deleted or moved during the run."
        message = f"{name} cannot be written in {self._flag}: {error.strerror}."
        if os.path.exists(self._checkpoint):
            message += " The last checkpoint stands, and the same command resumes from it."
        return message


def _has_readable_content(path: pathlib.Path) -> bool:
    return os.path.isfile(path) and os.access(path, os.R_OK) and path.stat().st_size > 0


def _as_json(content: Any) -> bytes:
    return (json.dumps(content, indent=2) + "\n").encode("ascii")
