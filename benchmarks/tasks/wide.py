"""Samples wide tasks: models 192 to 768 wide that see each example once.

What limits their loss is the number of updates, as in most training on GPUs. The five families
take turns, and a seed draws the data, the width, the depth and the batch.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import keras
import numpy as np
from keras import layers, ops
from numpy.lib.stride_tricks import sliding_window_view

from benchmarks import common
from benchmarks.tasks.sampler import Draw
from benchmarks.tasks.tabular import r_table
from benchmarks.tasks.task import Job, Rows, taken

_HELD_OUT = 2000
_UPDATES = (200, 400)
_BYTES = 128
_HEAD_WIDTH = 32
_STREAM = 7  # keeps these draws apart from those of the small tasks


class Task(NamedTuple):
    rows: Rows
    network: Callable[[], keras.Model]
    loss: keras.Loss


def wide_job(number: int) -> Job:
    """Returns the same task for a number on every machine."""
    draw = Draw(number, _STREAM)
    family, batch_sizes = _FAMILIES[number % len(_FAMILIES)]
    batch_size = draw.pick(batch_sizes)
    updates = draw.size(*_UPDATES)
    size = batch_size * updates
    task = family(draw, size + _HELD_OUT)
    words = [family.__name__.strip("_"), *draw.words, f"batch {batch_size}", f"{updates} updates"]
    return Job(
        name=f"{number}: {', '.join(words)}",
        train=taken(task.rows, slice(size)),
        held_out=taken(task.rows, slice(size, None)),
        network=task.network,
        losses=[task.loss],
        least_loss=0.0,
        batch_size=batch_size,
        epochs=1,
    )


def _transformer(draw: Draw, count: int) -> Task:
    """Predicts each next byte."""
    context = 16
    windows = _windows(draw, context + 1, count)
    width = draw.pick([192, 256], "{} wide")
    depth = draw.pick([1, 2], "{} deep")

    def network() -> keras.Model:
        inputs = keras.Input((context,), dtype="int32")
        positions = ops.cumsum(ops.ones_like(inputs), axis=1) - 1
        x = layers.Embedding(_BYTES, width)(inputs) + layers.Embedding(context, width)(positions)
        for _ in range(depth):
            normed = layers.LayerNormalization()(x)
            attention = layers.MultiHeadAttention(width // _HEAD_WIDTH, _HEAD_WIDTH)
            x = x + attention(normed, normed, use_causal_mask=True)
            x = x + _feed_forward(x, width, "gelu")
        x = layers.LayerNormalization()(x)
        return keras.Model(inputs, layers.Dense(_BYTES, name="head")(x))

    return Task((windows[:, :-1], windows[:, 1:]), network, _cross_entropy())


def _dense(draw: Draw, count: int) -> Task:
    """Predicts one next byte."""
    context = draw.pick([6, 8, 12])
    windows = _windows(draw, context + 1, count)
    widths = draw.pick([(256, 256), (384, 384), (512, 192), (768,)], "{} wide")
    activation = draw.pick(["relu", "gelu", "tanh"], "{}")

    def network() -> keras.Model:
        stack = [keras.Input((context,), dtype="int32"), layers.Embedding(_BYTES, 16)]
        stack += [layers.Flatten(), *(layers.Dense(width, activation) for width in widths)]
        return keras.Sequential([*stack, layers.Dense(_BYTES, name="head")])

    return Task((windows[:, :-1], windows[:, -1]), network, _cross_entropy())


def _residual(draw: Draw, count: int) -> Task:
    """Predicts the noise that was added to a patch."""
    clean = _patches(draw, 8, count).reshape(count, -1)
    noise = np.float32(draw.generator.normal(size=clean.shape))
    level = draw.pick([0.25, 0.5], "noise {}")
    width = draw.pick([192, 256], "{} wide")
    depth = draw.pick([1, 2], "{} deep")

    def network() -> keras.Model:
        inputs = keras.Input(clean.shape[1:])
        x = layers.Dense(width)(inputs)
        for _ in range(depth):
            x = x + _feed_forward(x, width, "silu")
        return keras.Model(inputs, layers.Dense(clean.shape[1], name="head")(x))

    return Task((clean + level * noise, noise), network, keras.losses.MeanSquaredError())


def _autoencoder(draw: Draw, count: int) -> Task:
    patches = _patches(draw, 8, count).reshape(count, -1)
    width = draw.pick([256, 384, 512, 768], "{} wide")
    code = draw.pick([16, 32], "a code of {}")
    activation = draw.pick(["relu", "gelu"], "{}")

    def network() -> keras.Model:
        stack = [keras.Input(patches.shape[1:]), layers.Dense(width, activation)]
        stack += [layers.Dense(code), layers.Dense(width, activation)]
        return keras.Sequential([*stack, layers.Dense(patches.shape[1], name="head")])

    return Task((patches, patches), network, keras.losses.MeanSquaredError())


def _convolutional(draw: Draw, count: int) -> Task:
    """Classifies MNIST at half its size."""
    x, y = common.mnist()
    chosen = draw.generator.permutation(len(x))[:count]
    images = x[chosen].reshape(count, 14, 2, 14, 2, 1).mean((2, 4))
    width = draw.pick([192, 256], "{} wide")
    norm = draw.pick(["BatchNormalization", "LayerNormalization"], "{}")

    def network() -> keras.Model:
        stack: list[Any] = [keras.Input(images.shape[1:])]
        for filters, size, stride in ((32, 3, 2), (width, 3, 2), (width, 1, 1)):
            options = {"momentum": 0.9} if norm == "BatchNormalization" else {}
            stack += [layers.Conv2D(filters, size, stride), getattr(layers, norm)(**options)]
            stack.append(layers.ReLU())
        stack += [layers.GlobalAveragePooling2D(), layers.Dense(10, name="head")]
        return keras.Sequential(stack)

    return Task((images, y[chosen]), network, _cross_entropy())


_FAMILIES: list[tuple[Callable[[Draw, int], Task], list[int]]] = [
    (_transformer, [8, 16]),
    (_dense, [128, 256]),
    (_residual, [128, 256]),
    (_autoencoder, [128, 256]),
    (_convolutional, [32, 64]),
]


def _feed_forward(x: Any, width: int, activation: str) -> Any:
    return layers.Dense(width)(layers.Dense(width, activation)(layers.LayerNormalization()(x)))


def _cross_entropy() -> keras.Loss:
    return keras.losses.SparseCategoricalCrossentropy(from_logits=True)


def _apart(draw: Draw, total: int, count: int) -> Any:
    """Returns `count` places among `total`. The held-out ones come last, from the last tenth."""
    border = total * 9 // 10
    train = draw.generator.integers(0, border, count - _HELD_OUT)
    return np.concatenate([train, draw.generator.integers(border, total, _HELD_OUT)])


def _windows(draw: Draw, length: int, count: int) -> Any:
    windows = sliding_window_view(_text(draw.pick(["reviews", "tweets"], "{}")), length)
    return windows[_apart(draw, len(windows), count)].astype("int32")


def _patches(draw: Draw, side: int, count: int) -> Any:
    """Returns squares from CIFAR-10's images, with pixels of about unit variance."""
    images = common.cifar()[0]
    rows, columns = draw.generator.integers(0, images.shape[1] - side + 1, (2, count))
    squares = sliding_window_view(images, (side, side), (1, 2))
    return squares[_apart(draw, len(images), count), rows, columns]


@functools.cache
def _text(name: str) -> Any:
    """Returns ASCII codes. The reviews are McAuley and Leskovec's, of food on Amazon."""
    if name == "reviews":
        texts = r_table("modeldata/training_data").review
    else:
        texts = r_table("dslabs/trump_tweets").text
    shuffled = np.random.default_rng(0).permutation(texts.astype(str).to_numpy())
    return np.frombuffer("\n".join(shuffled).encode("ascii", "ignore"), np.uint8)
