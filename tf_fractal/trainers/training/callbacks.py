"""Makes the Keras callbacks that the flags ask for."""

from typing import Any

import numpy as np
import tensorflow as tf

import tf_fractal
from tf_fractal.trainers.data.disk import DiskImages
from tf_fractal.trainers.data.splits import Split
from tf_fractal.trainers.training.pipeline import without_autotuning
from tf_fractal.trainers.training.preparation import Setup

_CURVATURE_EXAMPLES = 1024
# The monitor needs some examples to judge a layer by, and more if memory is not known to be short.
_MIN_REPLAYED_EXAMPLES = 16
_MIN_REPLAYED_EXAMPLES_IF_BATCH_FITS = 128


def make_monitor(setup: Setup) -> tf_fractal.InstabilityMonitor:
    """Returns the run's instability monitor. Only the chief's writes logs."""
    settings = setup.settings
    on_divergence = settings.on_divergence
    if on_divergence == "stop":
        # A command ends alike either way, and the exception carries the reason.
        on_divergence = "raise"
    curvature_options: dict[str, Any] = {}
    if settings.curvature_every is not None:
        curvature_options["curvature_every"] = settings.curvature_every
        curvature_options["curvature_data"] = _sample(
            setup.splits.train, setup.batch_sizes.curvature_batch_size
        )
    log_dir = setup.workdir.path if setup.cluster.is_chief else None
    return tf_fractal.InstabilityMonitor(
        log_dir,
        on_divergence=on_divergence,
        restore_weights=on_divergence != "warn",
        micro_batch_size=_replayed_examples(setup),
        **curvature_options,
    )


def make_auto_fractal(setup: Setup) -> tf_fractal.AutoFractal | None:
    """Returns the callback of --schedule=auto, or None under another schedule."""
    settings = setup.settings
    if settings.schedule != "auto":
        return None
    train = setup.splits.train
    options: dict[str, Any] = {
        "batch_size": setup.batch_sizes.curvature_batch_size,
        "seed": settings.seed,
    }
    if settings.optimizer == "sgd" and not isinstance(train.images, DiskImages):
        # Given the arrays, plain SGD's tuner keeps no batches, so its checkpoints stay small.
        return tf_fractal.AutoFractal(train.images, train.labels, **options)
    return tf_fractal.AutoFractal(**options)


def _replayed_examples(setup: Setup) -> int:
    """Returns how many examples the monitor may run at once. Each takes twice training's memory."""
    half = setup.examples_at_once // 2
    if setup.batch_sizes.micro_batch_size is None:
        return max(half, _MIN_REPLAYED_EXAMPLES_IF_BATCH_FITS)
    return max(half, _MIN_REPLAYED_EXAMPLES)


def _sample(train: Split, batch_size: int) -> tf.data.Dataset:
    """Returns the fixed sample of training examples on which curvature is measured."""
    indices = np.random.default_rng(0).permutation(len(train.labels))[:_CURVATURE_EXAMPLES]
    sample = tf.data.Dataset.from_tensor_slices((train.images[indices], train.labels[indices]))
    return without_autotuning(sample.batch(batch_size))
