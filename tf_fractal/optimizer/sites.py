"""The layers that multiply their inputs by a matrix, and those inputs as rows."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
from keras import layers
from numpy.typing import NDArray

from tf_fractal.curvature.layers import all_layers

Array = NDArray[Any]
_CONVOLUTIONS = (layers.Conv1D, layers.Conv2D, layers.Conv3D)
_CELLS = (layers.SimpleRNNCell, layers.GRUCell, layers.LSTMCell)


@dataclasses.dataclass(frozen=True)
class Site:
    """Transposed by `axes`, the kernel is a matrix with a row for each of `width` inputs."""

    layer: keras.Layer
    kernel: keras.Variable
    bias: keras.Variable | None
    axes: tuple[int, ...]
    width: int

    def count(self, inputs: Sequence[Array]) -> int:
        """Returns about how many rows the inputs make."""
        if isinstance(self.layer, _CONVOLUTIONS):
            values = self.kernel.shape[-2] * math.prod(self.layer.strides)
            return max(1, sum(x.size for x in inputs) // values)
        return sum(x.size for x in inputs) // self.width

    def rows(self, inputs: Sequence[Array], most: int, generator: np.random.Generator) -> Array:
        """Returns at most `most` of the rows, from all of the layer's calls."""
        parts = [np.zeros((0, self.width), np.float32)]
        for x in inputs:
            share = math.ceil(most * x.size / max(1, sum(other.size for other in inputs)))
            if isinstance(self.layer, _CONVOLUTIONS):
                parts.append(_patches(self.layer, x, share, generator))
                continue
            if isinstance(self.layer, layers.EinsumDense):
                x = np.moveaxis(x, axes := _summed_input_axes(self.layer), range(-len(axes), 0))
            rows = x.reshape(-1, self.width)
            parts.append(
                rows if len(rows) <= share else rows[generator.choice(len(rows), share, False)]
            )
        return np.concatenate(parts)


def find_sites(model: keras.Model) -> list[Site]:
    """Frozen layers have no site, and a kernel that layers share has only its first."""
    free = {id(variable) for variable in model.trainable_weights}
    sites = []
    for layer in all_layers(model):
        site = _site_of(layer)
        # Projecting onto a constraint is only right after a step that treats entries apart.
        if site is not None and id(site.kernel) in free and site.kernel.constraint is None:
            if site.bias is not None and (id(site.bias) not in free or site.bias.constraint):
                site = dataclasses.replace(site, bias=None)
            free -= {id(site.kernel), id(site.bias)}
            sites.append(site)
    return sites


def _site_of(layer: keras.Layer) -> Site | None:
    if not layer.built or getattr(layer, "lora_enabled", False) or layer.quantization_mode:
        return None
    if isinstance(layer, layers.RNN) and isinstance(layer.cell, _CELLS):
        kernel, bias = layer.cell.kernel, layer.cell.bias
        bias = bias if bias is not None and len(bias.shape) == 1 else None
        return Site(layer, kernel, bias, (0, 1), kernel.shape[0])
    # A subclass with a `call` of its own may do anything with its kernel.
    if type(layer).call is layers.EinsumDense.call:
        return _einsum_site(layer)
    if any(
        isinstance(layer, x) and type(layer).call is x.call for x in (layers.Dense, *_CONVOLUTIONS)
    ):
        shape = layer.kernel.shape
        return Site(
            layer, layer.kernel, layer.bias, tuple(range(len(shape))), math.prod(shape[:-1])
        )
    return None


def _letters(layer: layers.EinsumDense) -> tuple[str, str, str]:
    given, result = layer.equation.replace(" ", "").split("->")
    inputs, kernel = given.split(",")
    return inputs, kernel, result


def _einsum_site(layer: layers.EinsumDense) -> Site | None:
    inputs, kernel, result = _letters(layer)
    summed = [letter for letter in kernel if letter in inputs and letter not in result]
    made = [letter for letter in result if letter in kernel and letter not in inputs]
    if not summed or len(summed) + len(made) != len(kernel):  # a matrix for each position
        return None
    axes = tuple(kernel.index(letter) for letter in summed + made)
    width = math.prod(layer.kernel.shape[axis] for axis in axes[: len(summed)])
    bias = layer.bias if sorted(layer.bias_axes or "") == sorted(made) else None
    return Site(layer, layer.kernel, bias, axes, width)


def _summed_input_axes(layer: layers.EinsumDense) -> list[int]:
    inputs, kernel, result = _letters(layer)
    places = [
        inputs.index(letter) for letter in kernel if letter in inputs and letter not in result
    ]
    return [place - len(inputs) if "..." in inputs[:place] else place for place in places]


def _patches(layer: Any, x: Array, most: int, generator: np.random.Generator) -> Array:
    """Cuts out a convolution's windows at random positions."""
    if layer.data_format == "channels_first":
        x = np.moveaxis(x, 1, -1)
    spans = [
        (size - 1) * rate + 1
        for size, rate in zip(layer.kernel_size, layer.dilation_rate, strict=True)
    ]
    padding = [(0, 0)]
    for length, span, stride in zip(x.shape[1:-1], spans, layer.strides, strict=True):
        total = max(0, (-(-length // stride) - 1) * stride + span - length)
        sides = {"same": (total // 2, total - total // 2), "causal": (span - 1, 0)}
        padding.append(sides.get(layer.padding, (0, 0)))
    x = np.pad(x, [*padding, (0, 0)]) if np.any(padding) else x
    x = x.reshape(*x.shape[:-1], layer.groups, -1)  # The groups share one factor.
    rank = len(spans)
    windows = np.lib.stride_tricks.sliding_window_view(x, spans, tuple(range(1, rank + 1)))
    strides, dilations = (
        [slice(None, None, n) for n in ns] for ns in (layer.strides, layer.dilation_rate)
    )
    windows = windows[(slice(None), *strides, slice(None), slice(None), *dilations)]
    places = windows.shape[: rank + 2]
    chosen = generator.choice(math.prod(places), min(most, math.prod(places)), replace=False)
    return np.moveaxis(windows[np.unravel_index(chosen, places)], 1, -1).reshape(len(chosen), -1)
