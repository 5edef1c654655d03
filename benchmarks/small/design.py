"""The cases that were in use while the optimizer was designed."""

import keras
import numpy as np
from keras.layers import (
    GRU,
    BatchNormalization,
    Conv2D,
    Dense,
    Dropout,
    Embedding,
    Flatten,
    GlobalAveragePooling1D,
    GlobalAveragePooling2D,
    LayerNormalization,
    MultiHeadAttention,
    ReLU,
    SpectralNormalization,
)

from benchmarks import common
from benchmarks.small.case import Case, digits, floats, function, sentences, table


def spirals() -> common.Data:
    generator = np.random.default_rng(0)
    turn, y = np.sqrt(generator.random(1200)) * 3 * np.pi, generator.integers(0, 2, 1200)
    x = (2 * y - 1)[:, None] * np.c_[turn * np.cos(turn), turn * np.sin(turn)] / 5
    return floats(x + generator.normal(0, 0.05, x.shape))[0], y


def attention(x: keras.KerasTensor) -> keras.KerasTensor:
    x = Dense(16)(x)
    x = LayerNormalization()(x + MultiHeadAttention(2, 8)(x, x))
    return Dense(10)(Flatten()(x))


def normalised_convolutions() -> list[keras.Layer]:
    first = [Conv2D(8, 3), BatchNormalization(), ReLU()]
    second = [Conv2D(16, 3, use_bias=False), BatchNormalization(), ReLU()]
    return [*first, *second, GlobalAveragePooling2D(), Dense(10)]


def with_initializer(initializer: keras.Initializer) -> list[keras.Layer]:
    sizes = (32, "relu"), (32, "relu"), (10, None)
    return [Dense(*size, kernel_initializer=initializer) for size in sizes]


CASES = {
    "embeddings into a tiny ReLU layer": Case(
        sentences,
        lambda: [
            Embedding(2000, 16),
            GlobalAveragePooling1D(),
            Dense(4, "relu"),
            Dense(1, "sigmoid"),
        ],
        "binary_crossentropy",
        epochs=5,
        overfits=True,
    ),
    "ten ReLU layers of 16": Case(
        digits(64), lambda: [*(Dense(16, "relu") for _ in range(10)), Dense(10)]
    ),
    "attention": Case(digits(8, 8), lambda: attention, epochs=5),
    "GRU": Case(digits(8, 8), lambda: [GRU(16), Dense(10)], epochs=4),
    "convolutions with batch norm": Case(digits(8, 8, 1), normalised_convolutions, epochs=12),
    "spectral norm": Case(digits(64), lambda: [SpectralNormalization(Dense(10))]),
    "weights drawn at deviation 1": Case(
        digits(64), lambda: with_initializer(keras.initializers.RandomNormal(0, 1))
    ),
    "weights drawn at deviation 0.001": Case(
        digits(64), lambda: with_initializer(keras.initializers.RandomNormal(0, 0.001))
    ),
    "targets of size 0.0001": Case(function(1e-4), lambda: [Dense(32, "tanh"), Dense(1)], "mse"),
    "absolute error, targets near 500": Case(
        function(1, 500), lambda: [Dense(32, "relu"), Dense(1)], "mae"
    ),
    "112 flowers at batch 1": Case(
        table("iris"), lambda: [Dense(8, "relu"), Dense(3)], epochs=5, batch_size=1, overfits=True
    ),
    "raw table with dropout": Case(
        table("breast_cancer"),
        lambda: [Dense(32, "relu"), Dropout(0.3), Dense(1, "sigmoid")],
        "binary_crossentropy",
        epochs=20,
        overfits=True,
    ),
    "few noisy rows": Case(
        table("diabetes", standardised=True),
        lambda: [Dense(64, "relu"), Dense(64, "relu"), Dense(1)],
        "mse",
        epochs=40,
        overfits=True,
    ),
    "two spirals": Case(
        spirals, lambda: [Dense(32, "relu"), Dense(32, "relu"), Dense(2)], epochs=15
    ),
}
