"""Writes TensorBoard event files at a few microseconds a step.

`tf.summary.scalar` costs more than a small model's training step, so this fills in the same
protocol buffers and appends them to the file directly.
"""

import os
import time
import uuid
from typing import Any

import tensorflow as tf
from tensorboard.plugins.custom_scalar import layout_pb2
from tensorboard.plugins.custom_scalar import summary as custom_scalar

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
        self._flush_seconds = _REMOTE_FLUSH_SECONDS if "://" in log_dir else 0.0
        self._flush_due = 0.0
        self._templates: dict[tuple[str, ...], tuple[tf.compat.v1.Event, list[list[float]]]] = {}
        # TensorBoard reads a run's files in the order of their names.
        name = f"events.out.tfevents.{time.time():.6f}.{uuid.uuid4().hex[:8]}.fractal"
        try:
            tf.io.gfile.makedirs(log_dir)
            self._writer = tf.io.TFRecordWriter(os.path.join(log_dir, name))
            self._write(tf.compat.v1.Event(file_version="brain.Event:2"), 0, flush=True)
        except tf.errors.OpError as error:
            raise OSError(
                "`log_dir` must be a directory that can be written. "
                f"Received: log_dir={log_dir!r} ({error.message})"
            ) from None

    def start(self, step: int) -> None:
        """Tells TensorBoard to drop what an earlier run logged from this step on."""
        start = tf.compat.v1.SessionLog(status=tf.compat.v1.SessionLog.START)
        self._write(tf.compat.v1.Event(session_log=start), step)
        self._write(tf.compat.v1.Event(summary=custom_scalar.pb(_layout())), step, flush=True)

    def scalars(self, step: int, **values: float) -> None:
        names = tuple(values)
        if names not in self._templates:
            event = tf.compat.v1.Event()
            slots = [_add(event, name, "scalars", 0.0).float_val for name in names]
            self._templates[names] = event, slots
        event, slots = self._templates[names]
        for slot, value in zip(slots, values.values(), strict=True):
            slot[0] = value
        self._write(event, step)

    def text(self, step: int, name: str, message: str) -> None:
        event = tf.compat.v1.Event()
        _add(event, name, "text", message)
        self._write(event, step, flush=True)

    def close(self) -> None:
        self._writer.close()

    def _write(self, event: tf.compat.v1.Event, step: int, flush: bool = False) -> None:
        event.step = step
        event.wall_time = now = time.time()
        self._writer.write(event.SerializeToString())
        if flush or not self._flush_seconds or now >= self._flush_due:
            self._writer.flush()
            self._flush_due = now + self._flush_seconds


def _tag(name: str) -> str:
    """A name with a leading slash is outside the usual group."""
    return name[1:] if name.startswith("/") else _PREFIX + name


def _add(event: tf.compat.v1.Event, name: str, plugin: str, content: float | str) -> Any:
    value = event.summary.value.add(tag=_tag(name))
    value.metadata.plugin_data.plugin_name = plugin
    value.tensor.CopyFrom(tf.make_tensor_proto(content))
    return value.tensor


def _layout() -> layout_pb2.Layout:
    charts = [
        layout_pb2.Chart(
            title=title,
            multiline=layout_pb2.MultilineChartContent(tag=[f"^{_tag(n)}$" for n in names]),
        )
        for title, names in _CHARTS.items()
    ]
    return layout_pb2.Layout(category=[layout_pb2.Category(title="fractal", chart=charts)])
