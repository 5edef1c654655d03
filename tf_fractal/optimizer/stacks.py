"""Pads blocks of like shape into stacks, so that one set of operations steps them all."""

import dataclasses
import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from tf_fractal.optimizer import backends
from tf_fractal.optimizer.backends import Tensor, ops
from tf_fractal.optimizer.layouts import Block, Kind
from tf_fractal.optimizer.settings import WIDEST

# In multiplications: what an entry's elementwise work is worth, and a stack's own operations.
_ENTRY_WORK, _STACK_WORK = 100, 4e6
_STACK_SHARE = 0.03  # of a large model's work, that padding may add to spare one stack's compiling


class Pair(NamedTuple):
    """Stacked kernels, of shape (blocks, inputs, outputs), and their biases as rows."""

    kernel: Tensor
    bias: Tensor


class Facts(NamedTuple):
    """What the layouts say of each block in a stack, as numbers that broadcast over it."""

    inputs: Tensor
    outputs: Tensor
    mixes_inputs: Tensor
    mixes_outputs: Tensor
    is_table: Tensor
    is_vector: Tensor
    is_projected: Tensor


def facts_of(block: Block) -> Facts:
    mixes_inputs = block.kind is Kind.KERNEL and block.inputs <= WIDEST
    mixes_outputs = block.kind in (Kind.KERNEL, Kind.TABLE) and block.outputs <= WIDEST
    kinds = block.kind is Kind.TABLE, block.kind is Kind.VECTOR, block.is_projected
    return Facts(block.inputs, block.outputs, mixes_inputs, mixes_outputs, *kinds)


@dataclasses.dataclass(frozen=True)
class Stack:
    blocks: tuple[Block, ...]
    is_sharded: bool = False  # Then it has one block.

    @property
    def shape(self) -> tuple[int, int, int]:
        blocks = self.blocks
        return len(blocks), max(b.inputs for b in blocks), max(b.outputs for b in blocks)

    @property
    def facts(self) -> Any:
        """An array of shape (facts, blocks, 1, 1)."""
        return np.array([facts_of(block) for block in self.blocks], float).T[..., None, None]

    @property
    def mixed_sides(self) -> tuple[bool, bool]:
        facts = Facts(*self.facts)
        return bool(facts.mixes_inputs.any()), bool(facts.mixes_outputs.any())

    @property
    def work(self) -> float:
        count, *sides = self.shape
        mixed = [side for side, is_mixed in zip(sides, self.mixed_sides, strict=True) if is_mixed]
        if max(mixed, default=0) > WIDEST:
            return math.inf
        return count * (math.prod(sides) * (_ENTRY_WORK + sum(mixed)) + sum(n**3 for n in mixed))

    def mask(self, places: Collection[int], dtype: str) -> Pair:
        """Returns ones for the kernels and the biases that are among `places`, else zeros."""
        values = [[block.variable in places, block.bias in places] for block in self.blocks]
        return Pair(*(backends.constant(x, dtype) for x in np.array(values).T[..., None, None]))

    def pack(self, values: Sequence[Tensor]) -> Pair:
        """Takes a value for each of the optimizer's variables."""
        _, inputs, outputs = self.shape
        kernels = [_as_matrix(block, values[block.variable]) for block in self.blocks]
        biases = [
            ops.zeros_like(kernel[:, :1]) if b.bias is None else _bias(b, values[b.bias])
            for b, kernel in zip(self.blocks, kernels, strict=True)
        ]
        return Pair(_stacked(kernels, inputs, outputs), _stacked(biases, 1, outputs))

    @property
    def stored_shape(self) -> tuple[int, ...]:
        """A sharded variable's state has its shape, so that it can have its layout too."""
        return self.blocks[0].shape if self.is_sharded else self.shape

    def stored(self, pair: Pair) -> Pair:
        return (
            Pair(_as_variable(self.blocks[0], pair.kernel), pair.bias) if self.is_sharded else pair
        )

    def loaded(self, pair: Pair) -> Pair:
        return Pair(_as_matrix(self.blocks[0], pair.kernel), pair.bias) if self.is_sharded else pair


def stacks_of(blocks: Sequence[Block], sharded: Collection[int]) -> tuple[Stack, ...]:
    """Merges the two stacks that waste least, for as long as that is cheaper than two stacks."""
    alike: dict[Any, list[Block]] = {}
    for block in (block for block in blocks if block.variable not in sharded):
        alike.setdefault(facts_of(block), []).append(block)
    apart = [Stack((block,), is_sharded=True) for block in blocks if block.variable in sharded]
    stacks = [Stack(tuple(alike[facts])) for facts in sorted(alike)]
    spare = max(_STACK_WORK, _STACK_SHARE * sum(stack.work for stack in stacks))
    works = {stack: stack.work for stack in stacks}
    wastes: dict[tuple[Stack, Stack], float] = {}
    while len(works) > 1:
        pairs = [(a, b) for index, a in enumerate(works) for b in list(works)[:index]]
        for a, b in (pair for pair in pairs if pair not in wastes):
            wastes[a, b] = Stack(a.blocks + b.blocks).work - works[a] - works[b]
        a, b = min(pairs, key=wastes.__getitem__)
        if wastes[a, b] > spare:
            break
        works[Stack(a.blocks + b.blocks)] = wastes[a, b] + works.pop(a) + works.pop(b)
    return *works, *apart


def unpack(
    stacks: Sequence[Stack], pairs: Sequence[Pair], like: Sequence[Any]
) -> dict[int, Tensor]:
    """Undoes `pack` for all stacks, giving each value the shape of its place in `like`."""
    values, biases = {}, {}
    for stack, (kernels, rows) in zip(stacks, pairs, strict=True):
        for index, block in enumerate(stack.blocks):
            own = kernels[index, : block.inputs, : block.outputs] if stack.blocks[1:] else kernels
            values[block.variable] = _as_variable(block, own)
            if block.bias is not None:
                biases[block.bias, block.bias_row] = rows[index, 0, : block.outputs]
    for (place, row), value in biases.items():
        if row is None:
            values[place] = backends.reshaped(value, tuple(like[place].shape))
        elif row == 0:
            values[place] = ops.stack([value, biases[place, 1]])
    return values


def _as_matrix(block: Block, value: Tensor) -> Tensor:
    if block.axes != tuple(sorted(block.axes)):
        value = ops.transpose(value, block.axes)
    return backends.reshaped(value, (1, block.inputs, block.outputs))


def _as_variable(block: Block, matrix: Tensor) -> Tensor:
    value = backends.reshaped(matrix, tuple(block.shape[axis] for axis in block.axes))
    is_in_order = block.axes == tuple(sorted(block.axes))
    return value if is_in_order else ops.transpose(value, np.argsort(block.axes).tolist())


def _bias(block: Block, value: Tensor) -> Tensor:
    own = value if block.bias_row is None else value[block.bias_row]
    return backends.reshaped(own, (1, 1, block.outputs))


def _stacked(parts: Sequence[Tensor], rows: int, columns: int) -> Tensor:
    padded = [backends.padded(x, rows - x.shape[1], columns - x.shape[2]) for x in parts]
    return ops.concatenate(padded) if padded[1:] else padded[0]
