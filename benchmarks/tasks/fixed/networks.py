"""The fixed tasks' networks, written as a user would write them. Classifiers return logits."""

import math
from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf
from keras import layers, ops

from benchmarks.tasks.fixed import data, pretrained
from benchmarks.tasks.layers import PositionEmbedding


def regressor(shape: tuple[int, ...]) -> keras.Model:
    """Returns a ReLU network with two hidden layers and one output."""
    hidden = [layers.Dense(64, "relu"), layers.Dense(64, "relu")]
    return keras.Sequential([keras.Input(shape), *hidden, layers.Dense(1)])


def tanh_network(shape: tuple[int, ...], width: int = 64) -> keras.Model:
    """Returns a tanh network with two hidden layers and one output."""
    hidden = [layers.Dense(width, "tanh"), layers.Dense(width, "tanh")]
    return keras.Sequential([keras.Input(shape), *hidden, layers.Dense(1)])


def text_classifier(model: str, classes: int, shape: tuple[int, ...]) -> keras.Model:
    """Returns the pretrained BERT of a name, with a new output layer."""
    base = pretrained.bert(model, shape[0])
    return keras.Model(base.input, layers.Dense(classes)(base.output))


def image_classifier(model: str, side: int, shape: tuple[int, ...]) -> keras.Model:
    """Returns the pretrained ResNet of a name, on resized images and with a new output layer."""
    base = pretrained.resnet(model, side, stages=3)  # The fourth would see too few positions.
    stack = [layers.Resizing(side, side), base, layers.Dense(10)]
    return keras.Sequential([keras.Input(shape), *stack])


def wide_transformer(shape: tuple[int, ...]) -> keras.Model:
    """Returns a causal language model of width 256 and depth 3."""
    tokens = keras.Input(shape, dtype="int32")
    # Without the usual factor of √256, the blocks drown the words and training stalls.
    x = PositionEmbedding()(16 * layers.Embedding(data.REVIEW_VOCABULARY, 256)(tokens))
    for _ in range(3):
        normed = layers.LayerNormalization()(x)
        x = x + layers.MultiHeadAttention(4, 64)(normed, normed, use_causal_mask=True)
        output = layers.Dense(256)
        hidden = layers.Dense(768, "relu")
        x = x + output(hidden(layers.LayerNormalization()(x)))
    logits = layers.Dense(data.REVIEW_VOCABULARY)(layers.LayerNormalization()(x))
    return keras.Model(tokens, logits)


class Pendulum(keras.Model):
    """A physics-informed network for a driven pendulum, whose angle u has u(±1) = 0."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.network = tanh_network(shape, 32)
        self(ops.zeros((1, *shape)))

    def angle(self, t: Any) -> Any:
        """Returns u(t), which meets the boundary conditions whatever the weights."""
        return (1 - t**2) * self.network(t)

    def call(self, t: Any) -> Any:
        """Returns sin u − u″ / 4π², which should equal the driving force."""
        acceleration = _derivative(_derivative(self.angle))(t)
        return ops.sin(self.angle(t)) - acceleration / (2 * math.pi) ** 2


def _derivative(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Returns the derivative of a function that treats each example alone. Keras has no such op."""
    if keras.backend.backend() == "jax":
        import jax

        return jax.grad(lambda t: function(t).sum())

    def derivative(t: Any) -> Any:
        with tf.GradientTape() as tape:
            tape.watch(t)
            value = function(t)
        return tape.gradient(value, t)

    return derivative
