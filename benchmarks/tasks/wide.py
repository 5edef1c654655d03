"""Samples wide tasks: models 192 to 768 wide that see each example once.

What limits their loss is the number of updates, as in most training on GPUs. Consecutive seeds
cycle through five architectures, and a seed also sets the data, width, depth and batch size.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import keras
import numpy as np
from keras import layers, ops
from numpy.lib.stride_tricks import sliding_window_view

from benchmarks import common
from benchmarks.tasks.sampler import Sampler
from benchmarks.tasks.tabular import r_table
from benchmarks.tasks.task import Examples, Task, take

PUBLISHED_SEEDS = range(15)  # These are behind the figures in the docs.

_HELD_OUT = 2000
_FEWEST_UPDATES = 200
_MOST_UPDATES = 400
_ASCII_CODES = 128
_HEAD_WIDTH = 32
_PATCH_SIDE = 8
_STREAM = 7  # It keeps these samples apart from those of the small tasks.


class _Sample(NamedTuple):
    """The parts of a task that depend on its architecture. The held-out examples come last."""

    examples: Examples
    network: Callable[[], keras.Model]
    loss: keras.Loss


def wide_task(seed: int) -> Task:
    """Returns the task of a seed."""
    sampler = Sampler(seed, _STREAM)
    architecture, sample_parts, batch_sizes = _ARCHITECTURES[seed % len(_ARCHITECTURES)]
    batch_size = sampler.choose(batch_sizes)
    updates = sampler.log_uniform(_FEWEST_UPDATES, _MOST_UPDATES)
    size = batch_size * updates
    sample = sample_parts(sampler, size + _HELD_OUT)
    labels = [architecture, *sampler.labels, f"batch {batch_size}", f"{updates} updates"]
    return Task(
        name=f"{seed}: {', '.join(labels)}",
        train=take(sample.examples, slice(size)),
        held_out=take(sample.examples, slice(size, None)),
        network=sample.network,
        losses=[sample.loss],
        batch_size=batch_size,
        epochs=1,
    )


def _transformer(sampler: Sampler, count: int) -> _Sample:
    """Samples a transformer that predicts each next character of a text."""
    context = 16
    windows = _text_windows(sampler, context + 1, count)
    width = sampler.choose([192, 256], "{} wide")
    depth = sampler.choose([1, 2], "{} deep")

    def network() -> keras.Model:
        inputs = keras.Input((context,), dtype="int32")
        positions = ops.cumsum(ops.ones_like(inputs), axis=1) - 1
        x = layers.Embedding(_ASCII_CODES, width)(inputs)
        x = x + layers.Embedding(context, width)(positions)
        for _ in range(depth):
            normed = layers.LayerNormalization()(x)
            attention = layers.MultiHeadAttention(width // _HEAD_WIDTH, _HEAD_WIDTH)
            x = x + attention(normed, normed, use_causal_mask=True)
            x = x + _feed_forward(x, width, "gelu")
        x = layers.LayerNormalization()(x)
        return keras.Model(inputs, layers.Dense(_ASCII_CODES, name="head")(x))

    return _Sample((windows[:, :-1], windows[:, 1:]), network, common.cross_entropy())


def _dense(sampler: Sampler, count: int) -> _Sample:
    """Samples a dense network that predicts the character after a few others."""
    context = sampler.choose([6, 8, 12])
    windows = _text_windows(sampler, context + 1, count)
    widths = sampler.choose([(256, 256), (384, 384), (512, 192), (768,)], "{} wide")
    activation = sampler.choose(["relu", "gelu", "tanh"], "{}")

    def network() -> keras.Model:
        return keras.Sequential(
            [
                keras.Input((context,), dtype="int32"),
                layers.Embedding(_ASCII_CODES, 16),
                layers.Flatten(),
                *(layers.Dense(width, activation) for width in widths),
                layers.Dense(_ASCII_CODES, name="head"),
            ]
        )

    return _Sample((windows[:, :-1], windows[:, -1]), network, common.cross_entropy())


def _residual(sampler: Sampler, count: int) -> _Sample:
    """Samples a residual network that predicts the noise that was added to an image patch."""
    clean = _flat_patches(sampler, count)
    noise = np.float32(sampler.generator.normal(size=clean.shape))
    level = sampler.choose([0.25, 0.5], "noise {}")
    width = sampler.choose([192, 256], "{} wide")
    depth = sampler.choose([1, 2], "{} deep")

    def network() -> keras.Model:
        inputs = keras.Input(clean.shape[1:])
        x = layers.Dense(width)(inputs)
        for _ in range(depth):
            x = x + _feed_forward(x, width, "silu")
        return keras.Model(inputs, layers.Dense(clean.shape[1], name="head")(x))

    return _Sample((clean + level * noise, noise), network, keras.losses.MeanSquaredError())


def _autoencoder(sampler: Sampler, count: int) -> _Sample:
    """Samples a dense autoencoder of image patches."""
    patches = _flat_patches(sampler, count)
    width = sampler.choose([256, 384, 512, 768], "{} wide")
    code_size = sampler.choose([16, 32], "a code of {}")
    activation = sampler.choose(["relu", "gelu"], "{}")

    def network() -> keras.Model:
        return keras.Sequential(
            [
                keras.Input(patches.shape[1:]),
                layers.Dense(width, activation),
                layers.Dense(code_size),
                layers.Dense(width, activation),
                layers.Dense(patches.shape[1], name="head"),
            ]
        )

    return _Sample((patches, patches), network, keras.losses.MeanSquaredError())


def _convolutional(sampler: Sampler, count: int) -> _Sample:
    """Samples a convolutional network that classifies MNIST at half its size."""
    x, y = common.mnist()
    chosen = sampler.generator.permutation(len(x))[:count]
    images = x[chosen].reshape(count, 14, 2, 14, 2, 1).mean((2, 4))
    width = sampler.choose([192, 256], "{} wide")
    norm = sampler.choose(["BatchNormalization", "LayerNormalization"], "{}")
    norm_options = {"momentum": 0.9} if norm == "BatchNormalization" else {}

    def network() -> keras.Model:
        stack: list[Any] = [keras.Input(images.shape[1:])]
        for filters, size, stride in ((32, 3, 2), (width, 3, 2), (width, 1, 1)):
            stack.append(layers.Conv2D(filters, size, stride))
            stack.append(getattr(layers, norm)(**norm_options))
            stack.append(layers.ReLU())
        stack += [layers.GlobalAveragePooling2D(), layers.Dense(10, name="head")]
        return keras.Sequential(stack)

    return _Sample((images, y[chosen]), network, common.cross_entropy())


# Each has its name, the function that samples it, and its batch sizes.
_ARCHITECTURES: list[tuple[str, Callable[[Sampler, int], _Sample], list[int]]] = [
    ("transformer", _transformer, [8, 16]),
    ("dense", _dense, [128, 256]),
    ("residual", _residual, [128, 256]),
    ("autoencoder", _autoencoder, [128, 256]),
    ("convolutional", _convolutional, [32, 64]),
]


def _feed_forward(x: Any, width: int, activation: str) -> Any:
    output = layers.Dense(width)
    hidden = layers.Dense(width, activation)
    return output(hidden(layers.LayerNormalization()(x)))


def _split_indices(sampler: Sampler, total: int, count: int) -> Any:
    """Returns `count` indices below `total`. The held-out ones come last, from the last tenth."""
    border = total * 9 // 10
    train = sampler.generator.integers(0, border, count - _HELD_OUT)
    held_out = sampler.generator.integers(border, total, _HELD_OUT)
    return np.concatenate([train, held_out])


def _text_windows(sampler: Sampler, length: int, count: int) -> Any:
    text = _ascii_text(sampler.choose(["reviews", "tweets"], "{}"))
    windows = sliding_window_view(text, length)
    return windows[_split_indices(sampler, len(windows), count)].astype("int32")


def _flat_patches(sampler: Sampler, count: int) -> Any:
    """Returns flattened squares of CIFAR-10's images, with pixels of about unit variance."""
    images, _ = common.cifar()
    tops, lefts = sampler.generator.integers(0, images.shape[1] - _PATCH_SIDE + 1, (2, count))
    squares = sliding_window_view(images, (_PATCH_SIDE, _PATCH_SIDE), (1, 2))
    return squares[_split_indices(sampler, len(images), count), tops, lefts].reshape(count, -1)


@functools.cache
def _ascii_text(name: str) -> Any:
    """Returns ASCII codes. The reviews are McAuley and Leskovec's, of food on Amazon."""
    if name == "reviews":
        texts = r_table("modeldata/training_data").review
    else:
        texts = r_table("dslabs/trump_tweets").text
    shuffled = np.random.default_rng(0).permutation(texts.astype(str).to_numpy())
    return np.frombuffer("\n".join(shuffled).encode("ascii", "ignore"), np.uint8)
