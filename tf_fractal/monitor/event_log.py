"""Writes TensorBoard event files at a few microseconds a step.

`tf.summary.scalar` at every step costs half a small model's training step, and needs TensorFlow.
So this fills in the same protocol buffers, and appends them to the file directly.

Values are logged by name. "loss" gets the tag "fractal/loss". A name with a leading slash is the
whole tag, so "/at_a_glance/loss" gets "at_a_glance/loss".
"""

import contextlib
import errno
import os
import time
import uuid
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

from tensorboard.compat.proto import types_pb2
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.plugins.custom_scalar import layout_pb2, metadata

from tf_fractal.monitor import log_files

_TAG_PREFIX = "fractal/"
# The charts of the Custom Scalars tab, and the values that each draws together.
_CHARTS = {
    "Largest rate and stable rate": ("/at_a_glance/largest_rate", "stable_rate"),
    "Rate and critical rate": ("learning_rate", "critical_rate"),
    "Loss and its settled value": ("loss", "/at_a_glance/loss"),
}
_REMOTE_FLUSH_SECONDS = 30.0  # A flush to a bucket uploads the whole file again.
_DISK_FULL_ERRORS = (errno.ENOSPC, errno.EDQUOT)


class _Template(NamedTuple):
    """Holds an event of scalars that is filled in again at each step, which saves building it.

    Attributes:
        event: The event.
        slots: For each scalar, the list within `event` that holds its value.
    """

    event: Event
    slots: list[list[float]]


class EventLog:
    """Writes one event file. Until it is opened, and after a write has failed, it writes nothing.

    Each local write is flushed at once, so an exception in training loses nothing.

    Args:
        log_dir: A local folder, or a remote one such as `gs://bucket/logs`.
    """

    def __init__(self, log_dir: str) -> None:
        self._log_dir = log_dir
        self._is_remote = log_files.is_remote(log_dir)
        # The file systems behind a scheme have no common base for their errors.
        self._write_error = Exception if self._is_remote else OSError
        self._file: Any = None
        self._next_flush_time = 0.0
        self._templates: dict[tuple[str, ...], _Template] = {}  # by the scalars' names
        self._last_texts: dict[str, tuple[int, bytes]] = {}  # the step and the text, by tag

    def open(self, step: int, own_run: str | None) -> str | None:
        """Starts a file in a subfolder where it hides no other run, and returns that subfolder.

        Args:
            step: The first step that will be logged.
            own_run: The subfolder that this monitor last wrote to, if any.

        Raises:
            OSError: If the folder cannot be written. A full disk only gives a warning.
        """
        run = own_run
        try:
            run, earlier_events = log_files.choose_run(self._log_dir, step, own_run)
            self._remember_texts(earlier_events)
            self._file = self._create_file(os.path.join(self._log_dir, run))
        except self._write_error as error:
            if getattr(error, "errno", None) not in _DISK_FULL_ERRORS:
                raise OSError(
                    "`log_dir` must be a directory that can be written. "
                    f"Received: log_dir={self._log_dir!r} ({error})"
                ) from None
            self._give_up(error)
        self._write(Event(file_version="brain.Event:2"), step=0, flush=True)
        layout_name = f"/{metadata.CONFIG_SUMMARY_TAG}"
        self._write_string(step, layout_name, metadata.PLUGIN_NAME, _chart_layout())
        return run

    def scalars(self, step: int, **values: float) -> None:
        """Logs each value under its name."""
        names = tuple(values)
        if names not in self._templates:
            self._templates[names] = _make_template(names)
        event, slots = self._templates[names]
        for slot, value in zip(slots, values.values(), strict=True):
            slot[:] = (value,)
        self._write(event, step)

    def text(self, step: int, name: str, message: str) -> None:
        """Logs a message under a name.

        TensorBoard keeps one text for each step, so a message is joined to any that it would hide.
        """
        tag = _tag(name)
        content = message.encode(errors="replace")
        last_step, last_content = self._last_texts.get(tag, (-1, b""))
        if step <= last_step:
            step = last_step
            content = last_content + b"\n\n" + content
        self._last_texts[tag] = (step, content)
        self._write_string(step, name, "text", content)

    def close(self) -> None:
        """Closes the file, if one is open."""
        if self._file is None:
            return
        try:
            self._file.close()
        except self._write_error as error:
            self._give_up(error)
        self._file = None

    def _create_file(self, folder: str) -> Any:
        """Returns a new, open event file in the folder."""
        # TensorBoard reads a run's files in the order of their names.
        name = f"events.out.tfevents.{time.time():.6f}.{uuid.uuid4().hex[:8]}{log_files.SUFFIX}"
        path = os.path.join(folder, name)
        gfile = log_files.file_system(self._log_dir)
        gfile.makedirs(folder)
        if self._is_remote:
            return gfile.GFile(path, "wb")
        return open(path, "wb")

    def _remember_texts(self, events: list[Event]) -> None:
        """Notes the last text under each tag in an earlier file, so that no new one hides it."""
        for event in events:
            for value in event.summary.value:
                if value.metadata.plugin_data.plugin_name == "text":
                    self._last_texts[value.tag] = (event.step, value.tensor.string_val[0])

    def _write_string(self, step: int, name: str, plugin: str, content: bytes) -> None:
        """Writes an event that holds one string for a plugin of TensorBoard."""
        event = Event()
        tensor = _add_tensor(event, name, plugin, types_pb2.DT_STRING)
        tensor.string_val.append(content)
        self._write(event, step, flush=True)

    def _write(self, event: Event, step: int, flush: bool = False) -> None:
        """Appends an event to the file. `flush` forces a flush even if the file is remote."""
        if self._file is None:
            return
        now = time.time()
        event.step = step
        event.wall_time = now
        try:
            self._file.write(log_files.to_record(event))
            if flush or not self._is_remote or now >= self._next_flush_time:
                self._file.flush()
                self._next_flush_time = now + _REMOTE_FLUSH_SECONDS
        except self._write_error as error:
            self._give_up(error)

    def _give_up(self, error: Exception) -> None:
        """Stops logging, with a warning, so that a failed write does not end the training."""
        if self._file is not None:
            with contextlib.suppress(self._write_error):
                self._file.close()
        self._file = None
        warnings.warn(
            f"InstabilityMonitor cannot write to {self._log_dir!r} ({error}), so this `fit` logs "
            "no more there. Training and watching go on.",
            RuntimeWarning,
            stacklevel=2,
        )


def _tag(name: str) -> str:
    """Returns TensorBoard's tag for a name."""
    if name.startswith("/"):
        return name.removeprefix("/")
    return _TAG_PREFIX + name


def _add_tensor(event: Event, name: str, plugin: str, dtype: int) -> Any:
    """Adds an empty tensor to the event's summary, and returns it."""
    value = event.summary.value.add(tag=_tag(name))
    value.metadata.plugin_data.plugin_name = plugin
    value.tensor.dtype = dtype
    return value.tensor


def _make_template(names: Iterable[str]) -> _Template:
    """Returns an event with a slot for each of these scalars."""
    event = Event()
    tensors = [_add_tensor(event, name, "scalars", types_pb2.DT_FLOAT) for name in names]
    return _Template(event, [tensor.float_val for tensor in tensors])


def _chart_layout() -> bytes:
    """Returns the serialized layout of the Custom Scalars tab."""
    charts = []
    for title, names in _CHARTS.items():
        patterns = [f"^{_tag(name)}$" for name in names]
        lines = layout_pb2.MultilineChartContent(tag=patterns)
        charts.append(layout_pb2.Chart(title=title, multiline=lines))
    category = layout_pb2.Category(title="fractal", chart=charts)
    return layout_pb2.Layout(category=[category]).SerializeToString()
