"""Published models from the Hugging Face hub, rebuilt in Keras's own layers."""

import functools
import re
from typing import Any

import keras
import numpy as np
from keras import layers, ops

from benchmarks.tasks.layers import PositionEmbedding, mean_over_tokens

MINILM = "sentence-transformers/all-MiniLM-L6-v2"
E5 = "intfloat/e5-small-v2"
RESNET18 = "timm/resnet18.a1_in1k"
RESNET50 = "timm/resnet50.a1_in1k"

_IMAGENET_MEAN = np.array([0.485, 0.456, 0.406])
_IMAGENET_DEVIATION = np.array([0.229, 0.224, 0.225])
_BERT_DROPOUT = 0.1

Weights = dict[str, Any]  # Arrays, by their names in PyTorch.


def bert_tokens(sentences: list[str], length: int) -> Any:
    """Returns the sentences as padded tokens in BERT's vocabulary, which both text models use."""
    from tokenizers import Tokenizer, Truncation

    tokenizer = Tokenizer.from_file(_download(MINILM, "tokenizer.json"))
    tokenizer.truncation = Truncation(max_length=length)
    tokenizer.padding = None
    encodings = map(tokenizer.compile().encode, sentences)
    tokens = [list(encoding.ids) for encoding in encodings]
    return keras.utils.pad_sequences(tokens, length, padding="post")


def bert(model: str, length: int) -> keras.Model:
    """Returns a BERT of width 384, which maps `bert_tokens` to a vector for each sentence."""
    weights = _published_weights(model)
    words = weights["embeddings.word_embeddings.weight"]
    positions = weights["embeddings.position_embeddings.weight"]
    segments = weights["embeddings.token_type_embeddings.weight"]

    tokens = keras.Input((length,), dtype="int32")
    mask = ops.not_equal(tokens, 0)[:, None, :]
    x = _apply_loaded(layers.Embedding(*words.shape), [words], tokens)
    x = _apply_loaded(PositionEmbedding(), [positions[:length] + segments[0]], x)
    x = layers.Dropout(_BERT_DROPOUT)(_layer_norm(weights, "embeddings", x))
    for block in _block_names(weights, r"encoder\.layer\.\d+"):
        x = _bert_block(weights, block, x, mask)
    return keras.Model(tokens, mean_over_tokens(x, tokens))


def _bert_block(weights: Weights, block: str, x: Any, mask: Any) -> Any:
    projections = []
    for part in ("self.query", "self.key", "self.value", "output.dense"):
        projections += _kernel_and_bias(weights, f"{block}.attention.{part}")
    attention = layers.MultiHeadAttention(12, 32, dropout=_BERT_DROPOUT)
    branch = _apply_loaded(attention, projections, x, x, attention_mask=mask)
    branch = layers.Dropout(_BERT_DROPOUT)(branch)
    x = _layer_norm(weights, f"{block}.attention.output", x + branch)

    hidden = _kernel_and_bias(weights, f"{block}.intermediate.dense")
    output = _kernel_and_bias(weights, f"{block}.output.dense")
    branch = _apply_loaded(layers.Dense(1536, "gelu"), hidden, x)
    branch = _apply_loaded(layers.Dense(384), output, branch)
    branch = layers.Dropout(_BERT_DROPOUT)(branch)
    return _layer_norm(weights, f"{block}.output", x + branch)


def _kernel_and_bias(weights: Weights, name: str) -> list[Any]:
    return [weights[f"{name}.weight"].T, weights[f"{name}.bias"]]


def _layer_norm(weights: Weights, name: str, x: Any) -> Any:
    values = _kernel_and_bias(weights, f"{name}.LayerNorm")
    return _apply_loaded(layers.LayerNormalization(epsilon=1e-12), values, x)


def resnet(model: str, side: int, stages: int) -> keras.Model:
    """Returns an ImageNet ResNet's first stages, which map pixels from 0 to 1 to features."""
    weights = _published_weights(model)
    pixels = keras.Input((side, side, 3))
    x = layers.Normalization(mean=_IMAGENET_MEAN, variance=_IMAGENET_DEVIATION**2)(pixels)
    x = layers.ReLU()(_convolve_and_normalize(weights, "conv1", "bn1", x, stride=2))
    x = layers.MaxPooling2D(3, 2)(layers.ZeroPadding2D(1)(x))
    for block in _block_names(weights, rf"layer[1-{stages}]\.\d+"):
        x = _resnet_block(weights, block, x)
    return keras.Model(pixels, layers.GlobalAveragePooling2D()(x))


def _resnet_block(weights: Weights, block: str, x: Any) -> Any:
    downsamples = block.endswith(".0") and block != "layer1.0"
    block_stride = 2 if downsamples else 1
    is_bottleneck = f"{block}.conv3.weight" in weights
    strides = [1, block_stride, 1] if is_bottleneck else [block_stride, 1]
    branch = x
    for number, stride in enumerate(strides, 1):
        if number > 1:
            branch = layers.ReLU()(branch)
        names = f"{block}.conv{number}", f"{block}.bn{number}"
        branch = _convolve_and_normalize(weights, *names, branch, stride)
    if f"{block}.downsample.0.weight" in weights:
        names = f"{block}.downsample.0", f"{block}.downsample.1"
        x = _convolve_and_normalize(weights, *names, x, block_stride)
    return layers.ReLU()(x + branch)


def _convolve_and_normalize(
    weights: Weights, convolution: str, norm: str, x: Any, stride: int
) -> Any:
    kernel = weights[f"{convolution}.weight"].transpose(2, 3, 1, 0)
    size, _, _, filters = kernel.shape
    # With a stride, Keras's "same" pads one side only, and PyTorch both.
    x = layers.ZeroPadding2D(size // 2)(x)
    x = _apply_loaded(layers.Conv2D(filters, size, stride, use_bias=False), [kernel], x)
    parts = ("weight", "bias", "running_mean", "running_var")
    values = [weights[f"{norm}.{part}"] for part in parts]
    return _apply_loaded(layers.BatchNormalization(momentum=0.9, epsilon=1e-5), values, x)


def _apply_loaded(layer: layers.Layer, values: list[Any], *inputs: Any, **options: Any) -> Any:
    """Calls the layer, which builds it, sets its weights to the values, and returns its output."""
    outputs = layer(*inputs, **options)
    pairs = zip(values, layer.weights, strict=True)
    layer.set_weights([value.reshape(weight.shape) for value, weight in pairs])
    return outputs


def _block_names(weights: Weights, pattern: str) -> list[str]:
    """Returns the distinct prefixes of the weights' names that match, in numerical order."""

    def numbers(name: str) -> list[int]:
        return [int(digits) for digits in re.findall(r"\d+", name)]

    matches = (re.match(pattern, name) for name in weights)
    return sorted({match[0] for match in matches if match}, key=numbers)


@functools.cache
def _published_weights(model: str) -> Weights:
    from safetensors.numpy import load_file

    return load_file(_download(model, "model.safetensors"))


def _download(model: str, file: str) -> str:
    from huggingface_hub import hf_hub_download

    return hf_hub_download(model, file)
