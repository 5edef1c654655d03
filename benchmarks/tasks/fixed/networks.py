"""The tasks' networks, written as a user would write them. Classifiers return logits."""

import math
from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf
from keras import layers, ops

from benchmarks.tasks.fixed import data, pretrained
from benchmarks.tasks.layers import Positions


def regressor(shape: tuple[int, ...]) -> keras.Model:
    hidden = [layers.Dense(64, "relu"), layers.Dense(64, "relu")]
    return keras.Sequential([keras.Input(shape), *hidden, layers.Dense(1)])


def text_classifier(model: str, classes: int, shape: tuple[int, ...]) -> keras.Model:
    base = pretrained.bert(model, shape[0])
    return keras.Model(base.input, layers.Dense(classes)(base.output))


def picture_classifier(model: str, side: int, shape: tuple[int, ...]) -> keras.Model:
    base = pretrained.resnet(model, side, stages=3)  # The fourth would see too few positions.
    stack = [layers.Resizing(side, side), base, layers.Dense(10)]
    return keras.Sequential([keras.Input(shape), *stack])


def tanh_network(shape: tuple[int, ...], width: int = 64) -> keras.Model:
    hidden = [layers.Dense(width, "tanh"), layers.Dense(width, "tanh")]
    return keras.Sequential([keras.Input(shape), *hidden, layers.Dense(1)])


def wide_transformer(shape: tuple[int, ...]) -> keras.Model:
    tokens = keras.Input(shape, dtype="int32")
    # Without the usual factor of √256, the blocks drown the words and training stalls.
    x = Positions()(16 * layers.Embedding(data.MODEL_WORDS, 256)(tokens))
    for _ in range(3):
        normal = layers.LayerNormalization()(x)
        x = x + layers.MultiHeadAttention(4, 64)(normal, normal, use_causal_mask=True)
        x = x + layers.Dense(256)(layers.Dense(768, "relu")(layers.LayerNormalization()(x)))
    return keras.Model(tokens, layers.Dense(data.MODEL_WORDS)(layers.LayerNormalization()(x)))


def _derivative(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Of a function that treats each row alone. Keras has no gradient of its own."""
    if keras.backend.backend() == "jax":
        import jax

        return jax.grad(lambda t: function(t).sum())

    def derivative(t: Any) -> Any:
        with tf.GradientTape() as tape:
            tape.watch(t)
            value = function(t)
        return tape.gradient(value, t)

    return derivative


class Pendulum(keras.Model):
    """Returns the left side of a boundary-value problem, for a network u with u(±1) = 0."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.network = tanh_network(shape, 32)
        self(ops.zeros((1, *shape)))

    def angle(self, t: Any) -> Any:
        return (1 - t**2) * self.network(t)

    def call(self, t: Any) -> Any:
        acceleration = _derivative(_derivative(self.angle))(t)
        return ops.sin(self.angle(t)) - acceleration / (2 * math.pi) ** 2
