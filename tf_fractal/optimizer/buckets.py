"""Batches layers of like shape, so that they share their operations.

A bucket pads its layers' matrices with zeros to one shape. Nothing that is stored depends on it.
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
from tf_fractal.optimizer.state import Factor, Inputs, Scalars, Statistics

# To spare one bucket, padding may add this many entries, or this share of the model's.
SPARE_ENTRIES = 2**16
SPARE_ENTRIES_ON_A_GPU = 2**20  # There starting an operation costs more than its arithmetic.
SPARE_SHARE = 0.05

Blocks = tuple[Block, ...]
State = Mapping[str, Tensor]
Values = Sequence[Tensor] | Mapping[int, Tensor]  # by the variables' places


class Side(NamedTuple):
    """The rows or the columns of a bucket's matrices.

    Attributes:
        size: How many each layer has, without padding.
        padding: A diagonal matrix for each layer, with ones for its factor's padded directions.
    """

    size: Tensor
    padding: Tensor


class Layers(NamedTuple):
    """What the stages need to know of a bucket's shapes."""

    kind: Kind
    inputs: Tensor
    root_outputs: Tensor  # the square root of their number
    left: Side
    right: Side
    is_bias: Tensor  # 1 for the first row, and 0 for the others
    is_input: Tensor


def key(place: int, field: str) -> str:
    """Returns the name under which a field of the variable at that place is stored."""
    return f"variable_{place}_{field}"


def joined(record: Inputs | Scalars) -> Tensor:
    """Returns a record's fields as the columns of one array, which is how they are stored."""
    return ops.concatenate(record, 2)


class Bucket:
    """Layers of one kind. It turns their variables and their state into batches, and back."""

    def __init__(self, blocks: Blocks, dtype: str) -> None:
        self.blocks = tuple(sorted(blocks, key=lambda block: (block.inputs, block.outputs)))
        self.kind = blocks[0].kind
        self.dtype = dtype
        self.columns = max(block.outputs for block in blocks)
        self._places = [place for block in blocks for place in block.places]
        self.statistics_keys = [
            key(block.variable, field) for block in blocks for field in first_statistics(block)
        ]
        self._no_bias = backends.constant(np.zeros((1, self.columns)), dtype)
        is_bias = np.arange(1 + max(block.inputs for block in blocks))[None, :, None] == 0
        self.layers = Layers(
            kind=self.kind,
            inputs=self._numbers([block.inputs for block in self.blocks]),
            root_outputs=self._numbers([block.outputs**0.5 for block in self.blocks]),
            left=self._side([block.rows for block in self.blocks]),
            right=self._side([block.outputs for block in self.blocks]),
            is_bias=backends.constant(is_bias, dtype),
            is_input=backends.constant(~is_bias, dtype),
        )

    def pack(self, values: Values) -> Tensor:
        """Returns the layers' matrices, given a value for each variable's place."""
        kernels = _stack([_as_matrix(block, values[block.variable]) for block in self.blocks])
        if self.kind is Kind.VECTOR:
            return kernels
        biases = _stack([self._bias(block, values) for block in self.blocks])
        return ops.concatenate([biases, kernels], 1)

    def unpack(self, matrices: Tensor, like: Values) -> dict[int, Tensor]:
        """Undoes `pack`, and gives each value the shape of its place in `like`."""
        first_row = 0 if self.kind is Kind.VECTOR else 1
        shapes = [(block.inputs, block.outputs) for block in self.blocks]
        kernels = zip(self.blocks, _unstack(matrices, shapes, first_row), strict=True)
        values = {block.variable: _as_variable(block, kernel) for block, kernel in kernels}
        if all(block.bias is None for block in self.blocks):
            return values
        biases = _unstack(matrices, [(1, block.outputs) for block in self.blocks])
        pairs = list(zip(self.blocks, biases, strict=True))
        second_rows = {block.bias: bias for block, bias in pairs if block.bias_row == 1}
        for block, bias in pairs:
            if block.bias is None:
                continue
            if block.bias_row == 0:
                values[block.bias] = ops.concatenate([bias, second_rows[block.bias]], 0)
            elif block.bias_row is None:
                values[block.bias] = _reshaped(bias, tuple(like[block.bias].shape))
        return values

    def pack_field(self, state: State, field: str) -> Tensor:
        """Packs a field that has its variable's shape, such as the momentum."""
        return self.pack({place: state[key(place, field)] for place in self._places})

    def unpack_field(self, state: State, field: str, matrices: Tensor) -> dict[str, Tensor]:
        """Undoes `pack_field`."""
        like = {place: state[key(place, field)] for place in self._places}
        return {key(place, field): x for place, x in self.unpack(matrices, like).items()}

    def load(self, state: State, field: str) -> Tensor:
        """Returns the batch of a field that each layer stores as a matrix."""
        return _stack([state[key(block.variable, field)] for block in self.blocks])

    def store(self, state: State, field: str, batch: Tensor) -> dict[str, Tensor]:
        """Undoes `load`."""
        keys = [key(block.variable, field) for block in self.blocks]
        shapes = [tuple(state[each].shape) for each in keys]
        return dict(zip(keys, _unstack(batch, shapes), strict=True))

    def load_statistics(self, state: State, with_sketches: bool = True) -> Statistics:
        """Returns the layers' statistics. Only a sample needs the factors' sketches."""

        def factor(side: str) -> Factor | None:
            if side not in _whitened_sides(self.blocks[0]):
                return None
            sketch = self.load(state, f"{side}_sketch") if with_sketches else None
            basis = self.load(state, f"{side}_basis")
            return Factor(basis, sketch, self.load(state, f"{side}_shrinkage"))

        inputs = Inputs(*_columns(self.load(state, "inputs")))
        scalars = Scalars(*_columns(self.load(state, "scalars")))
        return Statistics(inputs, factor("left"), factor("right"), scalars)

    def store_statistics(self, state: State, statistics: Statistics) -> dict[str, Tensor]:
        """Undoes `load_statistics`."""
        stored = self.store(state, "inputs", joined(statistics.inputs))
        stored |= self.store(state, "scalars", joined(statistics.scalars))
        for side in _whitened_sides(self.blocks[0]):
            for field, batch in getattr(statistics, side)._asdict().items():
                stored |= self.store(state, f"{side}_{field}", batch)
        return stored

    def _bias(self, block: Block, values: Values) -> Tensor:
        if block.bias is None:
            return self._no_bias
        if block.bias_row is None:
            return _reshaped(values[block.bias], (1, block.outputs))
        return values[block.bias][block.bias_row : block.bias_row + 1]

    def _numbers(self, values: Sequence[float]) -> Tensor:
        return backends.constant(np.reshape(values, (-1, 1, 1)), self.dtype)

    def _side(self, sizes: list[int]) -> Side:
        directions = np.arange(min(max(sizes), RANK))
        padding = [np.diag(directions >= size) for size in sizes]
        return Side(self._numbers(sizes), backends.constant(padding, self.dtype))


def first_statistics(block: Block) -> dict[str, np.ndarray]:
    """Returns the first values of what a layer stores beside its variables' momenta, by field."""
    if block.kind is Kind.VECTOR:
        return {"gain": np.zeros((1, 1))}
    fields: dict[str, np.ndarray] = {
        "inputs": np.zeros((1 + block.inputs, len(Inputs._fields))),
        "scalars": np.zeros((1, len(Scalars._fields))),
    }
    for side, size in _whitened_sides(block).items():
        basis = _random_basis(size)
        if side == "left" and block.bias is None:
            basis = np.pad(basis, [(1, 0), (0, 0)])
        fields[f"{side}_basis"] = basis
        fields[f"{side}_sketch"] = np.zeros(basis.shape)
        fields[f"{side}_shrinkage"] = np.zeros((1, basis.shape[1]))
    return fields


def grouped(blocks: Sequence[Block], sharded: Collection[int] = ()) -> tuple[Blocks, ...]:
    """Returns the blocks of each bucket. A sharded kernel joins no others, to keep its layout."""
    # A GRU's two blocks share a bias, and so a bucket.
    layers = _collected(((block,) for block in blocks), lambda own: own[0].places[-1])
    groups = [own for own in layers if any(block.variable in sharded for block in own)]
    alike = _collected(
        (own for own in layers if own not in groups),
        lambda own: (own[0].kind, own[0].inputs, own[0].outputs),
    )
    entries = SPARE_ENTRIES_ON_A_GPU if backends.has_gpu() else SPARE_ENTRIES
    spare = max(entries, SPARE_SHARE * sum(map(_entries, alike)))
    for kind in Kind:
        groups += _merged([group for group in alike if group[0].kind is kind], spare)
    return tuple(groups)


def _collected(groups: Iterable[Blocks], likeness: Callable[[Blocks], Any]) -> list[Blocks]:
    """Joins the groups that have the same likeness."""
    found: dict[Any, Blocks] = collections.defaultdict(tuple)
    for group in groups:
        found[likeness(group)] += group
    return list(found.values())


def _merged(groups: list[Blocks], spare: float) -> list[Blocks]:
    """Joins the two groups that need least padding, for as long as that is at most `spare`."""

    @functools.cache
    def padding(pair: tuple[Blocks, Blocks]) -> int:
        return _entries(pair[0] + pair[1]) - _entries(pair[0]) - _entries(pair[1])

    while len(groups) > 1:
        pair = min(itertools.combinations(groups, 2), key=padding)
        if padding(pair) > spare:
            break
        groups = [*(group for group in groups if group not in pair), pair[0] + pair[1]]
    return groups


def _entries(blocks: Blocks) -> int:
    """Returns the size of a bucket of these blocks, with its factors."""
    rows = max(block.inputs for block in blocks)
    columns = max(block.outputs for block in blocks)
    factors = len(_whitened_sides(blocks[0])) * RANK * (rows + columns) // 2
    return len(blocks) * (rows * columns + factors)


def _whitened_sides(block: Block) -> dict[str, int]:
    """Returns the size of each side that has a factor."""
    if block.kind is Kind.KERNEL:
        return {"left": block.rows, "right": block.outputs}
    if block.kind is Kind.EMBEDDING:
        return {"right": block.outputs}
    return {}


@functools.lru_cache(16)
def _random_basis(size: int) -> np.ndarray:
    draws = np.random.default_rng(0).normal(size=(size, min(size, RANK)))
    return np.linalg.qr(draws)[0]


def _stack(matrices: list[Tensor]) -> Tensor:
    """Pads matrices to one shape, and stacks them. Neighbours of one shape are padded at once."""
    rows = max(matrix.shape[0] for matrix in matrices)
    columns = max(matrix.shape[1] for matrix in matrices)
    parts = []
    for shape, run in itertools.groupby(matrices, lambda matrix: tuple(matrix.shape)):
        first, *others = run
        part = ops.stack([first, *others]) if others else _reshaped(first, (1, *shape))
        if shape != (rows, columns):
            part = ops.pad(part, [[0, 0], [0, rows - shape[0]], [0, columns - shape[1]]])
        parts.append(part)
    return ops.concatenate(parts, 0) if len(parts) > 1 else parts[0]


def _unstack(batch: Tensor, shapes: Sequence[Any], first_row: int = 0) -> Iterator[Tensor]:
    """Undoes `_stack`, and leaves out the rows before `first_row`."""
    done = 0
    for shape, run in itertools.groupby(shapes):
        count = len(list(run))
        yield from ops.unstack(backends.block(batch, (done, first_row, 0), (count, *shape)))
        done += count


def _columns(batch: Tensor) -> Sequence[Tensor]:
    return ops.unstack(_reshaped(batch, (*batch.shape, 1)), axis=2)


def _reshaped(value: Tensor, shape: tuple[int, ...]) -> Tensor:
    return value if tuple(value.shape) == shape else ops.reshape(value, shape)


def _as_matrix(block: Block, value: Tensor) -> Tensor:
    if block.axes != tuple(sorted(block.axes)):
        value = ops.transpose(value, block.axes)
    return _reshaped(value, (block.inputs, block.outputs))


def _as_variable(block: Block, matrix: Tensor) -> Tensor:
    value = _reshaped(matrix, tuple(block.shape[axis] for axis in block.axes))
    if block.axes != tuple(sorted(block.axes)):
        value = ops.transpose(value, np.argsort(block.axes).tolist())
    return value
