"""Pads blocks of like shape into stacks, and puts stacks on shelves, to share their operations."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tf_fractal.optimizer import backends, windows
from tf_fractal.optimizer.backends import Tensor, ops
from tf_fractal.optimizer.layouts import Block, Kind
from tf_fractal.optimizer.matrices import Numbers, Pair, each, stacked
from tf_fractal.optimizer.settings import WIDEST

# In multiplications: an entry's elementwise work, a row's, a stack's own operations and a shelf's.
_ENTRY_WORK, _ROW_WORK, _STACK_WORK, _SHELF_WORK = 100, 200, 4e6, 1e8
_SHARE = 0.1  # of a large model's work, that padding may add to spare one stack's compiling


class Facts(NamedTuple):
    """What the layouts say of each block."""

    inputs: Numbers
    outputs: Numbers
    mixes_inputs: Numbers
    mixes_outputs: Numbers
    is_table: Numbers
    is_vector: Numbers
    is_projected: Numbers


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
        return _padded_shape(self.blocks)

    @property
    def stored_shape(self) -> tuple[int, ...]:
        """A sharded variable's state has its shape, so that it can have its layout too."""
        return self.blocks[0].shape if self.is_sharded else self.shape

    @property
    def mixed_sides(self) -> tuple[bool, bool]:
        facts = list(map(facts_of, self.blocks))
        return any(x.mixes_inputs for x in facts), any(x.mixes_outputs for x in facts)


@dataclasses.dataclass(frozen=True)
class Shelf:
    stacks: tuple[Stack, ...]

    @functools.cached_property
    def blocks(self) -> list[Block]:
        return [block for stack in self.stacks for block in stack.blocks]

    @functools.cached_property
    def shape(self) -> tuple[int, int, int]:
        return _padded_shape(self.blocks)

    def by_block(self, function: Callable[[Block], Any], dtype: Any) -> Numbers:
        values = np.array(list(map(function, self.blocks)), float)
        return backends.constant(values.T[..., None, None], dtype)

    def pack(self, values: Sequence[Tensor]) -> Pair:
        """Takes a value for each of the optimizer's variables."""
        kernels = [
            stacked([_as_matrix(block, values[block.variable]) for block in stack.blocks])
            for stack in self.stacks
        ]
        biases = []
        for has_bias, run in itertools.groupby(self.blocks, lambda block: block.bias is not None):
            blocks = list(run)
            if has_bias:
                biases += [_bias(block, values) for block in blocks]
            else:
                biases.append(backends.zeros((len(blocks), 1, self.shape[2]), kernels[0]))
        return Pair(kernels, stacked(biases))

    def unpack(self, pair: Pair) -> Iterable[tuple[Block, Tensor, Tensor | None]]:
        """Gives each block's kernel in its variable's shape, and its bias as a row."""
        places = itertools.count()
        for stack, kernels in zip(self.stacks, pair.kernel, strict=True):
            for index, (block, place) in enumerate(zip(stack.blocks, places, strict=False)):
                kernel = backends.part(kernels, index, (1, block.inputs, block.outputs))
                row = 1, 1, block.outputs
                bias = None if block.bias is None else backends.part(pair.bias, place, row)
                yield block, _as_variable(block, kernel), bias

    def stored(self, pair: Pair) -> Pair:
        return self._sharded_as(_as_variable, pair)

    def loaded(self, pair: Pair, moved: Mapping[int, windows.Window] = {}) -> Pair:
        """`moved` has the windows that have moved since it was stored, by their variables."""

        def followed(x: Tensor, stack: Stack) -> Tensor:
            window = moved.get(stack.blocks[0].variable)
            return x if window is None else window.followed(x)

        kernels = self._sharded_as(_as_matrix, pair).kernel
        return Pair(each(followed, kernels, list(self.stacks)), pair.bias)

    def _sharded_as(self, form: Callable[[Block, Tensor], Tensor], pair: Pair) -> Pair:
        def converted(x: Tensor, stack: Stack) -> Tensor:
            return form(stack.blocks[0], x) if stack.is_sharded else x

        return Pair(each(converted, pair.kernel, list(self.stacks)), pair.bias)


def shelves_of(blocks: Sequence[Block], sharded: Collection[int]) -> tuple[Shelf, ...]:
    alike: dict[Facts, list[Block]] = {}
    whole = [windows.narrowed(block) for block in blocks if block.variable not in sharded]
    for block in (block for block in whole if not block.whole_rows):
        alike.setdefault(facts_of(block), []).append(block)
    groups = [tuple(alike[facts]) for facts in sorted(alike)]
    spare = _SHARE * sum(map(_stack_work, groups))
    stacks = list(map(Stack, _merged(groups, _stack_work, max(_STACK_WORK, spare))))
    stacks += [Stack((block,)) for block in whole if block.whole_rows]
    stacks += [Stack((block,), is_sharded=True) for block in blocks if block.variable in sharded]
    shelves = _merged([(stack,) for stack in stacks], _shelf_work, max(_SHELF_WORK, spare / 10))
    return tuple(map(Shelf, shelves))


def unpack(
    shelves: Sequence[Shelf], pairs: Sequence[Pair], like: Sequence[Any]
) -> dict[int, Tensor]:
    """Undoes `pack` for all shelves, giving each value the shape of its place in `like`."""
    values, rows = {}, {}
    for shelf, pair in zip(shelves, pairs, strict=True):
        for block, kernel, bias in shelf.unpack(pair):
            values[block.variable] = kernel
            if block.bias is not None:
                rows[block.bias, block.bias_row or 0] = bias
    for (place, row), value in rows.items():
        if not row:
            whole = ops.concatenate([value, rows[place, 1]]) if (place, 1) in rows else value
            values[place] = backends.reshaped(whole, tuple(like[place].shape))
    return values


def _merged(groups: list[Any], work: Callable[[Any], float], spare: float) -> list[Any]:
    """Joins the two groups that waste least, for as long as that is cheaper than two groups."""
    works = {group: work(group) for group in groups}
    wastes: dict[Any, float] = {}
    while len(works) > 1:
        pairs = [(a, b) for index, a in enumerate(works) for b in list(works)[:index]]
        for a, b in (pair for pair in pairs if pair not in wastes):
            wastes[a, b] = work(a + b) - works[a] - works[b]
        a, b = min(pairs, key=wastes.__getitem__)
        if wastes[a, b] > spare:
            break
        works[a + b] = wastes[a, b] + works.pop(a) + works.pop(b)
    return list(works)


def _stack_work(blocks: tuple[Block, ...]) -> float:
    count, *sides = (stack := Stack(blocks)).shape
    mixed = list(itertools.compress(sides, stack.mixed_sides))
    if max(mixed, default=0) > WIDEST:
        return math.inf
    return count * (math.prod(sides) * (_ENTRY_WORK + sum(mixed)) + sum(n**3 for n in mixed))


def _shelf_work(stacks: tuple[Stack, ...]) -> float:
    count, *sides = Shelf(stacks).shape
    return _ROW_WORK * count * sum(sides)


def _padded_shape(blocks: Sequence[Block]) -> tuple[int, int, int]:
    return len(blocks), max(b.inputs for b in blocks), max(b.outputs for b in blocks)


def _as_matrix(block: Block, value: Tensor) -> Tensor:
    if block.axes != tuple(sorted(block.axes)):
        value = ops.transpose(value, block.axes)
    return backends.reshaped(value, (1, block.inputs, block.outputs))


def _as_variable(block: Block, matrix: Tensor) -> Tensor:
    value = backends.reshaped(matrix, tuple(block.shape[axis] for axis in block.axes))
    is_in_order = block.axes == tuple(sorted(block.axes))
    return value if is_in_order else ops.transpose(value, np.argsort(block.axes).tolist())


def _bias(block: Block, values: Sequence[Tensor]) -> Tensor:
    assert block.bias is not None
    own = values[block.bias] if block.bias_row is None else values[block.bias][block.bias_row]
    return backends.reshaped(own, (1, 1, block.outputs))
