"""Defines the training step: one update from micro-batches, on any number of replicas."""

from collections.abc import Callable, Iterator
from typing import Any

import keras
import tensorflow as tf

from tf_fractal.trainers.training import dropout
from tf_fractal.trainers.training.loss import example_losses
from tf_fractal.trainers.training.settings import Settings

_UNLIMITED_MICRO_BATCH = 2**31
_SEED_LIMIT = 2**30  # A seed below this fits a generator's state, whatever its integer type.


def as_float(images: tf.Tensor) -> tf.Tensor:
    """Returns images in float32 with white at 1. Float images are on that scale already."""
    if images.dtype == tf.uint8:
        return tf.cast(images, tf.float32) / 255
    return images


class TrainingModel(keras.Model):
    """Trains a network so that every example weighs the same, however a batch is divided.

    Each replica sums the gradients of its examples, and divides by the size of the whole batch.
    The optimizer then adds up the replicas' results.

    Args:
        network: Maps images to logits.
        settings: The flags, with the micro-batch size in effect.
        replica_may_idle: Whether a short batch can leave a replica with no examples.

    Attributes:
        network: The network that was given.
    """

    def __init__(
        self, network: keras.Model, settings: Settings, replica_may_idle: bool = False
    ) -> None:
        super().__init__(dtype="float32")
        self.network = network
        self._micro_batch_size = settings.micro_batch_size
        self._seed = settings.seed
        self._replica_may_idle = replica_may_idle
        self._use_xla = settings.jit_compile
        self.built = True

    def call(self, images: tf.Tensor, training: bool = False) -> tf.Tensor:
        """Returns the logits of uint8 or float images."""
        return self.network(as_float(images), training=training)

    def make_train_function(self, force: bool = False) -> None:
        """Sets `train_function`. Keras's own fails under `MultiWorkerMirroredStrategy`."""
        if self.train_function is not None and not force:
            return
        strategy = self.distribute_strategy
        train_step = self.train_step

        @tf.function(autograph=False, reduce_retracing=True)
        def train_on(distributed_batch: Any) -> dict[str, tf.Tensor]:
            logs = strategy.run(train_step, args=(distributed_batch,))
            return {name: strategy.reduce("MEAN", value, axis=None) for name, value in logs.items()}

        def train_on_next(batches: Iterator[Any]) -> dict[str, tf.Tensor]:
            return train_on(next(batches))

        self.train_function: Callable[[Iterator[Any]], Any] | None = train_on_next

    def train_step(self, data: tuple[tf.Tensor, ...]) -> dict[str, tf.Tensor]:
        """Makes one update from this replica's share of a batch, and returns the logs."""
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
        """Returns what `_differentiate` would, adding it up over micro-batches."""
        differentiate = self._differentiate
        if self._use_xla:
            differentiate = tf.function(differentiate, jit_compile=True, autograph=False)
        if self._micro_batch_size is None and not self._replica_may_idle:
            return differentiate(images, labels, batch_size)  # A loop would only slow it.
        examples = tf.size(labels, tf.int64)
        limit = self._micro_batch_size or _UNLIMITED_MICRO_BATCH
        micro_batches = (examples + limit - 1) // limit  # It is 0 on an idle replica.

        def add_micro_batch(
            index: tf.Tensor, loss_sum: tf.Tensor, gradient_sums: list[tf.Tensor]
        ) -> tuple[Any, ...]:
            # Micro-batches of even size spare batch normalisation a tiny last one.
            start = index * examples // micro_batches
            end = (index + 1) * examples // micro_batches
            loss, gradients = differentiate(images[start:end], labels[start:end], batch_size, start)
            pairs = zip(gradient_sums, gradients, strict=True)
            return index + 1, loss_sum + loss, [total + gradient for total, gradient in pairs]

        zeros = [tf.zeros(weight.shape, weight.dtype) for weight in self.trainable_weights]
        _, loss, gradients = tf.while_loop(
            cond=lambda index, *_: index < micro_batches,
            body=add_micro_batch,
            loop_vars=(tf.constant(0, tf.int64), tf.constant(0.0), zeros),
            parallel_iterations=1,  # With more, memory would grow with the batch after all.
        )
        return loss, gradients

    def _differentiate(
        self,
        images: tf.Tensor,
        labels: tf.Tensor,
        batch_size: tf.Tensor,
        first_index: tf.Tensor | None = None,
    ) -> tuple[tf.Tensor, list[tf.Tensor]]:
        """Returns the summed loss of some examples, and their part of the batch's mean gradient.

        Args:
            images: The examples' images.
            labels: Their labels.
            batch_size: The number of examples in the whole batch, over all replicas.
            first_index: Where they begin in this replica's share, which picks their dropout masks.
        """
        with dropout.micro_batch_at(self.network, first_index), tf.GradientTape() as tape:
            loss = self._summed_loss(labels, self(images, training=True))
            scaled_loss = self.optimizer.scale_loss(loss / batch_size)
        return loss, tape.gradient(scaled_loss, self.trainable_weights)

    def _summed_loss(self, labels: tf.Tensor, logits: tf.Tensor) -> tf.Tensor:
        """Returns the sum of the examples' losses, each with the network's penalties."""
        losses = example_losses(labels, tf.cast(logits, tf.float32))
        return tf.reduce_sum(losses + sum(self.losses))

    def _reseed(self) -> None:
        """Gives each replica its own dropout masks, which depend only on the update's number."""
        replica = tf.distribute.get_replica_context().replica_id_in_sync_group
        generator_states = [
            variable
            for variable in self.non_trainable_variables
            if variable.name == "seed_generator_state"
        ]
        for index, state in enumerate(generator_states):
            seed = tf.constant([self._seed, index], tf.int64)
            for number in (replica, self.optimizer.iterations):
                seed = tf.random.experimental.stateless_fold_in(seed, tf.cast(number, tf.int64))
            state.assign(tf.cast(seed % _SEED_LIMIT, state.dtype))


def _share_overflow(gradients: list[tf.Tensor]) -> list[tf.Tensor]:
    """Makes all replicas skip the update if one overflowed, since Keras checks only the first."""
    is_finite = tf.reduce_all([tf.reduce_all(tf.math.is_finite(part)) for part in gradients])
    zero_or_nan = tf.where(is_finite, 0.0, float("nan"))
    zero_or_nan = tf.distribute.get_replica_context().all_reduce("SUM", zero_or_nan)
    return [gradients[0] + zero_or_nan, *gradients[1:]]
