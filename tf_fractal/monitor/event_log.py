"""Writes TensorBoard event files at a few microseconds a step.

`tf.summary.scalar` costs more than a small model's training step, and needs TensorFlow. So this
fills in the same protocol buffers and appends them to the file directly.
"""

import contextlib
import errno
import os
import struct
import time
import uuid
import warnings
from typing import Any

import google_crc32c
from tensorboard.compat.proto import types_pb2
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.plugins.custom_scalar import layout_pb2, metadata

from tf_fractal.lazy import tf

_PREFIX = "fractal/"
_CHARTS = {
    "Largest rate and stable rate": ("/at_a_glance/largest_rate", "stable_rate"),
    "Loss and its settled value": ("loss", "/at_a_glance/loss"),
}
# A flush to a bucket uploads the whole file again.
_REMOTE_FLUSH_SECONDS = 30.0


class EventLog:
    """One event file. Local writes reach the disk at once, so an exception loses nothing."""

    def __init__(self, log_dir: str) -> None:
        is_remote = "://" in log_dir
        self._flush_seconds, self._flush_due = _REMOTE_FLUSH_SECONDS * is_remote, 0.0
        self._errors = (OSError, tf.errors.OpError) if is_remote else (OSError,)
        self._templates: dict[tuple[str, ...], tuple[Event, list[list[float]]]] = {}
        self._log_dir, self._file = log_dir, None
        # TensorBoard reads a run's files in the order of their names.
        name = f"events.out.tfevents.{time.time():.6f}.{uuid.uuid4().hex[:8]}.fractal"
        try:
            tf.io.gfile.makedirs(log_dir) if is_remote else os.makedirs(log_dir, exist_ok=True)
            self._file = (tf.io.gfile.GFile if is_remote else open)(f"{log_dir}/{name}", "wb")
        except self._errors as error:
            if getattr(error, "errno", None) not in (errno.ENOSPC, errno.EDQUOT):
                raise OSError(
                    "`log_dir` must be a directory that can be written. "
                    f"Received: log_dir={log_dir!r} ({error})"
                ) from None
            self._give_up(error)
        self._write(Event(file_version="brain.Event:2"), 0, flush=True)

    def start(self, step: int) -> None:
        """Tells TensorBoard to drop what an earlier run logged from this step on."""
        self._write(Event(session_log=SessionLog(status=SessionLog.START)), step)
        self._string(step, f"/{metadata.CONFIG_SUMMARY_TAG}", metadata.PLUGIN_NAME, _layout())

    def scalars(self, step: int, **values: float) -> None:
        names = tuple(values)
        if names not in self._templates:
            event = Event()
            slots = [_add(event, name, "scalars", types_pb2.DT_FLOAT).float_val for name in names]
            self._templates[names] = event, slots
        event, slots = self._templates[names]
        for slot, value in zip(slots, values.values(), strict=True):
            slot[:] = (value,)
        self._write(event, step)

    def text(self, step: int, name: str, message: str) -> None:
        self._string(step, name, "text", message.encode(errors="replace"))

    def close(self) -> None:
        try:
            if self._file is not None:
                self._file.close()
        except self._errors as error:
            self._give_up(error)
        self._file = None

    def _string(self, step: int, name: str, plugin: str, content: bytes) -> None:
        _add(event := Event(), name, plugin, types_pb2.DT_STRING).string_val.append(content)
        self._write(event, step, flush=True)

    def _write(self, event: Event, step: int, flush: bool = False) -> None:
        if self._file is None:
            return
        event.step = step
        event.wall_time = now = time.time()
        content = event.SerializeToString()
        try:
            self._file.write(_checked(struct.pack("<Q", len(content))) + _checked(content))
            if flush or not self._flush_seconds or now >= self._flush_due:
                self._file.flush()
                self._flush_due = now + self._flush_seconds
        except self._errors as error:
            self._give_up(error)

    def _give_up(self, error: Exception) -> None:
        with contextlib.suppress(*self._errors):
            if self._file is not None:
                self._file.close()
        self._file = None
        warnings.warn(
            f"InstabilityMonitor cannot write to {self._log_dir!r} ({error}), so this `fit` logs "
            "no more there. Training and watching go on.",
            RuntimeWarning,
            stacklevel=2,
        )


def _checked(content: bytes) -> bytes:
    """Appends the masked checksum of the TFRecord format."""
    crc = google_crc32c.value(content)
    return content + struct.pack("<I", ((crc >> 15 | crc << 17) + 0xA282EAD8) & 0xFFFFFFFF)


def _tag(name: str) -> str:
    """A name with a leading slash is outside the usual group."""
    return name[1:] if name.startswith("/") else _PREFIX + name


def _add(event: Event, name: str, plugin: str, dtype: int) -> Any:
    value = event.summary.value.add(tag=_tag(name))
    value.metadata.plugin_data.plugin_name, value.tensor.dtype = plugin, dtype
    return value.tensor


def _layout() -> bytes:
    charts = [
        layout_pb2.Chart(
            title=title,
            multiline=layout_pb2.MultilineChartContent(tag=[f"^{_tag(n)}$" for n in names]),
        )
        for title, names in _CHARTS.items()
    ]
    category = layout_pb2.Category(title="fractal", chart=charts)
    return layout_pb2.Layout(category=[category]).SerializeToString()
