"""The trainers' loss, in its two forms, which must agree.

`step.py` trains on `example_losses`, and `scoring.py` reports them. `preparation.py` compiles the
model in training with `compiled_loss`, and `classifier.py` the saved one. That model must load
without this package, so its loss must be one of Keras's own.
"""

import keras
import tensorflow as tf


def example_losses(labels: tf.Tensor, logits: tf.Tensor) -> tf.Tensor:
    """Returns each example's cross-entropy. Training and scoring use this form."""
    return tf.nn.sparse_softmax_cross_entropy_with_logits(labels, logits)


def compiled_loss() -> keras.losses.Loss:
    """Returns the loss for `compile`. The callbacks measure it, and the saved model holds it."""
    return keras.losses.SparseCategoricalCrossentropy(from_logits=True)
