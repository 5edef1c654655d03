"""The `tf.data` input pipeline for training.

A batch's examples and their augmentation depend only on the seed and the batch's number. So a run
resumes without saving an iterator, and sees the same data on any number of replicas.
"""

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


class Pipeline:
    """Prefetches each replica's share of every batch, from host memory or from disk.

    Args:
        split: The training data.
        settings: The run's flags, with the micro-batch size that was chosen for it.
        cluster: The replicas to feed.

    Attributes:
        batch_size: The number of examples in a batch, over all replicas.
        steps_per_epoch: The number of batches in an epoch.
        last_batch_size: The number of examples in an epoch's last batch, which may be short.
        skipped: The number of batches that gave no update. The data runs ahead of the updates by
            this many, and the training loop counts them.
    """

    def __init__(self, split: Split, settings: Settings, cluster: Cluster) -> None:
        self._settings = settings
        self._cluster = cluster
        self._example_count = len(split.labels)
        self._augments = settings.augment not in (None, "none")
        self.batch_size = settings.batch_size_for(self._example_count)
        self.steps_per_epoch = math.ceil(self._example_count / self.batch_size)
        self.last_batch_size = self._example_count - (self.steps_per_epoch - 1) * self.batch_size
        self.skipped = 0
        with tf.device("/cpu:0"):
            self._read_images = _image_reader(split.images)
            self._labels = tf.constant(split.labels)

    def batches(self, first_step: int) -> Iterator[Any]:
        """Returns an endless iterator of per-replica (images, labels), from that update on."""
        first_batch = first_step + self.skipped
        distributed = self._cluster.strategy.distribute_datasets_from_function(
            lambda context: without_autotuning(self._worker_dataset(context, first_batch)),
            tf.distribute.InputOptions(experimental_fetch_to_device=self._cluster.uses_gpus),
        )
        return iter(distributed)

    def _worker_dataset(
        self, context: tf.distribute.InputContext, first_batch: int
    ) -> tf.data.Dataset:
        """Returns this worker's data: for each batch, the share of each of its replicas in turn."""
        replicas = context.num_replicas_in_sync
        local_replicas = replicas // context.num_input_pipelines
        first_replica = context.input_pipeline_id * local_replicas

        def local_shares(indices: tf.Tensor, noise: tf.Tensor) -> tf.data.Dataset:
            replica_ids = tf.data.Dataset.range(first_replica, first_replica + local_replicas)
            return replica_ids.map(
                lambda replica: (indices[replica::replicas], noise[replica::replicas])
            )

        is_full_batch = self.steps_per_epoch == 1 and self._settings.micro_batch_size is None
        if is_full_batch and not self._augments:
            # Every update sees the same pixels, so they are converted only once.
            all_indices = tf.range(self._example_count, dtype=tf.int64)
            unused_noise = tf.zeros(self._example_count)
            shares = local_shares(all_indices, unused_noise).map(self._load_examples)
            shares = shares.map(lambda images, labels: (as_float(images), labels))
            return shares.cache().repeat()

        first_epoch, batches_done = divmod(first_batch, self.steps_per_epoch)
        epochs = tf.data.Dataset.counter(first_epoch)
        batches = epochs.flat_map(self._epoch_batches).skip(batches_done)
        shares = batches.flat_map(local_shares).map(self._load_examples)
        return shares.prefetch(local_replicas)

    def _epoch_batches(self, epoch: tf.Tensor) -> tf.data.Dataset:
        """Returns an epoch's batches, each as its examples' indices and augmentation noise."""
        seed = tf.stack([tf.constant(self._settings.seed, tf.int64), epoch])
        all_indices = tf.range(self._example_count, dtype=tf.int64)
        order = tf.random.experimental.stateless_shuffle(all_indices, seed)
        noise = augmentation.draw_noise(self._example_count, seed)

        def batch_at(start: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            end = start + self.batch_size
            return order[start:end], noise[start:end]

        return tf.data.Dataset.range(0, self._example_count, self.batch_size).map(batch_at)

    def _load_examples(self, indices: tf.Tensor, noise: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Returns the augmented images and the labels at those indices."""
        images = self._read_images(indices)
        if self._augments:
            images = augmentation.apply(images, noise, mirror=self._settings.augment == "mirror")
        return images, tf.gather(self._labels, indices)


def without_autotuning(dataset: tf.data.Dataset) -> tf.data.Dataset:
    """Returns `dataset` with autotuning off, since closing an iterator can stall on its thread."""
    options = tf.data.Options()
    options.autotune.enabled = False
    return dataset.with_options(options)


def _image_reader(images: NDArray[Any] | DiskImages) -> Callable[[tf.Tensor], tf.Tensor]:
    """Returns a function, for use in a graph, from indices to the images at those indices."""
    if not isinstance(images, DiskImages):
        in_memory = tf.constant(images)
        return lambda indices: tf.gather(in_memory, indices)

    def read_from_disk(indices: tf.Tensor) -> tf.Tensor:
        dtype = tf.as_dtype(images.dtype)
        batch = tf.numpy_function(images.__getitem__, [indices], dtype, stateful=False)
        return tf.ensure_shape(batch, (None, *images.shape[1:]))

    return read_from_disk
