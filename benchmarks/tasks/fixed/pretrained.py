"""Published models from the Hugging Face hub, rebuilt in Keras's own layers."""

import functools
import re
from typing import Any

import keras
import numpy as np
from keras import layers, ops

from benchmarks.tasks.layers import Positions, mean_over_words

MINILM, E5 = "sentence-transformers/all-MiniLM-L6-v2", "intfloat/e5-small-v2"
RESNET18, RESNET50 = "timm/resnet18.a1_in1k", "timm/resnet50.a1_in1k"
_IMAGENET_MEAN, _IMAGENET_DEVIATION = np.array([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])


def _download(model: str, file: str) -> str:
    from huggingface_hub import hf_hub_download

    return hf_hub_download(model, file)


@functools.cache
def published_weights(model: str) -> dict[str, Any]:
    from safetensors.numpy import load_file

    return load_file(_download(model, "model.safetensors"))


def _blocks(weights: dict[str, Any], pattern: str) -> list[str]:
    names = {found[0] for name in weights if (found := re.match(pattern, name))}
    return sorted(names, key=lambda name: list(map(int, re.findall(r"\d+", name))))


def _loaded(layer: layers.Layer, values: list[Any], *inputs: Any, **options: Any) -> Any:
    """Calls the layer, which builds it, and gives it the values."""
    outputs = layer(*inputs, **options)
    pairs = zip(values, layer.weights, strict=True)
    layer.set_weights([value.reshape(weight.shape) for value, weight in pairs])
    return outputs


def bert_tokens(sentences: list[str], length: int) -> Any:
    """Both text models have BERT's vocabulary."""
    from tokenizers import Tokenizer, Truncation

    tokenizer = Tokenizer.from_file(_download(MINILM, "tokenizer.json"))
    tokenizer.truncation, tokenizer.padding = Truncation(max_length=length), None
    rows = map(tokenizer.compile().encode, sentences)
    return keras.utils.pad_sequences([list(row.ids) for row in rows], length, padding="post")


def bert(model: str, length: int) -> keras.Model:
    """A BERT of width 384, from `bert_tokens` to a sentence's vector."""
    weights = published_weights(model)

    def values(*names: str) -> list[Any]:
        return [weights[f"{name}.{part}"].T for name in names for part in ("weight", "bias")]

    def normalise(x: Any, name: str) -> Any:
        return _loaded(layers.LayerNormalization(epsilon=1e-12), values(f"{name}.LayerNorm"), x)

    words, positions, segments = (
        weights[f"embeddings.{name}_embeddings.weight"]
        for name in ("word", "position", "token_type")
    )
    tokens = keras.Input((length,), dtype="int32")
    visible = ops.not_equal(tokens, 0)[:, None, :]
    x = _loaded(layers.Embedding(*words.shape), [words], tokens)
    x = _loaded(Positions(), [positions[:length] + segments[0]], x)
    x = layers.Dropout(0.1)(normalise(x, "embeddings"))
    for block in _blocks(weights, r"encoder\.layer\.\d+"):
        parts = ("self.query", "self.key", "self.value", "output.dense")
        projections = values(*(f"{block}.attention.{part}" for part in parts))
        attention = layers.MultiHeadAttention(12, 32, dropout=0.1)
        change = _loaded(attention, projections, x, x, attention_mask=visible)
        x = normalise(x + layers.Dropout(0.1)(change), f"{block}.attention.output")
        change = _loaded(layers.Dense(1536, "gelu"), values(f"{block}.intermediate.dense"), x)
        change = _loaded(layers.Dense(384), values(f"{block}.output.dense"), change)
        x = normalise(x + layers.Dropout(0.1)(change), f"{block}.output")
    return keras.Model(tokens, mean_over_words(x, tokens))


def resnet(model: str, side: int, stages: int) -> keras.Model:
    """An ImageNet ResNet without its head, from pixels in 0–1 to the last kept stage's features."""
    weights = published_weights(model)

    def convolve(x: Any, name: str, normalisation: str, stride: int = 1) -> Any:
        kernel = weights[f"{name}.weight"].transpose(2, 3, 1, 0)
        size, filters = len(kernel), kernel.shape[-1]
        # With a stride, Keras's "same" pads one side only, and PyTorch both.
        x = layers.ZeroPadding2D(size // 2)(x)
        x = _loaded(layers.Conv2D(filters, size, stride, use_bias=False), [kernel], x)
        parts = ("weight", "bias", "running_mean", "running_var")
        moments = [weights[f"{normalisation}.{part}"] for part in parts]
        return _loaded(layers.BatchNormalization(momentum=0.9, epsilon=1e-5), moments, x)

    pixels = keras.Input((side, side, 3))
    x = layers.Normalization(mean=_IMAGENET_MEAN, variance=_IMAGENET_DEVIATION**2)(pixels)
    x = layers.ReLU()(convolve(x, "conv1", "bn1", 2))
    x = layers.MaxPooling2D(3, 2)(layers.ZeroPadding2D(1)(x))
    for block in _blocks(weights, rf"layer[1-{stages}]\.\d+"):
        stride = 2 if block.endswith(".0") and block != "layer1.0" else 1
        strides = [1, stride, 1] if f"{block}.conv3.weight" in weights else [stride, 1]
        change = x
        for number, own in enumerate(strides, 1):
            change = change if number == 1 else layers.ReLU()(change)
            change = convolve(change, f"{block}.conv{number}", f"{block}.bn{number}", own)
        if f"{block}.downsample.0.weight" in weights:
            x = convolve(x, f"{block}.downsample.0", f"{block}.downsample.1", stride)
        x = layers.ReLU()(x + change)
    return keras.Model(pixels, layers.GlobalAveragePooling2D()(x))
