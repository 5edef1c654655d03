"""Event files: their records, and the folder in which a run can write without hiding another.

TensorBoard draws one curve for each folder, and drops the points from any step that comes again.
"""

import itertools
import os
import struct
from collections.abc import Iterator
from typing import Any

import google_crc32c
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.tensorflow_stub.io import gfile as tensorboard_gfile

from tf_fractal.lazy import tf

SUFFIX = ".fractal"
LOSS_TAG = "fractal/loss"
_HEADER_BYTES = 12
_CHECKSUM_BYTES = 4
_TAIL_BYTES = 2**16


def is_remote(path: str) -> bool:
    return "://" in path


def file_layer(path: str) -> Any:
    """Returns TensorFlow's for the schemes that it knows, and TensorBoard's own for other paths."""
    if is_remote(path) and path.partition("://")[0] in tf.io.gfile.get_registered_schemes():
        return tf.io.gfile
    return tensorboard_gfile


def record(event: Event) -> bytes:
    """Returns the event in the TFRecord format."""
    content = event.SerializeToString()
    return _checked(struct.pack("<Q", len(content))) + _checked(content)


def choose_run(log_dir: str, step: int, own: str | None) -> tuple[str, list[Event]]:
    """Returns a subfolder whose steps all come before `step`, and the last events in it.

    That is the run's `own` or the newest, if it can be, and otherwise a new one. The first is "".
    """
    names = itertools.chain([""], (f"run_{number}" for number in itertools.count(2)))
    used = list(itertools.takewhile(lambda name: _files_in(log_dir, name), names))
    for name in [own, *used[-1:]]:
        if name is not None and name in used and step > 0:
            events = _last_events(log_dir, name)
            if all(event.step < step for event in events if _is_update(event)):
                return name, events
    return (f"run_{len(used) + 1}" if used else ""), []


def _files_in(log_dir: str, run: str) -> list[str]:
    folder = os.path.join(log_dir, run)
    layer = file_layer(log_dir)
    names = layer.listdir(folder) if layer.isdir(folder) else []
    return sorted(os.path.join(folder, name) for name in names if name.endswith(SUFFIX))


def _last_events(log_dir: str, run: str) -> list[Event]:
    """Returns the end of the newest file that holds an update."""
    for path in reversed(_files_in(log_dir, run)):
        events = list(_events_in(_tail(path)))
        if any(map(_is_update, events)):
            return events
    return []


def _tail(path: str) -> bytes:
    if is_remote(path):
        with file_layer(path).GFile(path, "rb") as file:
            return file.read()[-_TAIL_BYTES:]
    with open(path, "rb") as file:
        file.seek(max(0, os.path.getsize(path) - _TAIL_BYTES))
        return file.read()


def _events_in(content: bytes) -> Iterator[Event]:
    """Finds the whole records, by their checksums, in bytes that may begin and end within one."""
    start = 0
    while start + _HEADER_BYTES <= len(content):
        header = content[start : start + _HEADER_BYTES]
        if header != _checked(header[:-_CHECKSUM_BYTES]):
            start += 1
            continue
        start += _HEADER_BYTES
        end = start + struct.unpack_from("<Q", header)[0]
        if end + _CHECKSUM_BYTES <= len(content):
            yield Event.FromString(content[start:end])
        start = end + _CHECKSUM_BYTES


def _is_update(event: Event) -> bool:
    return any(value.tag == LOSS_TAG for value in event.summary.value)


def _checked(content: bytes) -> bytes:
    """Appends the masked checksum of the TFRecord format."""
    crc = google_crc32c.value(content)
    return content + struct.pack("<I", ((crc >> 15 | crc << 17) + 0xA282EAD8) & 0xFFFFFFFF)
