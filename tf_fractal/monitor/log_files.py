"""Event files: the format of their records, and the choice of a folder for a run.

TensorBoard draws one curve for each folder, and drops the points from any step that comes again.
So a run that would repeat a step gets a subfolder: `run_2`, `run_3` and so on.
"""

import os
import struct
from collections.abc import Iterator
from typing import Any

import google_crc32c
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.tensorflow_stub.io import gfile as tensorboard_gfile

from tf_fractal.lazy import tf

SUFFIX = ".fractal"  # It tells the monitor's files from those of other writers.

_LOSS_TAG = "fractal/loss"
_TAIL_BYTES = 2**16  # how much of an earlier file is read to find its last step

# A TFRecord is the content's length and then the content, each followed by a masked checksum.
_LENGTH = struct.Struct("<Q")
_CHECKSUM = struct.Struct("<I")
_HEADER_BYTES = _LENGTH.size + _CHECKSUM.size
_MASK_DELTA = 0xA282EAD8


def is_remote(path: str) -> bool:
    """Returns whether the path has a scheme, such as `gs://`."""
    return "://" in path


def file_system(path: str) -> Any:
    """Returns TensorFlow's `gfile` for a scheme that it knows, and otherwise TensorBoard's."""
    if is_remote(path):
        scheme = path.partition("://")[0]
        if scheme in tf.io.gfile.get_registered_schemes():
            return tf.io.gfile
    return tensorboard_gfile


def to_record(event: Event) -> bytes:
    """Returns the event in the TFRecord format."""
    # TensorBoard's `RecordWriter` gives the same bytes, but computes the checksums in Python. It
    # takes 6.4 times as long to write a step's record: 5% of a small network's step, not 0.8%.
    content = event.SerializeToString()
    return _with_checksum(_LENGTH.pack(len(content))) + _with_checksum(content)


def choose_run(log_dir: str, step: int, own_run: str | None) -> tuple[str, list[Event]]:
    """Chooses a subfolder in which a run can write without hiding any points.

    Args:
        log_dir: The folder that the user gave.
        step: The first step that the run will log.
        own_run: The subfolder that this monitor last wrote to, if any.

    Returns:
        The subfolder's name, where "" is `log_dir` itself, and the last events in it. It is the
        monitor's own or else the newest, if its steps all come before `step`. Otherwise it is new.
    """
    used_runs = _used_runs(log_dir)
    if step > 0 and used_runs:
        for run in (own_run, used_runs[-1]):
            if run is None or run not in used_runs:
                continue
            events = _last_events(log_dir, run)
            if all(event.step < step for event in events if _is_update(event)):
                return run, events
    return _run_name(len(used_runs)), []


def _run_name(index: int) -> str:
    """Returns the subfolder of the run with this index, counted from 0."""
    return f"run_{index + 1}" if index > 0 else ""


def _used_runs(log_dir: str) -> list[str]:
    """Returns the subfolders that hold the monitor's files, oldest first."""
    runs: list[str] = []
    while _event_files(log_dir, _run_name(len(runs))):
        runs.append(_run_name(len(runs)))
    return runs


def _event_files(log_dir: str, run: str) -> list[str]:
    """Returns the paths of the monitor's files in a subfolder, oldest first."""
    folder = os.path.join(log_dir, run)
    gfile = file_system(log_dir)
    if not gfile.isdir(folder):
        return []
    names = [name for name in gfile.listdir(folder) if name.endswith(SUFFIX)]
    return sorted(os.path.join(folder, name) for name in names)


def _last_events(log_dir: str, run: str) -> list[Event]:
    """Returns the events at the end of the newest file that holds an update."""
    for path in reversed(_event_files(log_dir, run)):
        events = list(_parse_events(_read_tail(path)))
        if any(_is_update(event) for event in events):
            return events
    return []


def _read_tail(path: str) -> bytes:
    """Returns the last bytes of a file."""
    if is_remote(path):
        with file_system(path).GFile(path, "rb") as file:
            return file.read()[-_TAIL_BYTES:]
    with open(path, "rb") as file:
        file.seek(max(0, os.path.getsize(path) - _TAIL_BYTES))
        return file.read()


def _parse_events(content: bytes) -> Iterator[Event]:
    """Yields the events of the whole records, in bytes that may begin and end within one."""
    start = 0
    while start + _HEADER_BYTES <= len(content):
        header = content[start : start + _HEADER_BYTES]
        if header != _with_checksum(header[: _LENGTH.size]):  # No record begins here.
            start += 1
            continue
        (length,) = _LENGTH.unpack_from(header)
        start += _HEADER_BYTES
        end = start + length
        if end + _CHECKSUM.size <= len(content):
            yield Event.FromString(content[start:end])
        start = end + _CHECKSUM.size


def _is_update(event: Event) -> bool:
    """Returns whether the event is the one that the monitor logs for each update."""
    return any(value.tag == _LOSS_TAG for value in event.summary.value)


def _with_checksum(content: bytes) -> bytes:
    """Returns the bytes followed by their masked checksum."""
    checksum = google_crc32c.value(content)
    rotated = checksum >> 15 | checksum << 17
    masked = (rotated + _MASK_DELTA) & 0xFFFFFFFF
    return content + _CHECKSUM.pack(masked)
