"""Shows the rule only the rows of a huge table that were looked up last.

A row's rank is its place in that window, counted from the end, or 0 if it is outside.
"""

import dataclasses
from typing import NamedTuple

import keras
import numpy as np

from tf_fractal.optimizer import backends, settings
from tf_fractal.optimizer.backends import Tensor, ops
from tf_fractal.optimizer.layouts import Block, Kind
from tf_fractal.optimizer.settings import TINY


class Window(NamedTuple):
    rows: Tensor
    earlier: Tensor  # their ranks before this update
    ranks: Tensor  # those of all the table's rows, after it

    def followed(self, state: Tensor) -> Tensor:
        """Gives each row its own part of a stack's state. One that has just entered has none."""
        places = keras.ops.cast(state.shape[1] - ops.maximum(self.earlier[:, 0], 1.0), "int32")
        return (ops.sign(self.earlier) * backends.rows_of(state[0], places))[None]


def narrowed(block: Block) -> Block:
    """A huge table becomes a block of its window's shape."""
    share, fewest = settings.WINDOW
    is_table = block.kind is Kind.TABLE and block.axes == (0, 1) and not block.is_projected
    if not is_table or block.inputs <= 2 * fewest:
        return block
    shape = max(block.inputs // share, fewest), block.outputs
    return dataclasses.replace(block, shape=shape, whole_rows=block.inputs)


def moved(block: Block, gradient: Tensor, ranks: Tensor) -> Window:
    """Rows with a gradient come first, the largest ahead. The rest keep their order."""
    size, sums = block.inputs, ops.sum(abs(gradient), 1)
    sums = ops.where(ops.isfinite(sums), sums, 1 / TINY)
    rows = keras.ops.top_k(ops.where(sums > 0, sums, ranks[:, 0] - size - 1), size)[1]
    descending = backends.constant(np.arange(size, 0, -1)[:, None], ranks.dtype)
    later = backends.with_rows(ops.zeros_like(ranks), rows, descending)
    return Window(rows, backends.rows_of(ranks, rows), later)


def rows_in(block: Block, ranks: Tensor) -> Tensor:
    return keras.ops.top_k(ranks[:, 0], block.inputs)[1]
