"""Sorts variables into matrices with their biases, and stacks small ones so that they step at once.

Only shapes, order and the owning layer count. Names do not.
"""

import dataclasses
import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from keras import ops

Tensor = Any
State = dict[str, Tensor]

TINY = 1e-35  # keeps 0 / 0 at 0

# Sides up to these widths get a whole matrix. Wider inputs get a few directions, up to a limit.
WHOLE_INPUTS, WHOLE_OUTPUTS, SKETCHED_INPUTS, SKETCH_RANK = 128, 256, 8192, 16
_FEW_OUTPUTS = 8
_SPARE_WORK = 2**20  # multiplications that cost less than the calls which stacking saves


class Pair(NamedTuple):
    """Stacked kernels, of shape (blocks, inputs, outputs), and their biases as rows."""

    kernel: Tensor
    bias: Tensor


class Traits(NamedTuple):
    """What `Block` says of each block in a stack, as numbers that broadcast over it."""

    inputs: Tensor
    outputs: Tensor
    is_first: Tensor
    is_head: Tensor
    is_normalised: Tensor
    is_constrained: Tensor
    is_penalised: Tensor


@dataclasses.dataclass(frozen=True)
class Block:
    """A variable as a matrix of `inputs` × `outputs`. `kernel` and `bias` are places in a list."""

    kernel: int
    bias: int | None
    inputs: int
    outputs: int
    is_first: bool = False  # Its inputs are the data's own, in any units.
    is_head: bool = False  # Its outputs are the model's.
    is_normalised: bool = False  # A norm follows, which may leave the bias with no gradient.
    is_constrained: bool = False
    is_penalised: bool = False

    @property
    def kind(self) -> tuple[bool, ...]:
        widths = self.inputs <= WHOLE_INPUTS, self.inputs <= SKETCHED_INPUTS
        return self.outputs <= WHOLE_OUTPUTS, *widths


@dataclasses.dataclass(frozen=True)
class Stack:
    """Blocks of one kind, padded with zeros to one shape."""

    blocks: tuple[Block, ...]
    dtype: str

    @property
    def shape(self) -> tuple[int, int, int]:
        blocks = self.blocks
        return len(blocks), max(b.inputs for b in blocks), max(b.outputs for b in blocks)

    @property
    def work(self) -> int:
        count, inputs, outputs = self.shape
        return count * inputs * outputs * (min(inputs, WHOLE_INPUTS) + min(outputs, WHOLE_OUTPUTS))

    def traits(self) -> Tensor:
        values = [[getattr(block, name) for block in self.blocks] for name in Traits._fields]
        return ops.convert_to_tensor(np.array(values, self.dtype)[..., None, None])

    def mask(self, places: Collection[int]) -> Pair:
        """Returns ones for the kernels and the biases that are among `places`, else zeros."""
        values = [[block.kernel in places, block.bias in places] for block in self.blocks]
        return Pair(*map(ops.convert_to_tensor, np.array(values, self.dtype).T[..., None, None]))

    def pack(self, values: Sequence[Tensor]) -> Pair:
        """Takes a value for each of the model's variables. Returns the kernels and the biases."""
        _, inputs, outputs = self.shape

        def padded(index: int | None, rows: int, columns: int, height: int) -> Tensor:
            if index is None:
                return ops.zeros((1, height, outputs), self.dtype)
            matrix = ops.reshape(values[index], (1, rows, columns))
            if (rows, columns) == (height, outputs):
                return matrix
            return ops.pad(matrix, [[0, 0], [0, height - rows], [0, outputs - columns]])

        kernels = [padded(b.kernel, b.inputs, b.outputs, inputs) for b in self.blocks]
        biases = [padded(b.bias, 1, b.outputs, 1) for b in self.blocks]
        return Pair(joined(kernels), joined(biases))

    def unpack(self, pair: Pair, like: Sequence[Tensor]) -> dict[int, Tensor]:
        """Undoes `pack`, giving each value the shape of its place in `like`."""

        def part(stacked: Tensor, place: int, rows: int, columns: int, index: int) -> Tensor:
            if len(self.blocks) > 1:
                stacked = stacked[place, :rows, :columns]
            return ops.reshape(stacked, tuple(like[index].shape))

        values = {}
        for place, b in enumerate(self.blocks):
            values[b.kernel] = part(pair.kernel, place, b.inputs, b.outputs, b.kernel)
            if b.bias is not None:
                values[b.bias] = part(pair.bias, place, 1, b.outputs, b.bias)
        return values


def total(x: Tensor) -> Tensor:
    return ops.sum(x, (1, 2), keepdims=True)


def inner(a: Pair, b: Pair) -> Tensor:
    return total(a.kernel * b.kernel) + total(a.bias * b.bias)


def finite(x: Tensor) -> Tensor:
    return ops.where(ops.isfinite(x), x, 0.0)


def transposed(x: Tensor) -> Tensor:
    return ops.transpose(x, (0, 2, 1))


def joined(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else ops.concatenate(list(parts))


def arrange(variables: Sequence[Any], dtype: str) -> tuple[list[Stack], list[int]]:
    """Returns the stacks, and the places of the variables that belong to none."""
    blocks = _with_heads(_find_blocks(variables), variables)
    stacks: list[Stack] = []
    for block in sorted(blocks, key=lambda b: (b.kind, b.outputs, b.inputs)):
        alone = Stack((block,), dtype)
        if stacks and stacks[-1].blocks[0].kind == block.kind:
            both = Stack((*stacks[-1].blocks, block), dtype)
            if both.work <= stacks[-1].work + alone.work + _SPARE_WORK:
                stacks[-1] = both
                continue
        stacks.append(alone)
    taken = {index for block in blocks for index in (block.kernel, block.bias)}
    return stacks, [index for index in range(len(variables)) if index not in taken]


def _find_blocks(variables: Sequence[Any]) -> list[Block]:
    # A bias may be kept as a row, and a kernel may have leading axes of length one.
    shapes = [_without_leading_ones(tuple(variable.shape)) for variable in variables]
    owners = [getattr(variable, "path", "").rpartition("/")[0] for variable in variables]
    blocks: list[Block] = []
    biases: set[int | None] = set()
    for index, shape in enumerate(shapes):
        if index in biases or len(shape) < 2 or not math.prod(shape):
            continue
        candidates = (
            other
            for other in (*range(index + 1, len(shapes)), *range(index))
            if owners[other] == owners[index]
            and other not in biases
            and (other > index or len(shapes[other]) == 1)
            and 0 < len(shapes[other]) < len(shape)
            and shape[-len(shapes[other]) :] == shapes[other]
        )
        biases.add(bias := next(candidates, None))
        is_depthwise = len(shape) > 2 and shape[-1] == 1
        outputs = shape[-1 - is_depthwise] if bias is None else math.prod(shapes[bias])
        own = [variables[place] for place in (index, bias) if place is not None]
        last = max(index, bias or 0)
        blocks.append(
            Block(
                index,
                bias,
                math.prod(shape) // outputs,
                outputs,
                is_first=0 in (index, bias),
                is_normalised=shapes[last + 1 : last + 2] == [(outputs,)],
                is_constrained=any(getattr(v, "constraint", None) is not None for v in own),
                is_penalised=getattr(own[0], "regularizer", None) is not None,
            )
        )
    return blocks


def _without_leading_ones(shape: tuple[int, ...]) -> tuple[int, ...]:
    """A 1 × n kernel stays a matrix, since the only bias that a row can have is a vector."""
    while len(shape) > 2 and shape[0] == 1:
        shape = shape[1:]
    return shape


def _with_heads(blocks: list[Block], variables: Sequence[Any]) -> list[Block]:
    """The last block is a head, and so are narrow ones just before it that feed no later one."""
    heads: list[Block] = []
    for block in reversed(blocks):
        is_narrow = block.outputs < _FEW_OUTPUTS and len(variables[block.kernel].shape) == 2
        is_sibling = is_narrow and all(block.outputs != head.inputs for head in heads)
        is_table = block.bias is None and block.outputs >= _FEW_OUTPUTS and len(blocks) > 1
        if is_table or block.is_normalised or (heads and (block.is_first or not is_sibling)):
            break
        heads.append(block)
    return [dataclasses.replace(block, is_head=block in heads) for block in blocks]
