"""Finds which rows of a large table a step will change, so that only those need be watched.

Only TensorFlow updates a table row by row. Elsewhere the step itself costs a whole pass.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import keras

from tf_fractal.fit.snapshot import Rows
from tf_fractal.lazy import tf

_FEWEST_ROWS, _FEWEST_VALUES = 2**12, 2**18  # A smaller table is cheap enough to watch whole.
_READERS = ("ReadVariableOp", "ResourceGather", "VariableShape")


class SparseEmbeddings:
    """Reads the step's graph: a table qualifies if nothing but scatters writes to it."""

    def __init__(self, model: keras.Model, spec: Any) -> None:
        self.variables: list[keras.Variable] = []
        self._indices: Callable[..., list[list[tf.Tensor]]] = lambda *_: []
        large = [v for v in model.weights if math.prod(v.shape) >= _FEWEST_VALUES]
        large = [variable for variable in large if variable.shape[0] >= _FEWEST_ROWS]
        if not large or spec is None or model.distribute_strategy.num_replicas_in_sync > 1:
            return
        try:
            # Unlike `tf.function`, this ties no operation to those before it, so it can be pruned.
            traced = tf.compat.v1.wrap_function(lambda data: model.train_step(data) and [], [spec])
        except Exception:  # The user's step may fail in any way here; whole tables are right too.
            return
        inputs = traced.graph.inputs[: len(tf.nest.flatten(spec, expand_composites=True))]
        handles = {id(outer): inner for outer, inner in traced.graph.captures}
        fetches = []
        for variable in large:
            handle = handles.get(id(variable.value.handle))
            users = [] if handle is None else handle.consumers()
            writers = [op for op in users if op.type not in _READERS]
            indices = [op.inputs[1] for op in writers if op.type.startswith("ResourceScatter")]
            if len(indices) == len(writers) and all(map(_is_repeatable, indices)):
                self.variables.append(variable)
                fetches.append(indices)
        self._indices = traced.prune(inputs, fetches) if any(fetches) else lambda *_: fetches

    def rows(self, data: Any) -> dict[int, Rows]:
        """Maps each table's id to the rows that a step on `data` changes, as they are now."""
        if not self.variables:
            return {}
        found, rows = self._indices(*tf.nest.flatten(data, expand_composites=True)), {}
        for variable, parts in zip(self.variables, found, strict=True):
            flat = [tf.cast(tf.reshape(part, [-1]), tf.int64) for part in parts]
            indices = tf.concat([tf.zeros([0], tf.int64), *flat], 0)
            rows[id(variable)] = Rows(indices, variable.value.sparse_read(indices))
        return rows


def _is_repeatable(tensor: tf.Tensor) -> bool:
    """Whether it follows from the batch alone, and so can be computed ahead of the step."""
    queue, seen = [tensor.op], {tensor.op}
    for op in queue:
        if op.op_def.is_stateful and not op.type.startswith("LookupTableFind"):
            return False
        fresh = {each.op for each in op.inputs}.union(op.control_inputs) - seen
        queue += fresh
        seen |= fresh
    return True
