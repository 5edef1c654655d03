"""How each variable, with its bias, becomes a matrix whose rows are inputs and columns outputs.

This is the only place that looks at shapes, names or owners. The rule bounds its steps whatever
the matrix means, so a layout that is read wrongly costs speed and nothing else.
"""

import dataclasses
import enum
import functools
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

_ELEMENTWISE = "alpha", "beta", "gamma", "scale"  # of PReLU and the norms, in any shape
_NEVER_BIASED = "depthwise_kernel", "recurrent_kernel", "lora_kernel_a"
_PROJECTIONS = "query", "key", "value", "gate"  # Attention's have their heads among the outputs.


class Kind(enum.Enum):
    KERNEL = enum.auto()
    EMBEDDING = enum.auto()  # Its rows share one unit: they are looked up, or rescaled together.
    VECTOR = enum.auto()  # Each entry acts alone. It is a matrix of one row.
    CONSTRAINED = enum.auto()  # Steps may not mix its entries.


@dataclasses.dataclass(frozen=True)
class Block:
    """`variable` and `bias` are places in the optimizer's list of variables."""

    variable: int
    shape: tuple[int, ...]
    output_axes: tuple[int, ...]
    kind: Kind = Kind.KERNEL
    bias: int | None = None
    bias_row: int | None = None  # A GRU keeps both of its biases in one variable.
    is_projected: bool = False  # Others change it after each step, so it has no average.

    @property
    def axes(self) -> tuple[int, ...]:
        """The variable's axes, with the inputs' first."""
        return *(a for a in range(len(self.shape)) if a not in self.output_axes), *self.output_axes

    @property
    def outputs(self) -> int:
        return math.prod(self.shape[axis] for axis in self.output_axes)

    @property
    def inputs(self) -> int:
        return math.prod(self.shape) // self.outputs

    @property
    def rows(self) -> int:
        """The inputs, and one more for a bias."""
        return self.inputs if self.bias is None else self.inputs + 1

    @property
    def places(self) -> tuple[int, ...]:
        """The places of its variable and its bias."""
        return (self.variable,) if self.bias is None else (self.variable, self.bias)


class _Named(NamedTuple):
    owner: str
    name: str
    shape: tuple[int, ...]
    place: int
    is_constrained: bool

    @property
    def is_matrix(self) -> bool:
        return len(self.shape) > 1 and self.name not in (*_ELEMENTWISE, "bias")

    @property
    def is_projected(self) -> bool:
        return self.is_constrained or (self.is_matrix and "spectral_normalization" in self.owner)

    @property
    def order(self) -> list[Any]:
        """Keras numbers nameless variables as they are made."""
        return [self.owner, re.sub(r"\d+", lambda digits: digits[0].zfill(12), self.name)]


def blocks_of(variables: Sequence[Any]) -> list[Block]:
    """Every variable that has entries is in one block, or in two if it is a GRU's bias."""
    named = []
    for place, variable in enumerate(variables):
        path = getattr(variable, "path", None) or variable.name.partition(":")[0]
        owner, _, name = path.rpartition("/")
        if math.prod(shape := tuple(variable.shape)):
            is_constrained = getattr(variable, "constraint", None) is not None
            named.append(_Named(owner, name, shape, place, is_constrained))
    layers = itertools.groupby(sorted(named, key=lambda each: each.order), lambda each: each.owner)
    return [block for _, own in layers for block in _blocks_of_layer(list(own))]


def _blocks_of_layer(own: list[_Named]) -> Iterator[Block]:
    free = [each for each in own if each.is_matrix and not each.is_projected]
    # PyTorch's own layers put the outputs first. Any of them that is not square shows it.
    pairs = itertools.pairwise(own)
    is_torchs = any(b.shape == a.shape[:1] != a.shape[-1:] for a, b in pairs)
    possible_outputs = functools.partial(_possible_outputs, is_torchs)
    for kernel in (each for each in own if each.is_matrix and each.is_projected):
        kind = Kind.CONSTRAINED if kernel.is_constrained else Kind.EMBEDDING
        yield Block(
            kernel.place, kernel.shape, possible_outputs(kernel)[0], kind, is_projected=True
        )
    for other in (each for each in own if not each.is_matrix):
        gates = [each for each in free if (2, each.shape[-1]) == other.shape]
        if other.name == "bias" and [each.name for each in gates] == ["kernel", "recurrent_kernel"]:
            for row, kernel in enumerate(gates):
                free.remove(kernel)
                yield Block(kernel.place, kernel.shape, (1,), bias=other.place, bias_row=row)
            continue
        # As a rule a bias is made just after its kernel.
        earlier = [each for each in free if own.index(each) < own.index(other)]
        takers = [each for each in (*earlier[::-1], *free) if each.name not in _NEVER_BIASED]
        fits = (
            (kernel, axes)
            for kernel in takers
            for axes in possible_outputs(kernel)
            if math.prod(kernel.shape[axis] for axis in axes) == math.prod(other.shape)
        )
        may_be_bias = other.name not in _ELEMENTWISE and not other.is_projected
        if may_be_bias and (found := next(fits, None)):
            kernel, axes = found
            free.remove(kernel)
            yield Block(kernel.place, kernel.shape, axes, bias=other.place)
        else:
            axes = tuple(range(len(other.shape)))
            yield Block(
                other.place, other.shape, axes, Kind.VECTOR, is_projected=other.is_projected
            )
    for kernel in free:
        is_embedding = kernel.name in ("embeddings", "lora_embeddings_a")
        kind = Kind.EMBEDDING if is_embedding else Kind.KERNEL
        yield Block(kernel.place, kernel.shape, possible_outputs(kernel)[0], kind)


def _possible_outputs(is_torchs: bool, kernel: _Named) -> list[tuple[int, ...]]:
    """Which axes may be the outputs, the likeliest first. A bias's size picks among them."""
    axes, layer = tuple(range(len(kernel.shape))), kernel.owner.rpartition("/")[2]
    likeliest = axes[-1:]
    if is_torchs:
        likeliest = axes[:1]
    elif len(axes) > 2 and "transpose" in layer:
        likeliest = axes[-2:-1]
    elif len(axes) > 2 and ("depthwise" in layer + kernel.name or layer in _PROJECTIONS):
        likeliest = axes[-2:]
    trailing = [axes[first:] for first in reversed(axes[1:])]
    return [likeliest, *trailing, axes[-2:-1], axes[:1]]
