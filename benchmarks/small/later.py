"""The cases that were written after the design was fixed."""

import keras
import numpy as np
from keras import layers, ops
from keras.layers import Dense, Flatten

from benchmarks import common
from benchmarks.small.case import Case, digits, floats, function, sentences, table


def same_digits() -> common.Data:
    images = common.digits()[0].reshape(-1, 8, 8, 1)
    return images, images


def bright_digits() -> common.Data:
    x, y = common.digits()
    return 255 * x.reshape(-1, 8, 8, 1), y


def counts() -> common.Data:
    generator = np.random.default_rng(1)
    x = generator.normal(size=(2000, 6))
    return floats(x, generator.poisson(np.exp(1 + 0.5 * x[:, :1] + 0.3 * x[:, 1:2] * x[:, 2:3])))


def rare_class() -> common.Data:
    x, y = common.digits()
    return x, floats((y == 8) & (np.arange(len(y)) % 2 == 0) | (y == 3))[0][:, None]


def waves() -> common.Data:
    generator = np.random.default_rng(2)
    phase, speed = generator.uniform(0, 6, (1600, 1)), generator.uniform(0.2, 0.8, (1600, 1))
    series = np.sin(phase + speed * np.arange(13)) + generator.normal(0, 0.1, (1600, 13))
    return floats(series[:, :12, None], series[:, 12:])


def codes_and_sizes() -> common.Data:
    generator = np.random.default_rng(3)
    code, size = generator.integers(0, 50, 3000), generator.lognormal(7, 0.4, 3000)
    price = size * generator.uniform(50, 150, 50)[code] * generator.lognormal(0, 0.1, 3000)
    return floats(np.c_[code, size], price[:, None])


def embedding_beside_a_column(x: keras.KerasTensor) -> keras.KerasTensor:
    codes = layers.Embedding(50, 4)(ops.cast(x[:, 0], "int32"))
    return Dense(1)(Dense(32, "relu")(layers.Concatenate()([codes, x[:, 1:]])))


def residual(x: keras.KerasTensor) -> keras.KerasTensor:
    x = Dense(24)(x)
    for _ in range(6):
        inner = Dense(24, "gelu")(layers.LayerNormalization()(x))
        x = x + Dense(24, kernel_initializer="zeros")(inner)
    return Dense(10)(x)


def adapters() -> list[keras.Layer]:
    return [Dense(48, "relu", lora_rank=2), Dense(48, "relu", lora_rank=2), Dense(10)]


def frozen_features() -> list[keras.Layer]:
    return [Dense(400, "relu", trainable=False), Dense(10)]


def autoencoder() -> list[keras.Layer]:
    encoder = layers.Conv2D(4, 3, 2, "same", activation="relu")
    return [encoder, layers.Conv2DTranspose(1, 3, 2, "same", activation="sigmoid")]


def separable() -> list[keras.Layer]:
    first = [layers.SeparableConv2D(12, 3), layers.GroupNormalization(3), layers.PReLU()]
    return [*first, Flatten(), Dense(10)]


def words() -> list[keras.Layer]:
    first = [layers.Embedding(2000, 8), layers.Conv1D(8, 3, activation="relu")]
    return [*first, layers.GlobalMaxPooling1D(), Dense(1, "sigmoid")]


def limited() -> list[keras.Layer]:
    limits = {"kernel_constraint": keras.constraints.MaxNorm(1.0), "kernel_regularizer": "l1"}
    return [Dense(32, "elu", **limits), Dense(10)]


CASES = {
    "convolutional autoencoder": Case(same_digits, autoencoder, "binary_crossentropy"),
    "separable convolution, pixels to 255": Case(bright_digits, separable, epochs=5),
    "Poisson counts": Case(
        counts, lambda: [Dense(16, "tanh"), Dense(1, "exponential")], "poisson", overfits=True
    ),
    "focal loss": Case(
        rare_class,
        lambda: [Dense(16, "relu"), Dense(1, "sigmoid")],
        "binary_focal_crossentropy",
        overfits=True,
    ),
    "bidirectional LSTM": Case(
        waves, lambda: [layers.Bidirectional(layers.LSTM(8)), Dense(1)], "huber", epochs=3
    ),
    "an embedding beside a raw column": Case(
        codes_and_sizes, lambda: embedding_beside_a_column, "mse", epochs=5
    ),
    "residual blocks that start at zero": Case(digits(64), lambda: residual, overfits=True),
    "LoRA": Case(digits(64), adapters),
    "a head on frozen features": Case(digits(64), frozen_features, overfits=True),
    "words into a convolution": Case(
        sentences, words, "binary_crossentropy", epochs=5, overfits=True
    ),
    "a norm limit and an L1 penalty": Case(digits(64), limited),
    "four sigmoid layers, one batch an epoch": Case(
        table("wine"),
        lambda: [*(Dense(8, "sigmoid") for _ in range(4)), Dense(3)],
        epochs=40,
        batch_size=256,
        overfits=True,
    ),
    "a ReLU on the output": Case(
        function(1, 3), lambda: [Dense(16, "relu"), Dense(1, "relu")], "mse", epochs=5
    ),
}
