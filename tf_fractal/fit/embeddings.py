"""Finds the rows of a large embedding that a step will change, so that only those are watched.

On TensorFlow, SGD updates an embedding row by row. To copy and check all of it at every step would
cost many times the step itself: see `python -m benchmarks.overhead --fast-paths`. On the other
back ends the step already makes a pass over the whole embedding.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import keras

from tf_fractal.fit.snapshot import Rows
from tf_fractal.lazy import tf

# A smaller embedding is cheap enough to watch whole.
_FEWEST_ROWS = 2**12
_FEWEST_VALUES = 2**18
_READING_OPS = ("ReadVariableOp", "ResourceGather", "VariableShape")


class SparseEmbeddings:
    """The large variables that the training step's graph writes to only by scatters.

    Args:
        model: A built and compiled model.
        spec: The structure of a batch. With None, no variable qualifies.

    Attributes:
        variables: The variables that qualify.
    """

    def __init__(self, model: keras.Model, spec: Any) -> None:
        self.variables: list[keras.Variable] = []
        self._find_indices: Callable[..., list[list[tf.Tensor]]]
        large = list(filter(_is_large, model.weights))
        if not large or spec is None or model.distribute_strategy.num_replicas_in_sync > 1:
            return
        traced = _trace_step(model, spec)
        if traced is None:
            return
        indices = []
        for variable in large:
            scattered = _scatter_indices(traced.graph, variable)
            if scattered is not None:
                self.variables.append(variable)
                indices.append(scattered)
        if any(indices):
            inputs = traced.graph.inputs[: len(_tensors_of(spec))]
            self._find_indices = traced.prune(inputs, indices)
        else:  # They are all frozen.
            self._find_indices = lambda *_: indices

    def rows(self, data: Any) -> dict[int, Rows]:
        """Returns, by `id(variable)`, the rows that a step on `data` changes, as they are now."""
        if not self.variables:
            return {}
        rows = {}
        found = self._find_indices(*_tensors_of(data))
        for variable, scatters in zip(self.variables, found, strict=True):
            flat = [tf.cast(tf.reshape(scatter, [-1]), tf.int64) for scatter in scatters]
            indices = tf.concat([tf.zeros([0], tf.int64), *flat], 0)
            rows[id(variable)] = Rows(indices, variable.value.sparse_read(indices))
        return rows


def _is_large(variable: keras.Variable) -> bool:
    return math.prod(variable.shape) >= _FEWEST_VALUES and variable.shape[0] >= _FEWEST_ROWS


def _tensors_of(structure: Any) -> list[Any]:
    return tf.nest.flatten(structure, expand_composites=True)


def _trace_step(model: keras.Model, spec: Any) -> Any:
    """Returns the training step as a graph that can be pruned, or None if it cannot be traced."""

    def step(data: Any) -> list[Any]:
        model.train_step(data)
        return []

    try:
        # Unlike `tf.function`, this ties no operation to those before it.
        return tf.compat.v1.wrap_function(step, [spec])
    except Exception:  # The user's step may fail in any way here. Whole variables are right too.
        return None


def _scatter_indices(graph: Any, variable: keras.Variable) -> list[tf.Tensor] | None:
    """Returns the indices of each write to a variable, or None unless all are known in advance."""
    handles = {id(outer): inner for outer, inner in graph.captures}
    handle = handles.get(id(variable.value.handle))
    if handle is None:
        return []
    writes = [op for op in handle.consumers() if op.type not in _READING_OPS]
    if not all(op.type.startswith("ResourceScatter") for op in writes):
        return None
    indices = [op.inputs[1] for op in writes]
    return indices if all(map(_follows_from_batch, indices)) else None


def _follows_from_batch(tensor: tf.Tensor) -> bool:
    """Returns whether a tensor depends on no random or changing state."""
    queue = [tensor.op]
    seen = {tensor.op}
    for op in queue:
        if op.op_def.is_stateful and not op.type.startswith("LookupTableFind"):
            return False
        sources = {source.op for source in op.inputs}.union(op.control_inputs) - seen
        queue += sources
        seen |= sources
    return True
