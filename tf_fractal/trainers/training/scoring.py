"""Scores a network in inference mode, and keeps the weights that scored best."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf
from numpy.typing import NDArray

from tf_fractal.trainers.data.splits import Split
from tf_fractal.trainers.training.step import as_float

_SAMPLED_EXAMPLES = 2048


class Scores(NamedTuple):
    loss: float  # the whole objective, penalties included
    accuracy: float
    guesses: NDArray[np.int32]
    probabilities: NDArray[np.float32]  # of those guesses

    @property
    def merit(self) -> tuple[float, float]:
        return (self.accuracy, -self.loss) if math.isfinite(self.loss) else (-1.0, 0.0)


class Scorer:
    def __init__(self, network: keras.Model, chunk: int) -> None:
        self.network, self._chunk = network, chunk
        signature = [tf.TensorSpec(network.input_shape), tf.TensorSpec([None], tf.int32)]

        @tf.function(input_signature=signature, autograph=False)
        def judge(images: tf.Tensor, labels: tf.Tensor) -> tuple[tf.Tensor, ...]:
            logits = network(images, training=False)
            losses = tf.nn.sparse_softmax_cross_entropy_with_logits(labels, logits)
            guesses = tf.argmax(logits, axis=1, output_type=tf.int32)
            return losses + sum(network.losses), guesses, tf.reduce_max(tf.nn.softmax(logits), 1)

        self._judge = judge

    def __call__(self, split: Split) -> Scores:
        images, labels = split
        pieces = (slice(row, row + self._chunk) for row in range(0, len(labels), self._chunk))
        found = [self._judge(as_float(tf.constant(images[p])), labels[p]) for p in pieces]
        losses, guesses, probabilities = map(np.concatenate, zip(*found, strict=True))
        loss, accuracy = losses.mean(dtype=np.float64), np.mean(guesses == labels)
        return Scores(float(loss), float(accuracy), guesses, probabilities)

    def loss_in_training(self, split: Split) -> float:
        """Returns the loss on a fixed sample, with each piece's own batch statistics.

        The stored statistics can lag far behind healthy weights, which inflates the usual loss.
        This changes them, so set the network's weights again before the next score.
        """
        sample = np.random.default_rng(0).permutation(len(split.labels))[:_SAMPLED_EXAMPLES]
        has_statistics = bool(self.network.non_trainable_weights)
        losses = []
        for piece in np.array_split(sample, math.ceil(len(sample) / self._chunk)):
            images = as_float(tf.constant(split.images[piece]))
            logits = self.network(images, training=has_statistics)
            loss = tf.nn.sparse_softmax_cross_entropy_with_logits(split.labels[piece], logits)
            losses.append(loss + sum(self.network.losses))
        return float(np.concatenate(losses).mean(dtype=np.float64))


class BestEpoch:
    """Judges by accuracy, and between equals by loss."""

    def __init__(self, score: Callable[[list[Any]], Scores], network: keras.Model) -> None:
        self._score = score
        self._network = network
        self.state: dict[str, Any] | None = None

    def score_afresh(self) -> None:
        """Scores restored weights again, since the held-out images may have changed."""
        if self.state is not None:
            self.state["merit"] = self._score(self.state["weights"]).merit

    def consider(self, epoch: int) -> tuple[Scores, bool]:
        """Scores the present weights, and says whether they are the best so far."""
        weights = self._network.get_weights()
        scores = self._score(weights)
        is_best = self.state is None or scores.merit >= tuple(self.state["merit"])
        if is_best:
            self.state = {"epoch": epoch, "merit": scores.merit, "weights": weights}
        return scores, is_best
