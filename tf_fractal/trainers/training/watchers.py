"""The callbacks that the flags ask for, and their verdict on a run."""

import pathlib

import tf_fractal
from tf_fractal.trainers.data.disk import DiskImages
from tf_fractal.trainers.data.splits import Split
from tf_fractal.trainers.training.settings import Settings


def monitor(settings: Settings, log_dir: pathlib.Path | None) -> tf_fractal.InstabilityMonitor:
    # A command ends alike either way, and the exception carries the reason.
    action = "raise" if settings.on_divergence == "stop" else settings.on_divergence
    return tf_fractal.InstabilityMonitor(
        log_dir, on_divergence=action, restore_weights=action != "warn"
    )


def auto(settings: Settings, train: Split, piece: int) -> tf_fractal.AutoFractal | None:
    if settings.schedule != "auto":
        return None
    # Given the arrays, plain SGD's tuner keeps no batches, so its checkpoints stay small.
    takes_arrays = settings.optimizer == "sgd" and not isinstance(train.images, DiskImages)
    data = train if takes_arrays else ()
    return tf_fractal.AutoFractal(*data, batch_size=piece, seed=settings.seed)


def fault(monitor: tf_fractal.InstabilityMonitor, was_stopped: bool) -> str | None:
    """Says what is wrong with a run that ended with no exception."""
    faults = [event for event in monitor.events if event.kind in ("divergence", "non_finite")]
    if was_stopped:
        return "The monitor could not recover."
    if faults and monitor.on_divergence == "warn" and not monitor.healthy:
        return faults[-1].message
    return None
