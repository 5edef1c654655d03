"""Batches layers of similar shape into buckets, so that they share their operations.

Each bucket costs seconds of compiling and about 150 operations a step, however many layers it has.
A bucket pads its layers' matrices with zeros to one shape, and stacks them into an array of shape
(layers, rows, columns). The state is stored by variable, so no file depends on the buckets.
"""

import collections
import functools
import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tf_fractal.optimizer import backends
from tf_fractal.optimizer.backends import Tensor, ops
from tf_fractal.optimizer.layouts import Block, Kind
from tf_fractal.optimizer.settings import RANK
from tf_fractal.optimizer.state import (
    Factor,
    InputStatistics,
    LayerScalars,
    LayerStatistics,
    State,
    initial_statistics,
    state_key,
    whitened_sides,
)

# Merging two buckets may add this many entries of padding, or this share of the model's entries.
MAX_PADDING = 2**16
MAX_PADDING_ON_A_GPU = 2**20  # There, launching an operation costs more than its arithmetic.
MAX_PADDING_SHARE = 0.05

Blocks = tuple[Block, ...]
ByIndex = Sequence[Tensor] | Mapping[int, Tensor]  # A value for each variable's index.


class Side(NamedTuple):
    """Describes the rows, or the columns, of a bucket's matrices.

    Attributes:
        size: How many each layer has, without padding.
        padding: A diagonal matrix for each layer, with ones for its factor's padded directions.
    """

    size: Tensor
    padding: Tensor


class Shapes(NamedTuple):
    """Holds the sizes of a bucket's layers, as arrays that broadcast against its matrices.

    Attributes:
        kind: The kind of all its blocks.
        inputs: Each layer's number of inputs.
        sqrt_outputs: The square root of each layer's number of outputs.
        left: The rows, which are the inputs and the bias.
        right: The columns, which are the outputs.
        is_bias: 1 for the first row, and 0 for the others.
        is_input: 0 for the first row, and 1 for the others.
    """

    kind: Kind
    inputs: Tensor
    sqrt_outputs: Tensor
    left: Side
    right: Side
    is_bias: Tensor
    is_input: Tensor


class Bucket:
    """Turns the variables and the state of some blocks into batches of matrices, and back.

    Attributes:
        blocks: The blocks, sorted so that those of one shape are neighbours.
        kind: The kind of all of them.
        shapes: Their sizes.
        statistics_keys: The keys of their statistics in the state.
    """

    def __init__(self, blocks: Blocks, dtype: str) -> None:
        self.blocks = tuple(sorted(blocks, key=lambda block: (block.inputs, block.outputs)))
        self.kind = blocks[0].kind
        self.shapes = _shapes_of(self.blocks, dtype)
        self.statistics_keys = [
            state_key(block.variable, field)
            for block in blocks
            for field in initial_statistics(block)
        ]
        self._indices = [index for block in blocks for index in block.indices]
        self._whitened_sides = list(whitened_sides(blocks[0]))
        columns = max(block.outputs for block in blocks)
        self._zero_bias = backends.constant(np.zeros((1, columns)), dtype)

    def pack(self, values: ByIndex) -> Tensor:
        """Returns the batch of matrices. Unless they are vectors, their first row is the bias."""
        kernels = _stack([_as_matrix(block, values[block.variable]) for block in self.blocks])
        if self.kind is Kind.VECTOR:
            return kernels
        biases = _stack([self._bias_row(block, values) for block in self.blocks])
        return ops.concatenate([biases, kernels], 1)

    def unpack(self, matrices: Tensor, like: ByIndex) -> dict[int, Tensor]:
        """Undoes `pack`. Each value gets the shape that its index has in `like`."""
        first_row = 0 if self.kind is Kind.VECTOR else 1
        shapes = [(block.inputs, block.outputs) for block in self.blocks]
        kernels = _unstack(matrices, shapes, first_row)
        values = {
            block.variable: _as_variable(block, kernel)
            for block, kernel in zip(self.blocks, kernels, strict=True)
        }
        if any(block.bias is not None for block in self.blocks):
            values |= self._unpack_biases(matrices, like)
        return values

    def pack_field(self, state: State, field: str) -> Tensor:
        """Packs a field of the state that has its variable's shape, such as the momentum."""
        return self.pack(self._field_by_index(state, field))

    def unpack_field(self, state: State, field: str, matrices: Tensor) -> dict[str, Tensor]:
        """Undoes `pack_field`, and returns the values by their keys in the state."""
        values = self.unpack(matrices, like=self._field_by_index(state, field))
        return {state_key(index, field): value for index, value in values.items()}

    def stack_field(self, state: State, field: str) -> Tensor:
        """Returns the batch of a field that each block already stores as a matrix."""
        return _stack([state[state_key(block.variable, field)] for block in self.blocks])

    def unstack_field(self, state: State, field: str, batch: Tensor) -> dict[str, Tensor]:
        """Undoes `stack_field`, and returns the values by their keys in the state."""
        keys = [state_key(block.variable, field) for block in self.blocks]
        shapes = [tuple(state[key].shape) for key in keys]
        return dict(zip(keys, _unstack(batch, shapes), strict=True))

    def stack_statistics(self, state: State, with_sketches: bool = True) -> LayerStatistics:
        """Returns the blocks' statistics as batches. Only a sample needs the factors' sketches."""
        inputs = InputStatistics(*_split_fields(self.stack_field(state, "inputs")))
        scalars = LayerScalars(*_split_fields(self.stack_field(state, "scalars")))
        factors = {}
        for side in self._whitened_sides:
            sketch = self.stack_field(state, f"{side}_sketch") if with_sketches else None
            basis = self.stack_field(state, f"{side}_basis")
            shrinkage = self.stack_field(state, f"{side}_shrinkage")
            factors[side] = Factor(basis, sketch, shrinkage)
        return LayerStatistics(inputs, factors.get("left"), factors.get("right"), scalars)

    def unstack_statistics(self, state: State, statistics: LayerStatistics) -> dict[str, Tensor]:
        """Undoes `stack_statistics`, and returns the values by their keys in the state."""
        values = self.unstack_field(state, "inputs", join_fields(statistics.inputs))
        values |= self.unstack_field(state, "scalars", join_fields(statistics.scalars))
        for side in self._whitened_sides:
            factor = getattr(statistics, side)
            for field, batch in factor._asdict().items():
                values |= self.unstack_field(state, f"{side}_{field}", batch)
        return values

    def _field_by_index(self, state: State, field: str) -> dict[int, Tensor]:
        return {index: state[state_key(index, field)] for index in self._indices}

    def _bias_row(self, block: Block, values: ByIndex) -> Tensor:
        if block.bias is None:
            return self._zero_bias
        if block.bias_row is None:
            return _reshape(values[block.bias], (1, block.outputs))
        return values[block.bias][block.bias_row : block.bias_row + 1]

    def _unpack_biases(self, matrices: Tensor, like: ByIndex) -> dict[int, Tensor]:
        """Returns the matrices' first rows as biases. A GRU's is made of two blocks' rows."""
        rows = _unstack(matrices, [(1, block.outputs) for block in self.blocks])
        pairs = list(zip(self.blocks, rows, strict=True))
        second_rows = {block.bias: row for block, row in pairs if block.bias_row == 1}
        biases = {}
        for block, row in pairs:
            if block.bias is None:
                continue
            if block.bias_row is None:
                biases[block.bias] = _reshape(row, tuple(like[block.bias].shape))
            elif block.bias_row == 0:
                biases[block.bias] = ops.concatenate([row, second_rows[block.bias]], 0)
        return biases


def _shapes_of(blocks: Blocks, dtype: str) -> Shapes:
    def per_layer(values: Sequence[float]) -> Tensor:
        return backends.constant(np.reshape(values, (-1, 1, 1)), dtype)

    def side(sizes: list[int]) -> Side:
        directions = np.arange(min(max(sizes), RANK))
        padding = [np.diag(directions >= size) for size in sizes]
        return Side(per_layer(sizes), backends.constant(padding, dtype))

    rows = 1 + max(block.inputs for block in blocks)
    is_bias = np.arange(rows).reshape(1, rows, 1) == 0
    return Shapes(
        kind=blocks[0].kind,
        inputs=per_layer([block.inputs for block in blocks]),
        sqrt_outputs=per_layer([block.outputs**0.5 for block in blocks]),
        left=side([block.rows for block in blocks]),
        right=side([block.outputs for block in blocks]),
        is_bias=backends.constant(is_bias, dtype),
        is_input=backends.constant(~is_bias, dtype),
    )


# Choosing the buckets.


def grouped(blocks: Sequence[Block], sharded: Collection[int] = ()) -> tuple[Blocks, ...]:
    """Returns the blocks of each bucket.

    Args:
        blocks: All blocks of the model.
        sharded: The indices of the variables that are split over devices. Each of those gets a
            bucket of its own, so that it keeps its layout.
    """
    # A GRU's two blocks share a bias, and so must share a bucket.
    layers = _merge_equal([(block,) for block in blocks], lambda block: block.indices[-1])
    groups = [layer for layer in layers if any(block.variable in sharded for block in layer)]
    unsharded = [layer for layer in layers if layer not in groups]
    by_shape = _merge_equal(unsharded, lambda block: (block.kind, block.inputs, block.outputs))

    max_padding: float = MAX_PADDING_ON_A_GPU if backends.has_gpu() else MAX_PADDING
    model_size = sum(_padded_size(group) for group in by_shape)
    max_padding = max(max_padding, MAX_PADDING_SHARE * model_size)
    for kind in Kind:
        of_kind = [group for group in by_shape if group[0].kind is kind]
        groups += _merge_similar(of_kind, max_padding)
    return tuple(groups)


def _merge_equal(groups: Iterable[Blocks], key: Callable[[Block], Any]) -> list[Blocks]:
    """Merges the groups whose first blocks have the same key."""
    merged: dict[Any, Blocks] = collections.defaultdict(tuple)
    for group in groups:
        merged[key(group[0])] += group
    return list(merged.values())


def _merge_similar(groups: list[Blocks], max_padding: float) -> list[Blocks]:
    """Merges the two groups that need the least padding, until any pair would need too much."""

    @functools.cache
    def added_padding(pair: tuple[Blocks, Blocks]) -> int:
        first, second = pair
        return _padded_size(first + second) - _padded_size(first) - _padded_size(second)

    while len(groups) > 1:
        pair = min(itertools.combinations(groups, 2), key=added_padding)
        if added_padding(pair) > max_padding:
            break
        groups = [group for group in groups if group not in pair]
        groups.append(pair[0] + pair[1])
    return groups


def _padded_size(blocks: Blocks) -> int:
    """Returns about how many entries a bucket of these blocks has, with its factors."""
    rows = max(block.inputs for block in blocks)
    columns = max(block.outputs for block in blocks)
    factors = len(whitened_sides(blocks[0])) * RANK * (rows + columns) // 2
    return len(blocks) * (rows * columns + factors)


# Reshaping. These leave out every operation that would change nothing.


def join_fields(record: InputStatistics | LayerScalars) -> Tensor:
    """Returns a record's fields as the columns of one batch, which is how they are stored."""
    return ops.concatenate(record, 2)


def _split_fields(batch: Tensor) -> Sequence[Tensor]:
    """Undoes `join_fields`."""
    return ops.unstack(_reshape(batch, (*batch.shape, 1)), axis=2)


def _stack(matrices: list[Tensor]) -> Tensor:
    """Pads matrices to one shape, and stacks them. Neighbours of one shape are padded at once."""
    rows = max(matrix.shape[0] for matrix in matrices)
    columns = max(matrix.shape[1] for matrix in matrices)
    parts = []
    for shape, group in itertools.groupby(matrices, lambda matrix: tuple(matrix.shape)):
        neighbours = list(group)
        if len(neighbours) == 1:
            part = _reshape(neighbours[0], (1, *shape))
        else:
            part = ops.stack(neighbours)
        if shape != (rows, columns):
            part = ops.pad(part, [[0, 0], [0, rows - shape[0]], [0, columns - shape[1]]])
        parts.append(part)
    if len(parts) == 1:
        return parts[0]
    return ops.concatenate(parts, 0)


def _unstack(batch: Tensor, shapes: Sequence[Any], first_row: int = 0) -> Iterator[Tensor]:
    """Undoes `_stack`, and leaves out the rows before `first_row`."""
    start = 0
    for shape, group in itertools.groupby(shapes):
        count = len(list(group))
        part = backends.slice_of(batch, (start, first_row, 0), (count, *shape))
        yield from ops.unstack(part)
        start += count


def _reshape(value: Tensor, shape: tuple[int, ...]) -> Tensor:
    if tuple(value.shape) == shape:
        return value
    return ops.reshape(value, shape)


def _as_matrix(block: Block, value: Tensor) -> Tensor:
    """Turns a value of the variable's shape into a matrix of inputs by outputs."""
    if block.axes != tuple(sorted(block.axes)):
        value = ops.transpose(value, block.axes)
    return _reshape(value, (block.inputs, block.outputs))


def _as_variable(block: Block, matrix: Tensor) -> Tensor:
    """Undoes `_as_matrix`."""
    value = _reshape(matrix, tuple(block.shape[axis] for axis in block.axes))
    if block.axes != tuple(sorted(block.axes)):
        value = ops.transpose(value, np.argsort(block.axes).tolist())
    return value
