"""The tasks' networks, written as a user would write them. Classifiers return logits."""

import math
from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf
from keras import layers, ops

from benchmarks import common
from benchmarks.tasks import data, pretrained
from benchmarks.parts import Positions, mean_over_words


def regressor(shape: tuple[int, ...]) -> keras.Model:
    hidden = [layers.Dense(64, "relu"), layers.Dense(64, "relu")]
    return keras.Sequential([keras.Input(shape), *hidden, layers.Dense(1)])


def mlp(shape: tuple[int, ...]) -> keras.Model:
    return common.classifier(shape, [128, 64])


def cnn(shape: tuple[int, ...]) -> keras.Model:
    stack = [keras.Input(shape)]
    for filters in (8, 16):
        stack += [layers.Conv2D(filters, 3, activation="relu"), layers.MaxPooling2D()]
    return keras.Sequential([*stack, layers.Flatten(), layers.Dropout(0.25), layers.Dense(10)])


def resnet(shape: tuple[int, ...]) -> keras.Model:
    from tf_fractal.trainers.training import models

    return models.resnet(shape, width=8)


def transformer(shape: tuple[int, ...]) -> keras.Model:
    inputs = keras.Input(shape, dtype="int32")
    x = Positions()(layers.Embedding(data.ALPHABET, 48)(inputs))
    normal = layers.LayerNormalization()(x)
    x = x + layers.MultiHeadAttention(2, 24)(normal, normal, use_causal_mask=True)
    x = x + layers.Dense(48)(layers.Dense(96, "relu")(layers.LayerNormalization()(x)))
    return keras.Model(inputs, layers.Dense(data.ALPHABET)(layers.LayerNormalization()(x)))


def lstm(shape: tuple[int, ...]) -> keras.Model:
    return keras.Sequential([keras.Input(shape), layers.LSTM(48), layers.Dense(10)])


def text_classifier(shape: tuple[int, ...]) -> keras.Model:
    base = pretrained.minilm(shape[0])
    return keras.Model(base.input, layers.Dense(len(data.PACKAGES))(base.output))


def picture_classifier(shape: tuple[int, ...]) -> keras.Model:
    base = pretrained.resnet18(48, stages=3)  # The fourth would see only 2 × 2 positions.
    return keras.Sequential([keras.Input(shape), layers.Resizing(48, 48), base, layers.Dense(10)])


def bag_of_words(shape: tuple[int, ...]) -> keras.Model:
    tokens = keras.Input(shape, dtype="int32")
    x = mean_over_words(layers.Embedding(data.BAG_WORDS, 32)(tokens), tokens)
    return keras.Model(tokens, layers.Dense(2)(layers.Dense(32, "relu")(x)))


def table_classifier(shape: tuple[int, ...]) -> keras.Model:
    hidden = [layers.Dense(128, "relu"), layers.Dense(64, "relu")]
    return keras.Sequential([keras.Input(shape), *hidden, layers.Dense(2)])


def factorisation(shape: tuple[int, ...]) -> keras.Model:
    pairs = keras.Input(shape, dtype="int32")
    sides = (pairs[:, 0], data.VIEWERS), (pairs[:, 1], data.FILMS)
    product = layers.Dot(1)([layers.Embedding(count, 16)(ids) for ids, count in sides])
    score = layers.Add()([product, *(layers.Embedding(count, 1)(ids) for ids, count in sides)])
    return keras.Model(pairs, layers.Rescaling(1, offset=3.5)(score))  # about the mean rating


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


def forecaster(shape: tuple[int, ...]) -> keras.Model:
    return keras.Sequential([keras.Input(shape), layers.GRU(32), layers.Dense(1)])


def denoiser(shape: tuple[int, ...]) -> keras.Model:
    hidden = [layers.Conv2D(16, 3, padding="same", activation="relu") for _ in range(2)]
    return keras.Sequential([keras.Input(shape), *hidden, layers.Conv2D(3, 3, padding="same")])


def recommender(shape: tuple[int, ...]) -> keras.Model:
    pairs = keras.Input(shape, dtype="int32")
    sides = (pairs[:, 0], data.STUDENTS), (pairs[:, 1], data.LECTURERS)
    x = layers.Concatenate()([layers.Embedding(count, 16)(ids) for ids, count in sides])
    return keras.Model(pairs, layers.Dense(5)(layers.Dense(32, "relu")(x)))


def normalised_classifier(shape: tuple[int, ...]) -> keras.Model:
    stack = [keras.Input(shape)]
    for _ in range(2):
        stack += [layers.Dense(96), layers.BatchNormalization(), layers.ReLU(), layers.Dropout(0.2)]
    return keras.Sequential([*stack, layers.Dense(data.LEAF_SPECIES)])


def causal_cnn(shape: tuple[int, ...]) -> keras.Model:
    stack = [keras.Input(shape, dtype="int32"), layers.Embedding(data.LETTERS, 16)]
    stack += [layers.Conv1D(48, 3, padding="causal", activation="relu") for _ in range(2)]
    return keras.Sequential([*stack, layers.Dense(data.LETTERS)])
