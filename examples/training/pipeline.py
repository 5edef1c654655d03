"""The input pipeline. Which examples an update sees depends only on the seed and its number."""

import math
from collections.abc import Iterator
from typing import Any

import tensorflow as tf

from examples.data.loading import Split
from examples.training.cluster import Cluster
from examples.training.settings import Settings
from examples.training.step import as_float


def without_autotuning(dataset: tf.data.Dataset) -> tf.data.Dataset:
    """There is nothing here to tune, and closing an iterator can stall on the tuner's thread."""
    options = tf.data.Options()
    options.autotune.enabled = False
    return dataset.with_options(options)


class Pipeline:
    """Keeps the images in host memory as uint8, and prefetches each replica's share of a batch."""

    def __init__(self, split: Split, settings: Settings, cluster: Cluster) -> None:
        self._count = len(split.labels)
        self.batch_size = min(settings.batch_size or self._count, self._count)
        self.steps_per_epoch = math.ceil(self._count / self.batch_size)
        self.last_batch_size = self._count - (self.steps_per_epoch - 1) * self.batch_size
        self._settings, self._cluster = settings, cluster
        with tf.device("/cpu:0"):
            self._images, self._labels = tf.constant(split.images), tf.constant(split.labels)

    def batches(self, first_step: int) -> Iterator[Any]:
        """Yields (images, labels, size of the whole batch), without end."""
        distributed = self._cluster.strategy.distribute_datasets_from_function(
            lambda context: without_autotuning(self._dataset(context, first_step)),
            tf.distribute.InputOptions(experimental_fetch_to_device=self._cluster.uses_gpus),
        )
        return iter(distributed)

    def _dataset(self, context: tf.distribute.InputContext, first_step: int) -> tf.data.Dataset:
        replicas = context.num_replicas_in_sync
        local = replicas // context.num_input_pipelines
        first = context.input_pipeline_id * local

        def shares(rows: tf.Tensor) -> tf.data.Dataset:
            size = tf.size(rows, tf.int64)
            return tf.data.Dataset.range(first, first + local).map(
                lambda replica: (rows[replica::replicas], size)
            )

        def gather(rows: tf.Tensor, size: tf.Tensor) -> tuple[tf.Tensor, ...]:
            return tf.gather(self._images, rows), tf.gather(self._labels, rows), size

        if self.steps_per_epoch == 1 and self._settings.micro_batch_size is None:
            # Every update sees the same pixels, so convert them once.
            once = shares(tf.range(self._count, dtype=tf.int64)).map(gather)
            return once.map(lambda images, *rest: (as_float(images), *rest)).cache().repeat()
        epoch, offset = divmod(first_step, self.steps_per_epoch)
        rows = tf.data.Dataset.counter(epoch).flat_map(self._epoch_rows).skip(offset)
        return rows.flat_map(shares).map(gather).prefetch(local)

    def _epoch_rows(self, epoch: tf.Tensor) -> tf.data.Dataset:
        seed = tf.stack([tf.constant(self._settings.seed, tf.int64), epoch])
        order = tf.random.experimental.stateless_shuffle(
            tf.range(self._count, dtype=tf.int64), seed
        )
        starts = tf.data.Dataset.range(0, self._count, self.batch_size)
        return starts.map(lambda start: order[start : start + self.batch_size])
