"""Samples a model for a data set, from the architectures that people write, good or not.

A mapping that is passed to `Sampler.choose` gives the odds of each option. Layers draw their seeds
as they are made, so their order, like that of the choices, is part of what a seed means.
"""

import math
from collections.abc import Callable
from typing import Any

import keras
from keras import layers

from benchmarks.tasks.layers import PositionEmbedding
from benchmarks.tasks.sampler import Sampler
from benchmarks.tasks.small.data import IMAGE, NEXT_TOKEN, Dataset
from benchmarks.tasks.small.objectives import Objective
from benchmarks.tasks.task import unwrap_single

_ACTIVATIONS = {
    "relu": 20,
    "gelu": 4,
    "tanh": 4,
    "silu": 2,
    "leaky_relu": 2,
    "elu": 2,
    "selu": 1,
    "sigmoid": 1,
    "softplus": 1,
    "mish": 1,
    "prelu": 1,
}
_INITIALIZERS = {
    "": 26,  # Keras's default
    "he_normal": 6,
    "he_uniform": 2,
    "lecun_normal": 2,
    "orthogonal": 2,
    "random_normal": 2,
}
_NORMS = {"": 24, "Batch": 9, "Layer": 5, "Group": 1, "RMS": 1}
_DROPOUT_RATES = {0: 12, 0.1: 3, 0.2: 3, 0.5: 1}
_L1_L2_PENALTIES = {(): 34, (0, 1e-4): 3, (0, 1e-3): 2, (1e-5, 0): 1}
_WIDTHS = {4: 1, 8: 2, 16: 4, 32: 8, 64: 10, 128: 6, 256: 2, 512: 1}
# "" is a dense network, and "rows" a recurrent one that reads the image a row of pixels at a time.
_IMAGE_MODELS = {"": 5, "Conv2D": 8, "separable": 2, "depthwise": 1, "patches": 1, "rows": 2}


class Style:
    """The habits that one author keeps throughout a model, and the blocks built with them.

    Attributes:
        sampler: The source of the model's random choices.
    """

    def __init__(self, sampler: Sampler) -> None:
        self.sampler = sampler
        earlier_labels = len(sampler.labels)
        self._activation = sampler.choose(_ACTIVATIONS, "{}")
        self._initializer = sampler.choose(_INITIALIZERS, "{}") or "glorot_uniform"
        self._norm = sampler.choose(_NORMS, "{} norm")
        self._dropout = sampler.choose(_DROPOUT_RATES, "dropout {}")
        self._penalty = sampler.choose(_L1_L2_PENALTIES, "penalty {}")
        self._has_skips = sampler.chance(0.15, "skips")
        self._has_bias = not (self._norm == "Batch" and sampler.chance(0.3, "no bias"))
        # A model with no block shows none of these habits, so they are named at the first block.
        self._pending_labels = sampler.labels[earlier_labels:]
        del sampler.labels[earlier_labels:]

    def options(self, kernel: str = "kernel") -> dict[str, Any]:
        """Returns the arguments for a layer, given what that layer calls its kernel."""
        regularizer = keras.regularizers.L1L2(*self._penalty) if self._penalty else None
        return {
            f"{kernel}_initializer": self._initializer,
            f"{kernel}_regularizer": regularizer,
            "use_bias": self._has_bias,
        }

    def block(self, layer: Callable[[Any], Any], x: Any) -> Any:
        """Applies a layer, then the style's norm, activation, dropout and skip connection."""
        self.sampler.labels += self._pending_labels
        self._pending_labels = []
        y = layer(x)
        if self._norm == "Group":
            y = layers.GroupNormalization(groups=2)(y)
        elif self._norm:
            y = getattr(layers, f"{self._norm}Normalization")()(y)
        if self._activation == "prelu":
            y = layers.PReLU()(y)
        else:
            y = layers.Activation(self._activation)(y)
        is_image = len(y.shape) >= 4
        if self._dropout and not is_image:
            y = layers.Dropout(self._dropout)(y)
        if self._has_skips and x.shape == y.shape:
            return x + y
        return y

    def dense(self, x: Any, depths: dict[int, int]) -> Any:
        """Applies a stack of dense blocks, given the odds of each depth."""
        depth = self.sampler.choose(depths)
        width = self.sampler.choose(_WIDTHS)
        if self.sampler.chance(0.4):
            widths = [max(4, width // 2**level) for level in range(depth)]
        else:
            widths = [width] * depth
        if widths:
            self.sampler.labels.append(f"dense {widths}")
        for units in widths:
            x = self.block(layers.Dense(units, **self.options()), x)
        return x


def sample_network(sampler: Sampler, dataset: Dataset, objectives: list[Objective]) -> keras.Model:
    """Returns a model with one output for each objective, from a layer named `head_<index>`."""
    style = Style(sampler)
    inputs = [keras.Input(part.shape[1:], dtype=part.dtype) for part in dataset.inputs]
    if dataset.targets[0].kind == IMAGE:
        return keras.Model(inputs[0], _autoencoder(style, inputs[0], objectives[0].activation))
    features = _body(style, inputs, dataset)
    outputs = [
        layers.Dense(objective.units, objective.activation, name=f"head_{index}")(features)
        for index, objective in enumerate(objectives)
    ]
    return keras.Model(unwrap_single(inputs), unwrap_single(outputs))


def _body(style: Style, inputs: list[Any], dataset: Dataset) -> Any:
    """Returns the features for the output layers. The first input tells the kind of data."""
    vocabulary_sizes = [int(part.max()) + 1 for part in dataset.inputs]
    first = inputs[0]
    rank = len(first.shape)
    if rank == 1:
        return _recommender(style, inputs, vocabulary_sizes)
    if rank == 4:
        return _image_encoder(style, first)
    if rank == 3:
        return style.dense(_sequence_encoder(style, first, layers.Flatten), {0: 2, 1: 2, 2: 1})
    if first.dtype == "int32":
        is_causal = dataset.targets[0].kind == NEXT_TOKEN
        return _text_encoder(style, first, vocabulary_sizes[0], is_causal)
    return _table_encoder(style, first, inputs[1:], vocabulary_sizes[1:])


def _table_encoder(style: Style, x: Any, categories: list[Any], sizes: list[int]) -> Any:
    columns = zip(categories, sizes, strict=True)
    embedded = [layers.Embedding(size, min(size, 8))(column) for column, size in columns]
    if embedded:
        x = layers.Concatenate()([x, *embedded])
    return style.dense(x, {0: 1, 1: 4, 2: 7, 3: 4, 4: 2, 5: 1, 6: 1})


def _text_encoder(style: Style, tokens: Any, vocabulary_size: int, is_causal: bool) -> Any:
    width = style.sampler.choose([8, 16, 32, 64], "embedding {}")
    x = layers.Embedding(vocabulary_size, width)(tokens)
    pooling = None if is_causal else layers.GlobalAveragePooling1D
    return style.dense(_sequence_encoder(style, x, pooling), {0: 1, 1: 1})


def _recommender(style: Style, inputs: list[Any], sizes: list[int]) -> Any:
    def embeddings(width: int) -> list[Any]:
        pairs = zip(inputs, sizes, strict=True)
        return [layers.Embedding(size, width)(ids) for ids, size in pairs]

    vectors = embeddings(style.sampler.choose([8, 16, 32], "embedding {}"))
    if style.sampler.chance(0.5, "dot product"):
        product = layers.Dot(1)(vectors)
        biases = embeddings(1)
        return layers.Add()([product, *biases])
    return style.dense(layers.Concatenate()(vectors), {1: 1, 2: 1})


def _image_encoder(style: Style, x: Any) -> Any:
    sampler = style.sampler
    kind = sampler.choose(_IMAGE_MODELS, "{}")
    if not kind:
        return style.dense(layers.Flatten()(x), {0: 1, 1: 5, 2: 7, 3: 4, 4: 2, 6: 1})
    if kind == "rows":
        return _recurrent(sampler, layers.Reshape((x.shape[1], -1))(x), is_causal=False)
    filters = sampler.choose([8, 16, 32], "{} filters")
    if kind == "patches":
        patches = layers.Reshape((-1, filters))(layers.Conv2D(filters, 4, 4)(x))
        return layers.GlobalAveragePooling1D()(_transformer(style, patches, is_causal=False))
    x = _convolutions(style, x, kind, filters)
    if sampler.chance(0.3, "averaged"):
        x = layers.GlobalAveragePooling2D()(x)
    else:
        x = layers.Flatten()(x)
    return style.dense(x, {0: 3, 1: 2})


def _convolutions(style: Style, x: Any, kind: str, filters: int) -> Any:
    """Applies convolutional blocks. The first and the third halve the image's sides."""
    uses_pooling = style.sampler.chance(0.6)
    depth = style.sampler.choose({1: 2, 2: 4, 3: 3, 4: 1, 5: 1}, "{} deep")
    for level in range(depth):
        downsamples = level in (0, 2)
        width = filters * 2 ** ((level + 1) // 2)
        stride = 2 if downsamples and not uses_pooling else 1
        window = {"kernel_size": 3, "strides": stride, "padding": "same"}
        if kind == "separable" and level > 0:
            layer = layers.SeparableConv2D(width, **window, **style.options("pointwise"))
        elif kind == "depthwise" and level > 0:
            x = style.block(layers.DepthwiseConv2D(**window, **style.options("depthwise")), x)
            layer = layers.Conv2D(width, 1, **style.options())
        else:
            layer = layers.Conv2D(width, **window, **style.options())
        x = style.block(layer, x)
        if downsamples and uses_pooling:
            x = layers.MaxPooling2D()(x)
    return x


def _autoencoder(style: Style, x: Any, activation: str | None) -> Any:
    shape = x.shape[1:]
    code_size = style.sampler.choose([8, 16, 32], "code of {}")
    if style.sampler.chance(0.4, "convolutions"):
        x = style.block(layers.Conv2D(code_size, 3, 2, "same", **style.options()), x)
        decoder = layers.Conv2D(code_size, 3, 1, "same", **style.options())
        code = layers.Conv2D(2, 1)(x)
        x = style.block(decoder, code)
        head = layers.Conv2DTranspose(shape[-1], 3, 2, "same", activation=activation, name="head_0")
        return head(x)
    bottleneck = layers.Dense(code_size)
    code = bottleneck(style.dense(layers.Flatten()(x), {0: 1, 1: 3, 2: 1}))
    head = layers.Dense(math.prod(shape), activation, name="head_0")
    pixels = head(style.dense(code, {0: 1, 1: 3}))
    return layers.Reshape(shape)(pixels)


def _sequence_encoder(style: Style, x: Any, pooling: Callable[[], Any] | None) -> Any:
    """Returns a summary of each sequence, or a causal output for each step if `pooling` is None.

    `pooling` makes the layer that summarizes a sequence where the architecture has no other way.
    """
    sampler = style.sampler
    is_causal = pooling is None
    odds_of_pooling_alone = 0 if is_causal else 3
    odds = {"": odds_of_pooling_alone, "Conv1D": 3, "recurrent": 4, "attention": 2}
    kind = sampler.choose(odds, "{}")
    if kind == "recurrent":
        return _recurrent(sampler, x, is_causal)
    if kind == "attention":
        if x.shape[-1] < 8:
            x = layers.Dense(16)(x)
        x = _transformer(style, x, is_causal)
    elif kind == "Conv1D":
        filters = sampler.choose([16, 32, 64], "{} filters")
        for _ in range(sampler.choose([1, 2, 3], "{} deep")):
            x = style.block(layers.Conv1D(filters, 3, padding="causal", **style.options()), x)
        if not is_causal and sampler.chance(0.5):
            return layers.GlobalMaxPooling1D()(x)
    if pooling is None:
        return x
    return pooling()(x)


def _recurrent(sampler: Sampler, x: Any, is_causal: bool) -> Any:
    layer_class = getattr(layers, sampler.choose({"LSTM": 3, "GRU": 2, "SimpleRNN": 1}, "{}"))
    units = sampler.choose([8, 16, 32, 64], "{} units")
    if sampler.chance(0.2, "stacked"):
        x = layer_class(units, return_sequences=True)(x)
    last = layer_class(units, return_sequences=is_causal)
    if not is_causal and sampler.chance(0.2, "both ways"):
        last = layers.Bidirectional(last)
    return last(x)


def _transformer(style: Style, x: Any, is_causal: bool) -> Any:
    width = x.shape[-1]
    x = PositionEmbedding()(x)
    norm_first = style.sampler.chance(0.5, "norm first")

    def residual(x: Any, branch: Callable[[Any], Any]) -> Any:
        norm = layers.LayerNormalization()
        if norm_first:
            return x + branch(norm(x))
        return norm(x + branch(x))

    def attend(x: Any) -> Any:
        return layers.MultiHeadAttention(2, width // 2)(x, x, use_causal_mask=is_causal)

    def feed_forward(x: Any) -> Any:
        return layers.Dense(width)(layers.Dense(2 * width, "gelu")(x))

    for _ in range(style.sampler.choose({1: 2, 2: 1}, "{} deep")):
        x = residual(x, attend)
        x = residual(x, feed_forward)
    return x
