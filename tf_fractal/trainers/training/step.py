"""The training step: one update from micro-batches, on any number of replicas and workers."""

from collections.abc import Callable, Iterator
from typing import Any

import keras
import tensorflow as tf

from tf_fractal.trainers.training import dropout
from tf_fractal.trainers.training.settings import Settings


def as_float(images: tf.Tensor) -> tf.Tensor:
    return tf.cast(images, tf.float32) / 255 if images.dtype == tf.uint8 else images


class TrainingModel(keras.Model):
    """Wraps a network. Every example weighs the same, however unevenly a batch is divided."""

    def __init__(self, network: keras.Model, settings: Settings, may_idle: bool = False) -> None:
        """`may_idle` says that a short batch can leave a replica with no examples."""
        super().__init__(dtype="float32")
        self.network = network
        self._micro_batch_size, self._seed = settings.micro_batch_size, settings.seed
        self._may_idle = may_idle
        self._use_xla = settings.jit_compile
        self.built = True

    def call(self, images: tf.Tensor, training: bool = False) -> tf.Tensor:
        return self.network(as_float(images), training=training)

    def make_train_function(self, force: bool = False) -> None:
        """Replaces Keras's own, which fails under `MultiWorkerMirroredStrategy`."""
        if self.train_function is not None and not force:
            return
        strategy, train_step = self.distribute_strategy, self.train_step

        @tf.function(autograph=False, reduce_retracing=True)
        def train_on(shares: Any) -> dict[str, tf.Tensor]:
            logs = strategy.run(train_step, args=(shares,))
            return {name: strategy.reduce("MEAN", value, axis=None) for name, value in logs.items()}

        self.train_function: Callable[[Iterator[Any]], Any] | None = lambda batches: train_on(
            next(batches)
        )

    def train_step(self, data: tuple[tf.Tensor, ...]) -> dict[str, tf.Tensor]:
        images, labels = data
        examples = tf.cast(tf.size(labels), tf.float32)
        batch_size = tf.distribute.get_replica_context().all_reduce("SUM", examples)
        self._reseed()
        loss, gradients = self._accumulate(images, labels, batch_size)
        if isinstance(self.optimizer, keras.optimizers.LossScaleOptimizer):
            gradients = _share_overflow(gradients)
        self.optimizer.apply(gradients, self.trainable_weights)
        tracker = next(metric for metric in self.metrics if metric.name == "loss")
        tracker.update_state(tf.math.divide_no_nan(loss, examples), sample_weight=examples)
        return {"loss": tracker.result()}

    def _accumulate(
        self, images: tf.Tensor, labels: tf.Tensor, batch_size: tf.Tensor
    ) -> tuple[tf.Tensor, list[tf.Tensor]]:
        """Returns this replica's summed loss, and its part of the batch's mean gradient."""
        differentiate = self._differentiate
        if self._use_xla:
            differentiate = tf.function(differentiate, jit_compile=True, autograph=False)
        if self._micro_batch_size is None and not self._may_idle:
            return differentiate(images, labels, batch_size)  # A loop would slow it.
        size = tf.size(labels, tf.int64)
        limit = self._micro_batch_size or 2**31
        pieces = (size + limit - 1) // limit  # none, if a short batch left this replica out

        def add_piece(index: tf.Tensor, total: tf.Tensor, sums: list[tf.Tensor]) -> tuple[Any, ...]:
            # Even pieces spare batch normalisation a tiny last one.
            rows = slice(index * size // pieces, (index + 1) * size // pieces)
            loss, gradients = differentiate(images[rows], labels[rows], batch_size, rows.start)
            return index + 1, total + loss, [a + b for a, b in zip(sums, gradients, strict=True)]

        zeros = [tf.zeros(weight.shape, weight.dtype) for weight in self.trainable_weights]
        start = (tf.constant(0, tf.int64), tf.constant(0.0), zeros)
        # One piece at a time, or memory would follow the batch after all.
        _, loss, gradients = tf.while_loop(
            lambda index, *_: index < pieces, add_piece, start, parallel_iterations=1
        )
        return loss, gradients

    def _differentiate(
        self,
        images: tf.Tensor,
        labels: tf.Tensor,
        batch_size: tf.Tensor,
        first_row: tf.Tensor | None = None,
    ) -> tuple[tf.Tensor, list[tf.Tensor]]:
        with dropout.rows_from(self.network, first_row), tf.GradientTape() as tape:
            loss = self.summed_loss(labels, self(images, training=True))
            scaled = self.optimizer.scale_loss(loss / batch_size)
        return loss, tape.gradient(scaled, self.trainable_weights)

    def summed_loss(self, labels: tf.Tensor, logits: tf.Tensor) -> tf.Tensor:
        losses = tf.nn.sparse_softmax_cross_entropy_with_logits(labels, tf.cast(logits, tf.float32))
        return tf.reduce_sum(losses + sum(self.losses))

    def _reseed(self) -> None:
        """Gives each replica its own dropout masks, which depend only on the update's number."""
        replica = tf.distribute.get_replica_context().replica_id_in_sync_group
        states = [v for v in self.non_trainable_variables if v.name == "seed_generator_state"]
        for index, state in enumerate(states):
            seed = tf.constant([self._seed, index], tf.int64)
            for number in (replica, self.optimizer.iterations):
                seed = tf.random.experimental.stateless_fold_in(seed, tf.cast(number, tf.int64))
            state.assign(tf.cast(seed % 2**30, state.dtype))


def _share_overflow(gradients: list[tf.Tensor]) -> list[tf.Tensor]:
    """Makes all replicas skip the update if one overflowed; Keras checks only the first."""
    finite = tf.reduce_all([tf.reduce_all(tf.math.is_finite(part)) for part in gradients])
    poison = tf.where(finite, 0.0, float("nan"))
    poison = tf.distribute.get_replica_context().all_reduce("SUM", poison)
    return [gradients[0] + poison, *gradients[1:]]
