"""Finds the examples of a batch that hold NaN or infinity, and names their rows for a message."""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np

from tf_fractal.data.batch import Batch, count_examples, to_numpy
from tf_fractal.lazy import is_tf, tf

# What a message calls each field of a `Batch`.
FIELD_NAMES = ("inputs", "targets", "sample weights")
_MAX_ROWS_SHOWN = 5


def non_finite_rows(structure: Any, size: int) -> list[int]:
    """Returns the rows that hold NaN or infinity, among the tensors that have `size` rows."""
    rows: set[int] = set()
    for leaf in keras.tree.flatten(structure):
        if count_examples(leaf) == size and "float" in str(leaf.dtype):
            rows.update(np.asarray(_rows_of_non_finite_values(leaf)).tolist())
    return sorted(rows)


def describe_rows(rows: Sequence[int]) -> str:
    """Returns a phrase that can follow a verb, or an empty string if there are no rows.

    >>> describe_rows(range(7))
    ' in rows 0, 1, 2, 3, 4 and 2 more of the batch'
    """
    if not rows:
        return ""
    noun = "rows" if len(rows) > 1 else "row"
    shown = ", ".join(map(str, rows[:_MAX_ROWS_SHOWN]))
    if len(rows) > _MAX_ROWS_SHOWN:
        shown += f" and {len(rows) - _MAX_ROWS_SHOWN} more"
    return f" in {noun} {shown} of the batch"


def describe_data(field_name: str, rows: Sequence[int]) -> str:
    """Returns a sentence that says which rows of one of `FIELD_NAMES` are not finite."""
    return f"The {field_name} hold NaN or infinity{describe_rows(rows)}; clean or drop such rows."


def find_in_data(shards: Sequence[Batch]) -> str | None:
    """Returns a sentence that names the bad rows among a batch's shards, if there are any."""
    for field, field_name in enumerate(FIELD_NAMES):
        rows: list[int] = []
        offset = 0
        for shard in shards:
            rows += [offset + row for row in non_finite_rows(shard[field], shard.size)]
            offset += shard.size
        if rows:
            return describe_data(field_name, rows)
    return None


def _rows_of_non_finite_values(tensor: Any) -> Any:
    """Returns the rows of one tensor that are not finite, perhaps with repeats."""
    if is_tf(tensor, "SparseTensor"):
        return tensor.indices[:, 0][~tf.math.is_finite(tensor.values)]
    if is_tf(tensor, "RaggedTensor"):
        is_bad = tf.ragged.map_flat_values(lambda values: ~tf.math.is_finite(values), tensor)
        inner_axes = list(range(1, len(tensor.shape)))
        return tf.where(tf.reduce_any(is_bad, axis=inner_axes))[:, 0]
    return np.nonzero(~np.isfinite(to_numpy(tensor)))[0]
