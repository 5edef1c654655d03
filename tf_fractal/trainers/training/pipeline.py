"""The input pipeline. Which examples a batch holds depends only on the seed and its number."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import tensorflow as tf
from numpy.typing import NDArray

from tf_fractal.trainers.data.disk import DiskImages
from tf_fractal.trainers.data.splits import Split
from tf_fractal.trainers.training import augmentation
from tf_fractal.trainers.training.cluster import Cluster
from tf_fractal.trainers.training.settings import Settings
from tf_fractal.trainers.training.step import as_float


def without_autotuning(dataset: tf.data.Dataset) -> tf.data.Dataset:
    """There is nothing here to tune, and closing an iterator can stall on the tuner's thread."""
    options = tf.data.Options()
    options.autotune.enabled = False
    return dataset.with_options(options)


def _reader(images: NDArray[Any] | DiskImages) -> Callable[[tf.Tensor], tf.Tensor]:
    if isinstance(images, DiskImages):
        return lambda rows: tf.ensure_shape(
            tf.numpy_function(
                images.__getitem__, [rows], tf.as_dtype(images.dtype), stateful=False
            ),
            (None, *images.shape[1:]),
        )
    in_memory = tf.constant(images)
    return lambda rows: tf.gather(in_memory, rows)


class Pipeline:
    """Prefetches each replica's share of a batch, from host memory or from disk."""

    def __init__(self, split: Split, settings: Settings, cluster: Cluster) -> None:
        self._count = len(split.labels)
        self.batch_size = settings.batch_size_for(self._count)
        self.steps_per_epoch = math.ceil(self._count / self.batch_size)
        self.last_batch_size = self._count - (self.steps_per_epoch - 1) * self.batch_size
        self._settings, self._cluster = settings, cluster
        self.skipped = 0  # batches that gave no update, by which the data runs ahead
        with tf.device("/cpu:0"):
            self._images_at, self._labels = _reader(split.images), tf.constant(split.labels)

    def batches(self, first_step: int) -> Iterator[Any]:
        """Yields (images, labels) for each replica, without end."""
        first_batch = first_step + self.skipped
        distributed = self._cluster.strategy.distribute_datasets_from_function(
            lambda context: without_autotuning(self._dataset(context, first_batch)),
            tf.distribute.InputOptions(experimental_fetch_to_device=self._cluster.uses_gpus),
        )
        return iter(distributed)

    def _dataset(self, context: tf.distribute.InputContext, first_batch: int) -> tf.data.Dataset:
        replicas = context.num_replicas_in_sync
        local = replicas // context.num_input_pipelines
        first = context.input_pipeline_id * local

        augment = self._settings.augment or "none"

        def shares(rows: tf.Tensor, drawn: tf.Tensor) -> tf.data.Dataset:
            own = tf.data.Dataset.range(first, first + local)
            return own.map(lambda replica: (rows[replica::replicas], drawn[replica::replicas]))

        def gather(rows: tf.Tensor, drawn: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            images = self._images_at(rows)
            if augment != "none":
                images = augmentation.apply(images, drawn, mirror=augment == "mirror")
            return images, tf.gather(self._labels, rows)

        is_whole = self.steps_per_epoch == 1 and self._settings.micro_batch_size is None
        if is_whole and augment == "none":  # Every update sees the same pixels: convert them once.
            once = shares(tf.range(self._count, dtype=tf.int64), tf.zeros(self._count)).map(gather)
            return once.map(lambda images, labels: (as_float(images), labels)).cache().repeat()
        epoch, offset = divmod(first_batch, self.steps_per_epoch)
        rows = tf.data.Dataset.counter(epoch).flat_map(self._epoch_rows).skip(offset)
        return rows.flat_map(shares).map(gather).prefetch(local)

    def _epoch_rows(self, epoch: tf.Tensor) -> tf.data.Dataset:
        seed = tf.stack([tf.constant(self._settings.seed, tf.int64), epoch])
        order = tf.random.experimental.stateless_shuffle(
            tf.range(self._count, dtype=tf.int64), seed
        )
        drawn, size = augmentation.draws(self._count, seed), self.batch_size
        starts = tf.data.Dataset.range(0, self._count, size)
        return starts.map(lambda start: (order[start : start + size], drawn[start : start + size]))
