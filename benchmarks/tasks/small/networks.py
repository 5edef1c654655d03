"""Draws a model for the data, out of what people write, good or not."""

import math
from collections.abc import Callable
from typing import Any

import keras
from keras import layers

from benchmarks.tasks.layers import Positions
from benchmarks.tasks.sampler import Draw
from benchmarks.tasks.small.data import NEXT_TOKEN, PICTURE, Source

_ACTIVATIONS = {"relu": 20, "gelu": 4, "tanh": 4, "silu": 2, "leaky_relu": 2, "elu": 2, "selu": 1}
_ACTIVATIONS |= {"sigmoid": 1, "softplus": 1, "mish": 1, "prelu": 1}
_INITIALISERS = {"": 26, "he_normal": 6, "he_uniform": 2, "lecun_normal": 2, "orthogonal": 2}
_INITIALISERS |= {"random_normal": 2}
_NORMS = {"": 24, "Batch": 9, "Layer": 5, "Group": 1, "RMS": 1}


class Style:
    """The habits that one author keeps throughout a model."""

    def __init__(self, draw: Draw) -> None:
        self.draw, named = draw, len(draw.words)
        self.activation = draw.pick(_ACTIVATIONS, "{}")
        self.initialiser = draw.pick(_INITIALISERS, "{}") or "glorot_uniform"
        self.norm = draw.pick(_NORMS, "{} norm")
        self.dropout = draw.pick({0: 12, 0.1: 3, 0.2: 3, 0.5: 1}, "dropout {}")
        self.penalty = draw.pick({(): 34, (0, 1e-4): 3, (0, 1e-3): 2, (1e-5, 0): 1}, "penalty {}")
        self.skips = draw.chance(0.15, "skips")
        self.has_bias = not (self.norm == "Batch" and draw.chance(0.3, "no bias"))
        # Only a model with a block has a style to be named for.
        self._words, draw.words = draw.words[named:], draw.words[:named]

    def options(self, kernel: str = "kernel") -> dict[str, Any]:
        penalty = keras.regularizers.L1L2(*self.penalty) if self.penalty else None
        named = {f"{kernel}_initializer": self.initialiser, f"{kernel}_regularizer": penalty}
        return named | {"use_bias": self.has_bias}

    def block(self, layer: Callable[[Any], Any], x: Any) -> Any:
        self.draw.words, self._words = self.draw.words + self._words, []
        y = layer(x)
        if self.norm:
            groups = {"groups": 2} if self.norm == "Group" else {}
            y = getattr(layers, f"{self.norm}Normalization")(**groups)(y)
        is_learnt = self.activation == "prelu"
        y = (layers.PReLU() if is_learnt else layers.Activation(self.activation))(y)
        y = layers.Dropout(self.dropout)(y) if self.dropout and len(y.shape) < 4 else y
        return x + y if self.skips and x.shape == y.shape else y

    def dense(self, x: Any, depths: dict[int, int]) -> Any:
        depth = self.draw.pick(depths)
        width = self.draw.pick({4: 1, 8: 2, 16: 4, 32: 8, 64: 10, 128: 6, 256: 2, 512: 1})
        narrows = self.draw.chance(0.4)
        widths = [max(4, width >> (narrows * level)) for level in range(depth)]
        self.draw.words += [f"dense {widths}"] * bool(widths)
        for units in widths:
            x = self.block(layers.Dense(units, **self.options()), x)
        return x


def network(draw: Draw, source: Source, heads: list[tuple[int, str | None]]) -> keras.Model:
    """`heads` has each output's width and activation. Their layers are named `head_<place>`."""
    style, kind = Style(draw), source.targets[0].kind
    inputs = [keras.Input(part.shape[1:], dtype=part.dtype) for part in source.inputs]
    sizes = [int(part.max()) + 1 for part in source.inputs]
    first, rank = inputs[0], source.inputs[0].ndim
    if kind == PICTURE:
        return keras.Model(first, _autoencoder(style, first, heads[0][1]))
    if rank == 1:
        x = _recommender(style, inputs, sizes)
    elif rank == 4:
        x = _of_pictures(style, first)
    elif rank == 3:
        x = style.dense(_of_sequence(style, first, layers.Flatten), {0: 2, 1: 2, 2: 1})
    elif first.dtype == "int32":
        x = layers.Embedding(sizes[0], draw.pick([8, 16, 32, 64], "embedding {}"))(first)
        x = _of_sequence(style, x, None if kind == NEXT_TOKEN else layers.GlobalAveragePooling1D)
        x = style.dense(x, {0: 1, 1: 1})
    else:
        pairs = zip(inputs[1:], sizes[1:], strict=True)
        parts = [layers.Embedding(size, min(size, 8))(part) for part, size in pairs]
        x = layers.Concatenate()([first, *parts]) if parts else first
        x = style.dense(x, {0: 1, 1: 4, 2: 7, 3: 4, 4: 2, 5: 1, 6: 1})
    outputs = [layers.Dense(*head, name=f"head_{place}")(x) for place, head in enumerate(heads)]
    return keras.Model(*(parts if parts[1:] else parts[0] for parts in (inputs, outputs)))


def _recommender(style: Style, inputs: list[Any], sizes: list[int]) -> Any:
    def embedded(width: int) -> list[Any]:
        return [layers.Embedding(n, width)(ids) for ids, n in zip(inputs, sizes, strict=True)]

    vectors = embedded(style.draw.pick([8, 16, 32], "embedding {}"))
    if style.draw.chance(0.5, "dot product"):
        return layers.Add()([layers.Dot(1)(vectors), *embedded(1)])
    return style.dense(layers.Concatenate()(vectors), {1: 1, 2: 1})


def _of_pictures(style: Style, x: Any) -> Any:
    draw = style.draw
    kind = draw.pick(
        {"": 5, "Conv2D": 8, "separable": 2, "depthwise": 1, "patches": 1, "rows": 2}, "{}"
    )
    if not kind:
        return style.dense(layers.Flatten()(x), {0: 1, 1: 5, 2: 7, 3: 4, 4: 2, 6: 1})
    if kind == "rows":
        return _recurrent(draw, layers.Reshape((x.shape[1], -1))(x), False)
    filters = draw.pick([8, 16, 32], "{} filters")
    if kind == "patches":
        x = layers.Reshape((-1, filters))(layers.Conv2D(filters, 4, 4)(x))
        return layers.GlobalAveragePooling1D()(_attention(style, x, False))
    pools = draw.chance(0.6)
    for level in range(draw.pick({1: 2, 2: 4, 3: 3, 4: 1, 5: 1}, "{} deep")):
        shrinks, width = level in (0, 2), filters << (level + 1) // 2
        shape = 3, 2 if shrinks and not pools else 1, "same"
        if kind == "separable" and level:
            x = style.block(layers.SeparableConv2D(width, *shape, **style.options("pointwise")), x)
        elif kind == "depthwise" and level:
            x = style.block(layers.DepthwiseConv2D(*shape, **style.options("depthwise")), x)
            x = style.block(layers.Conv2D(width, 1, **style.options()), x)
        else:
            x = style.block(layers.Conv2D(width, *shape, **style.options()), x)
        x = layers.MaxPooling2D()(x) if shrinks and pools else x
    is_averaged = draw.chance(0.3, "averaged")
    x = (layers.GlobalAveragePooling2D if is_averaged else layers.Flatten)()(x)
    return style.dense(x, {0: 3, 1: 2})


def _autoencoder(style: Style, x: Any, activation: str | None) -> Any:
    shape, code = x.shape[1:], style.draw.pick([8, 16, 32], "code of {}")
    if style.draw.chance(0.4, "convolutions"):
        x = style.block(layers.Conv2D(code, 3, 2, "same", **style.options()), x)
        x = style.block(
            layers.Conv2D(code, 3, 1, "same", **style.options()), layers.Conv2D(2, 1)(x)
        )
        return layers.Conv2DTranspose(
            shape[-1], 3, 2, "same", activation=activation, name="head_0"
        )(x)
    x = layers.Dense(code)(style.dense(layers.Flatten()(x), {0: 1, 1: 3, 2: 1}))
    x = layers.Dense(math.prod(shape), activation, name="head_0")(style.dense(x, {0: 1, 1: 3}))
    return layers.Reshape(shape)(x)


def _of_sequence(style: Style, x: Any, plain: Callable[[], Any] | None) -> Any:
    """`plain` makes the simplest summary. With None, each step has its own causal output."""
    draw, is_causal = style.draw, plain is None
    kind = draw.pick({"": 0 if is_causal else 3, "Conv1D": 3, "recurrent": 4, "attention": 2}, "{}")
    if kind == "recurrent":
        return _recurrent(draw, x, is_causal)
    if kind == "attention":
        x = _attention(style, x if x.shape[-1] >= 8 else layers.Dense(16)(x), is_causal)
    elif kind == "Conv1D":
        filters = draw.pick([16, 32, 64], "{} filters")
        for _ in range(draw.pick([1, 2, 3], "{} deep")):
            x = style.block(layers.Conv1D(filters, 3, padding="causal", **style.options()), x)
        if plain and draw.chance(0.5):
            return layers.GlobalMaxPooling1D()(x)
    return plain()(x) if plain else x


def _recurrent(draw: Draw, x: Any, is_causal: bool) -> Any:
    cell = getattr(layers, draw.pick({"LSTM": 3, "GRU": 2, "SimpleRNN": 1}, "{}"))
    units = draw.pick([8, 16, 32, 64], "{} units")
    if draw.chance(0.2, "stacked"):
        x = cell(units, return_sequences=True)(x)
    last = cell(units, return_sequences=is_causal)
    return (
        layers.Bidirectional(last) if not is_causal and draw.chance(0.2, "both ways") else last
    )(x)


def _attention(style: Style, x: Any, is_causal: bool) -> Any:
    x, width = Positions()(x), x.shape[-1]
    norm_first = style.draw.chance(0.5, "norm first")

    def residual(x: Any, branch: Callable[[Any], Any]) -> Any:
        norm = layers.LayerNormalization()
        return x + branch(norm(x)) if norm_first else norm(x + branch(x))

    def attend(x: Any) -> Any:
        return layers.MultiHeadAttention(2, width // 2)(x, x, use_causal_mask=is_causal)

    for _ in range(style.draw.pick({1: 2, 2: 1}, "{} deep")):
        x = residual(x, attend)
        x = residual(x, lambda x: layers.Dense(width)(layers.Dense(2 * width, "gelu")(x)))
    return x
