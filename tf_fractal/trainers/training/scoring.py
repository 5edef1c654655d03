"""Scores a network on a split, and keeps the weights of the epoch that scored best."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf
from numpy.typing import NDArray

from tf_fractal.trainers.data.splits import Split
from tf_fractal.trainers.training.loss import example_losses
from tf_fractal.trainers.training.step import as_float

_SAMPLED_EXAMPLES = 2048
_WORST_MERIT = (-1.0, 0.0)  # It ranks below any real accuracy.


class Scores(NamedTuple):
    """How a network did on a split.

    Attributes:
        loss: The mean of the whole objective, penalties included.
        accuracy: The fraction of examples that it classified correctly.
        predictions: The class that it predicted for each example.
        probabilities: The probability that it gave to each of those predictions.
    """

    loss: float
    accuracy: float
    predictions: NDArray[np.int32]
    probabilities: NDArray[np.float32]

    @property
    def merit(self) -> tuple[float, float]:
        """A sort key that is greater for better scores: by accuracy, and between equals by loss."""
        if not math.isfinite(self.loss):
            return _WORST_MERIT
        return self.accuracy, -self.loss


class Scorer:
    """Scores a network on whole splits, a batch at a time.

    Args:
        network: The network, which takes pixels in 0–1 and returns logits.
        batch_size: The most examples to run at once.

    Attributes:
        network: That network. Set its weights to those that are to be scored.
    """

    def __init__(self, network: keras.Model, batch_size: int) -> None:
        self.network = network
        self._batch_size = batch_size
        signature = [tf.TensorSpec(network.input_shape), tf.TensorSpec([None], tf.int32)]

        @tf.function(input_signature=signature, autograph=False)
        def score_batch(images: tf.Tensor, labels: tf.Tensor) -> tuple[tf.Tensor, ...]:
            logits = network(images, training=False)
            losses = self._example_losses(labels, logits)
            predictions = tf.argmax(logits, axis=1, output_type=tf.int32)
            probabilities = tf.reduce_max(tf.nn.softmax(logits), axis=1)
            return losses, predictions, probabilities

        self._score_batch = score_batch

    def __call__(self, split: Split) -> Scores:
        """Returns the network's scores on all of `split`, in inference mode."""
        results = []
        for start in range(0, len(split.labels), self._batch_size):
            batch = slice(start, start + self._batch_size)
            images = as_float(tf.constant(split.images[batch]))
            results.append(self._score_batch(images, split.labels[batch]))
        losses, predictions, probabilities = map(np.concatenate, zip(*results, strict=True))
        loss = float(losses.mean(dtype=np.float64))
        accuracy = float(np.mean(predictions == split.labels))
        return Scores(loss, accuracy, predictions, probabilities)

    def loss_in_training(self, split: Split) -> float:
        """Returns the loss on a fixed sample of `split`, with each batch's own batch statistics.

        The stored statistics can lag far behind healthy weights, which inflates the usual loss.
        This call changes them, so set the network's weights again before the next score.
        """
        sample = np.random.default_rng(0).permutation(len(split.labels))[:_SAMPLED_EXAMPLES]
        batch_count = math.ceil(len(sample) / self._batch_size)
        has_statistics = bool(self.network.non_trainable_weights)
        losses = []
        for batch in np.array_split(sample, batch_count):
            images = as_float(tf.constant(split.images[batch]))
            logits = self.network(images, training=has_statistics)
            losses.append(self._example_losses(split.labels[batch], logits))
        return float(np.concatenate(losses).mean(dtype=np.float64))

    def _example_losses(self, labels: tf.Tensor, logits: tf.Tensor) -> tf.Tensor:
        """Returns each example's cross-entropy, plus the penalties of the network's last call."""
        cross_entropy = example_losses(labels, logits)
        return cross_entropy + sum(self.network.losses)


class BestEpoch:
    """Keeps the weights of the epoch with the best held-out score. Of equals, the later wins.

    Args:
        score: Returns the held-out scores of a list of weights.
        network: The network that is being trained.

    Attributes:
        state: The best "epoch", its "merit" and its "weights", or None before the first epoch.
            Checkpoints store and restore it.
    """

    def __init__(self, score: Callable[[list[Any]], Scores], network: keras.Model) -> None:
        self._score = score
        self._network = network
        self.state: dict[str, Any] | None = None

    def rescore(self) -> None:
        """Scores the restored weights again, since the held-out images may have changed."""
        if self.state is not None:
            self.state["merit"] = self._score(self.state["weights"]).merit

    def consider(self, epoch: int) -> tuple[Scores, bool]:
        """Scores the network's present weights, and keeps them if they are the best so far.

        Returns:
            Their scores, and whether they were kept.
        """
        weights = self._network.get_weights()
        scores = self._score(weights)
        is_best = self.state is None or scores.merit >= tuple(self.state["merit"])
        if is_best:
            self.state = {"epoch": epoch, "merit": scores.merit, "weights": weights}
        return scores, is_best
