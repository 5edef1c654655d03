"""Finds and names the rows of a batch that hold NaN or infinity."""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np

from tf_fractal.data.batch import Batch, count_examples, to_numpy
from tf_fractal.lazy import is_tf, tf

PARTS = ("inputs", "targets", "sample weights")
_ROWS_SHOWN = 5


def non_finite_rows(structure: Any, size: int) -> list[int]:
    """Returns the rows that hold NaN or infinity, among the tensors that have `size` rows."""
    rows: set[int] = set()
    for leaf in keras.tree.flatten(structure):
        if count_examples(leaf) != size or "float" not in str(leaf.dtype):
            continue
        if is_tf(leaf, "SparseTensor"):
            found = leaf.indices[:, 0][~tf.math.is_finite(leaf.values)]
        elif is_tf(leaf, "RaggedTensor"):
            bad = tf.ragged.map_flat_values(lambda values: ~tf.math.is_finite(values), leaf)
            found = tf.where(tf.reduce_any(bad, axis=list(range(1, len(leaf.shape)))))[:, 0]
        else:
            found = np.nonzero(~np.isfinite(to_numpy(leaf)))[0]
        rows.update(np.asarray(found).tolist())
    return sorted(rows)


def describe_rows(rows: Sequence[int]) -> str:
    """Returns a phrase that follows a verb, or nothing if there are no rows.

    >>> describe_rows(range(7))
    ' in rows 0, 1, 2, 3, 4 and 2 more of the batch'
    """
    if not rows:
        return ""
    noun = "rows" if len(rows) > 1 else "row"
    shown = ", ".join(map(str, rows[:_ROWS_SHOWN]))
    if len(rows) > _ROWS_SHOWN:
        shown += f" and {len(rows) - _ROWS_SHOWN} more"
    return f" in {noun} {shown} of the batch"


def describe_data(part: str, rows: Sequence[int]) -> str:
    return f"The {part} hold NaN or infinity{describe_rows(rows)}; clean or drop such rows."


def find_in_data(shards: Sequence[Batch]) -> str | None:
    """Returns a sentence that names the bad rows among a batch's shards, if there are any."""
    for index, part in enumerate(PARTS):
        rows: list[int] = []
        start = 0
        for share in shards:
            rows += [start + row for row in non_finite_rows(share[index], share.size)]
            start += share.size
        if rows:
            return describe_data(part, rows)
    return None
