"""Reads each variable, with its bias, as a matrix whose rows are inputs and columns outputs.

Keras gives an optimizer variables but no layers, so this module groups them by their paths, and
pairs each bias with a kernel by name and shape. No other module looks at names. The rule bounds its
steps whatever a matrix means, so a layout that is read wrongly costs only speed.
"""

import dataclasses
import enum
import itertools
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

Axes = tuple[int, ...]

# The names that Keras gives to variables and layers.
_ELEMENTWISE_NAMES = ("alpha", "beta", "gamma", "scale")  # PReLU's and the norms', of any shape.
_NAMES_WITHOUT_BIAS = ("depthwise_kernel", "recurrent_kernel", "lora_kernel_a")
_EMBEDDING_NAMES = ("embeddings", "lora_embeddings_a")
_GRU_KERNEL_NAMES = ["kernel", "recurrent_kernel"]
_ATTENTION_PROJECTIONS = ("query", "key", "value", "gate")  # Their outputs are heads × units.

_DIGITS_FOR_SORTING = 12


class Kind(enum.Enum):
    """Says how the rule may treat the entries of a block.

    Attributes:
        KERNEL: Each input is standardized, and both sides are whitened.
        EMBEDDING: The rows share one unit, since they are looked up, or are rescaled together by a
            spectral norm. Only the outputs are whitened.
        VECTOR: Each entry acts alone, and follows Adam. It is read as a matrix of one row.
        CONSTRAINED: A constraint acts on it, so steps must not mix its entries.
    """

    KERNEL = enum.auto()
    EMBEDDING = enum.auto()
    VECTOR = enum.auto()
    CONSTRAINED = enum.auto()


@dataclasses.dataclass(frozen=True)
class Block:
    """Describes how one variable, with its bias if it has one, is read as a matrix.

    Attributes:
        variable: The variable's index in the optimizer's list.
        shape: The variable's shape.
        output_axes: The axes that make up the columns. All others make up the rows.
        kind: How the rule treats it.
        bias: The index of its bias, or None.
        bias_row: Its row of that bias, for a GRU, which keeps two biases in one variable.
        is_projected: Whether something else, such as a constraint, changes it after each step.
            Such a block is not averaged.
    """

    variable: int
    shape: tuple[int, ...]
    output_axes: Axes
    kind: Kind = Kind.KERNEL
    bias: int | None = None
    bias_row: int | None = None
    is_projected: bool = False

    @property
    def axes(self) -> Axes:
        """The variable's axes, with the input axes first."""
        input_axes = [axis for axis in range(len(self.shape)) if axis not in self.output_axes]
        return *input_axes, *self.output_axes

    @property
    def outputs(self) -> int:
        """The number of outputs, which are the matrix's columns."""
        return math.prod(self.shape[axis] for axis in self.output_axes)

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return math.prod(self.shape) // self.outputs

    @property
    def rows(self) -> int:
        """The number of rows: one for each input, and one for a bias."""
        if self.bias is None:
            return self.inputs
        return self.inputs + 1

    @property
    def indices(self) -> tuple[int, ...]:
        """The index of its variable, followed by that of its bias if it has one."""
        if self.bias is None:
            return (self.variable,)
        return self.variable, self.bias


class _VariableInfo(NamedTuple):
    """Holds all that is read from a variable."""

    layer_path: str
    name: str
    shape: tuple[int, ...]
    position: int  # Its index in the optimizer's list.
    is_constrained: bool

    @property
    def is_matrix(self) -> bool:
        return len(self.shape) > 1 and self.name not in (*_ELEMENTWISE_NAMES, "bias")

    @property
    def is_projected(self) -> bool:
        has_spectral_norm = self.is_matrix and "spectral_normalization" in self.layer_path
        return self.is_constrained or has_spectral_norm


def blocks_of(variables: Sequence[Any]) -> list[Block]:
    """Returns the blocks of a model's trainable variables.

    Every variable that has entries is in one block, or in two if it is a GRU's bias.
    """
    infos = [_describe(variable, index) for index, variable in enumerate(variables)]
    infos = [info for info in infos if math.prod(info.shape) > 0]
    infos.sort(key=_sort_key)
    blocks = []
    for _, layer in itertools.groupby(infos, lambda info: info.layer_path):
        blocks += _blocks_of_layer(list(layer))
    return blocks


def _describe(variable: Any, index: int) -> _VariableInfo:
    path = getattr(variable, "path", None)
    if not path:  # A plain `tf.Variable` has only a name, such as "dense/kernel:0".
        path = variable.name.partition(":")[0]
    layer_path, _, name = path.rpartition("/")
    is_constrained = getattr(variable, "constraint", None) is not None
    return _VariableInfo(layer_path, name, tuple(variable.shape), index, is_constrained)


def _sort_key(info: _VariableInfo) -> tuple[str, str]:
    """Sorts by layer, and then by name, with "variable_9" before "variable_10".

    Keras numbers nameless variables as they are created, so this restores their order.
    """
    padded_name = re.sub(r"\d+", lambda digits: digits[0].zfill(_DIGITS_FOR_SORTING), info.name)
    return info.layer_path, padded_name


def _blocks_of_layer(layer: list[_VariableInfo]) -> list[Block]:
    """Returns the blocks of one layer's variables, with each bias paired to a kernel."""
    outputs_first = _has_outputs_first(layer)
    matrices = [info for info in layer if info.is_matrix]
    blocks = [_unpaired_block(matrix, outputs_first) for matrix in matrices if matrix.is_projected]
    unpaired = [matrix for matrix in matrices if not matrix.is_projected]

    for vector in layer:
        if vector.is_matrix:
            continue
        new_blocks = _gru_blocks(vector, unpaired)
        if not new_blocks:
            # As a rule, a bias is created just after its kernel.
            earlier = [kernel for kernel in unpaired if layer.index(kernel) < layer.index(vector)]
            candidates = [*reversed(earlier), *unpaired]
            new_blocks = [_block_for_vector(vector, candidates, outputs_first)]
        blocks += new_blocks
        paired = {block.variable for block in new_blocks}
        unpaired = [kernel for kernel in unpaired if kernel.position not in paired]

    return blocks + [_unpaired_block(matrix, outputs_first) for matrix in unpaired]


def _has_outputs_first(layer: list[_VariableInfo]) -> bool:
    """Returns whether the kernels have their outputs on the first axis, as PyTorch's own do.

    Any kernel that is not square shows it, by the size of the bias that follows.
    """
    for kernel, bias in itertools.pairwise(layer):
        if bias.shape == kernel.shape[:1] and bias.shape != kernel.shape[-1:]:
            return True
    return False


def _gru_blocks(bias: _VariableInfo, kernels: list[_VariableInfo]) -> list[Block]:
    """Returns the two blocks that share a GRU's bias, or none if this is no such bias."""
    gates = [kernel for kernel in kernels if bias.shape == (2, kernel.shape[-1])]
    if bias.name != "bias" or [kernel.name for kernel in gates] != _GRU_KERNEL_NAMES:
        return []
    return [
        Block(kernel.position, kernel.shape, (1,), bias=bias.position, bias_row=row)
        for row, kernel in enumerate(gates)
    ]


def _block_for_vector(
    vector: _VariableInfo, kernels: list[_VariableInfo], outputs_first: bool
) -> Block:
    """Returns the block of the first kernel whose bias it can be, or else a block of its own."""
    may_be_bias = vector.name not in _ELEMENTWISE_NAMES and not vector.is_projected
    if may_be_bias:
        for kernel in kernels:
            if kernel.name in _NAMES_WITHOUT_BIAS:
                continue
            for axes in _possible_output_axes(kernel, outputs_first):
                block = Block(kernel.position, kernel.shape, axes, bias=vector.position)
                if block.outputs == math.prod(vector.shape):
                    return block
    all_axes = tuple(range(len(vector.shape)))
    return Block(
        vector.position, vector.shape, all_axes, Kind.VECTOR, is_projected=vector.is_projected
    )


def _unpaired_block(matrix: _VariableInfo, outputs_first: bool) -> Block:
    """Returns the block of a matrix that has no bias."""
    if matrix.is_constrained:
        kind = Kind.CONSTRAINED
    elif matrix.is_projected or matrix.name in _EMBEDDING_NAMES:
        kind = Kind.EMBEDDING
    else:
        kind = Kind.KERNEL
    axes = _possible_output_axes(matrix, outputs_first)[0]
    return Block(matrix.position, matrix.shape, axes, kind, is_projected=matrix.is_projected)


def _possible_output_axes(kernel: _VariableInfo, outputs_first: bool) -> list[Axes]:
    """Returns the choices of output axes, the likeliest first. A bias's size picks among them."""
    axes = tuple(range(len(kernel.shape)))
    layer_name = kernel.layer_path.rpartition("/")[2]
    is_depthwise = "depthwise" in layer_name + kernel.name
    if outputs_first:
        likeliest = axes[:1]
    elif len(axes) > 2 and "transpose" in layer_name:
        likeliest = axes[-2:-1]
    elif len(axes) > 2 and (is_depthwise or layer_name in _ATTENTION_PROJECTIONS):
        likeliest = axes[-2:]
    else:
        likeliest = axes[-1:]
    trailing = [axes[first:] for first in reversed(axes[1:])]
    return [likeliest, *trailing, axes[-2:-1], axes[:1]]
