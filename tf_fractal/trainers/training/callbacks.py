"""The callbacks that the flags ask for, and their verdict on a run."""

import pathlib
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

import tf_fractal
from tf_fractal.trainers.data.disk import DiskImages
from tf_fractal.trainers.data.splits import Split
from tf_fractal.trainers.training.pipeline import without_autotuning
from tf_fractal.trainers.training.settings import Settings

_CURVATURE_EXAMPLES = 1024


class Fault(NamedTuple):
    """Why a run diverged, as result.json records it."""

    update: int
    cause: str
    message: str

    @classmethod
    def of(cls, event: tf_fractal.Event, message: str) -> "Fault":
        return cls(int(event.step), event.cause or event.kind, message)


def monitor(
    settings: Settings, log_dir: pathlib.Path | None, train: Split, piece: int
) -> tf_fractal.InstabilityMonitor:
    """Returns the monitor. It measures curvature on `piece` examples at a time."""
    # A command ends alike either way, and the exception carries the reason.
    action = "raise" if settings.on_divergence == "stop" else settings.on_divergence
    curvature: dict[str, Any] = {}
    if settings.curvature_every is not None:
        rows = np.random.default_rng(0).permutation(len(train.labels))[:_CURVATURE_EXAMPLES]
        sample = tf.data.Dataset.from_tensor_slices((train.images[rows], train.labels[rows]))
        curvature["curvature_data"] = without_autotuning(sample.batch(piece))
        curvature["curvature_every"] = settings.curvature_every
    return tf_fractal.InstabilityMonitor(
        log_dir, on_divergence=action, restore_weights=action != "warn", **curvature
    )


def auto(settings: Settings, train: Split, piece: int) -> tf_fractal.AutoFractal | None:
    if settings.schedule != "auto":
        return None
    # Given the arrays, plain SGD's tuner keeps no batches, so its checkpoints stay small.
    takes_arrays = settings.optimizer == "sgd" and not isinstance(train.images, DiskImages)
    data = train if takes_arrays else ()
    return tf_fractal.AutoFractal(*data, batch_size=piece, seed=settings.seed)


def fault(monitor: tf_fractal.InstabilityMonitor, was_stopped: bool) -> Fault | None:
    """Says what is wrong with a run that ended with no exception."""
    faults = [event for event in monitor.events if event.kind in ("divergence", "non_finite")]
    if was_stopped:
        causes = [event for event in monitor.events if event.kind != "recovery"]
        return Fault.of(causes[-1], "The monitor could not recover.")
    if faults and monitor.on_divergence == "warn" and not monitor.healthy:
        return Fault.of(faults[-1], faults[-1].message)
    return None
