"""The work directory: what it holds, and which runs may go on in it."""

import contextlib
import dataclasses
import hashlib
import io
import json
import os
import pathlib
from collections.abc import Iterator
from typing import Any

from matplotlib.figure import Figure

from tf_fractal.trainers import UsageError, locks
from tf_fractal.trainers.data.arrays import CLASSES
from tf_fractal.trainers.data.photos import SIXTEEN_BITS
from tf_fractal.trainers.training.settings import PAPER, Settings

FORMAT_VERSION = 3

_FREE_FLAGS = (
    *("epochs", "steps", "workdir", "deterministic", "on_divergence", "strategy", "cpu_replicas"),
    *("data_dir", "data_file", "image_dir", "image_size"),  # The data's fingerprint covers these.
    "keep_best",
)
_LABELS = {"replicas": "strategy or --cpu_replicas (replicas)"}
_OTHER_DATA = (
    "the training pictures or their classes differ "
    "(see --image_dir, --image_size, --data_file or --data_dir)"
)
# Format 1 did not record this, and its default directories must keep their names.
_NOT_IN_THE_NAME = ("jit_compile",)
# Formats 1 and 2 had these values, and did not record them.
_SINCE_FORMAT_3 = {"augment": "none", "pixels": None}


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
        _OTHER_DATA
        if name == "data"
        else f"--{_LABELS.get(name, name)} was {before[name]} and is now {value}"
        for name, value in now.items()
        if name in before and before[name] != value
    )


def earlier_white(settings: Settings) -> int | None:
    """A run begun in format 2 read deep pictures over all 16 bits, and goes on so."""
    path = pathlib.Path(settings.workdir or "").expanduser()
    if settings.workdir is None or not os.path.exists(path / "checkpoints" / "latest.npz"):
        return None
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):  # `Workdir` reports these.
        return json.loads((path / "run.json").read_bytes())["choices"].get("white", SIXTEEN_BITS)
    return None


def _default_name(settings: Settings, run: dict[str, Any]) -> str:
    named = {
        name: value
        for name, value in run.items()
        if name not in _NOT_IN_THE_NAME and (name, value) not in _SINCE_FORMAT_3.items()
    }
    if (settings.optimizer, settings.learning_rate) == ("preconditioned", 1):
        # Format 2 named such a run after the paper's rate, which it ignored.
        named["learning_rate"] = PAPER.get(settings.model, {}).get("learning_rate", 1.0)
    digest = hashlib.sha256(json.dumps(named, sort_keys=True).encode()).hexdigest()[:6]
    return f"runs/{settings.network}-{settings.schedule}-{digest}"


class Workdir:
    def __init__(self, settings: Settings, run: dict[str, Any]) -> None:
        self._name = settings.workdir or _default_name(settings, run)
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
        if before.get("model") in ("logistic", "cnn") or before.get("micro_batch_size") is None:
            before.pop("micro_batch_size", None)
        if changed := differences(before, self._run):
            raise UsageError(
                f"--workdir={self._name!r} holds a different run: {changed}. "
                "Give another --workdir to train anew, or the same flags and data to resume."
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

    def write_figure(self, name: str, figure: Figure) -> None:
        figure.savefig(buffer := io.BytesIO(), format="png", dpi=110)
        write_atomically(self.path / name, buffer.getvalue())

    def _read_record(self, path: pathlib.Path) -> tuple[dict[str, Any], dict[str, Any]]:
        try:
            record = json.loads(path.read_bytes())
            version = record["format_version"]
            if version == 1:  # It had ten classes whatever the labels, and chose no pieces.
                record["choices"] = {"classes": CLASSES, "pieces": None}
            if version == 2 and record["run"]["optimizer"] == "preconditioned":
                del record["run"]["learning_rate"]  # It was ignored.
            if version in range(1, FORMAT_VERSION + 1):
                choices = {name: record["choices"][name] for name in ("classes", "pieces")}
                return {**_SINCE_FORMAT_3, **record["run"]}, {**record["choices"], **choices}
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
