"""Writes TensorBoard event files at a few microseconds a step.

`tf.summary.scalar` costs more than a small model's training step, and needs TensorFlow. So this
fills in the same protocol buffers and appends them to the file directly.
"""

import contextlib
import errno
import os
import time
import uuid
import warnings
from typing import Any

from tensorboard.compat.proto import types_pb2
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.plugins.custom_scalar import layout_pb2, metadata

from tf_fractal.monitor import log_files

_PREFIX = "fractal/"
_CHARTS = {
    "Largest rate and stable rate": ("/at_a_glance/largest_rate", "stable_rate"),
    "Rate and critical rate": ("learning_rate", "critical_rate"),
    "Loss and its settled value": ("loss", "/at_a_glance/loss"),
}
# A flush to a bucket uploads the whole file again.
_REMOTE_FLUSH_SECONDS = 30.0


class EventLog:
    """One event file. Local writes reach the disk at once, so an exception loses nothing.

    Until it is opened, it writes nothing.
    """

    def __init__(self, log_dir: str) -> None:
        is_remote = log_files.is_remote(log_dir)
        self._flush_seconds = _REMOTE_FLUSH_SECONDS if is_remote else 0.0
        self._flush_due = 0.0
        # File systems behind a scheme have no common base for their errors.
        self._errors = Exception if is_remote else OSError
        self._templates: dict[tuple[str, ...], tuple[Event, list[list[float]]]] = {}
        self._last_texts: dict[str, tuple[int, bytes]] = {}  # by tag
        self._log_dir = log_dir
        self._file: Any = None

    def open(self, step: int, own_run: str | None) -> str | None:
        """Begins at `step`, in a subfolder where that hides nothing, and returns its name."""
        run = own_run
        # TensorBoard reads a run's files in the order of their names.
        name = f"events.out.tfevents.{time.time():.6f}.{uuid.uuid4().hex[:8]}{log_files.SUFFIX}"
        try:
            run, earlier = log_files.choose_run(self._log_dir, step, own_run)
            self._note_texts(earlier)
            layer = log_files.file_layer(self._log_dir)
            folder = os.path.join(self._log_dir, run)
            layer.makedirs(folder)
            opener = layer.GFile if log_files.is_remote(folder) else open
            self._file = opener(os.path.join(folder, name), "wb")
        except self._errors as error:
            if getattr(error, "errno", None) not in (errno.ENOSPC, errno.EDQUOT):
                raise OSError(
                    "`log_dir` must be a directory that can be written. "
                    f"Received: log_dir={self._log_dir!r} ({error})"
                ) from None
            self._give_up(error)
        self._write(Event(file_version="brain.Event:2"), 0, flush=True)
        self._string(step, f"/{metadata.CONFIG_SUMMARY_TAG}", metadata.PLUGIN_NAME, _layout())
        return run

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
        """TensorBoard keeps one text for each step, so a message joins any that it would hide."""
        content = message.encode(errors="replace")
        last_step, last_content = self._last_texts.get(_tag(name), (-1, b""))
        if step <= last_step:
            step = last_step
            content = last_content + b"\n\n" + content
        self._last_texts[_tag(name)] = step, content
        self._string(step, name, "text", content)

    def close(self) -> None:
        try:
            if self._file is not None:
                self._file.close()
        except self._errors as error:
            self._give_up(error)
        self._file = None

    def _note_texts(self, events: list[Event]) -> None:
        for event in events:
            for value in event.summary.value:
                if value.metadata.plugin_data.plugin_name == "text":
                    self._last_texts[value.tag] = event.step, value.tensor.string_val[0]

    def _string(self, step: int, name: str, plugin: str, content: bytes) -> None:
        _add(event := Event(), name, plugin, types_pb2.DT_STRING).string_val.append(content)
        self._write(event, step, flush=True)

    def _write(self, event: Event, step: int, flush: bool = False) -> None:
        if self._file is None:
            return
        event.step = step
        event.wall_time = now = time.time()
        try:
            self._file.write(log_files.record(event))
            if flush or not self._flush_seconds or now >= self._flush_due:
                self._file.flush()
                self._flush_due = now + self._flush_seconds
        except self._errors as error:
            self._give_up(error)

    def _give_up(self, error: Exception) -> None:
        with contextlib.suppress(self._errors):
            if self._file is not None:
                self._file.close()
        self._file = None
        warnings.warn(
            f"InstabilityMonitor cannot write to {self._log_dir!r} ({error}), so this `fit` logs "
            "no more there. Training and watching go on.",
            RuntimeWarning,
            stacklevel=2,
        )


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
