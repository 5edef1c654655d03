"""Upgrades the optimizer states that earlier releases stored, with one function for each format.

Each function returns arrays by name, as the present format stores them. The layers' statistics are
never kept, but estimated again. What can be kept are Keras's own variables, which come first in
`optimizer.variables`: the count of batches, the learning rate, the averages of `use_ema` and the
accumulated gradients.

A state comes in one of three containers: the dict from `get_state`, the store that Keras passes to
`load_own_variables`, or a list of arrays, as from an `.h5` file. Only the dict says its format.
"""

import json
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

FORMAT_VERSION = 4
BATCH_COUNT = "0"  # Keras's first variable counts the batches.

_FORMAT_1_KEY = "tf_fractal"
_FORMAT_1_SLOT_SHAPE = (4,)  # It had a variable of this shape for each kernel.
_FORMAT_3_SHAPES = [(6,), (8,), (3,), ()]  # Those of its first variables after Keras's own.
_FORMAT_3_PLAN_NAMES = {
    "advice_planned": "plan_total_steps",
    "advice_remaining": "plan_remaining_steps",
    "advice_batches": "plan_steps_per_epoch",
    "advice_passes": "plan_passes",
    "advice_rows": "plan_examples",
    "advice_classes": "plan_classes",
    "advice_brake": "plan_backoff",
}


def upgrade_format_1(stored: Any, accumulation_steps: int = 1) -> dict[str, Any]:
    """Keeps only the count of batches, since format 1's learning rate was not a multiplier.

    Args:
        stored: A list, a store, or a dict from `get_state`.
        accumulation_steps: The batches in each update, for the dict, which counts updates.
    """
    if isinstance(stored, list):
        batches = stored[0]
    elif is_format_1_store(stored):
        header = json.loads(np.array(stored[_FORMAT_1_KEY]).tobytes())
        batches = header["own"][0]
        if isinstance(batches, dict):  # It refers to another entry of the store.
            batches = np.array(stored[f"{_FORMAT_1_KEY}_{batches['__array__']}"])
    elif stored["tuning"]:
        batches = stored["tuning"].get("updates", 0) * accumulation_steps
    else:
        batches = 0
    return {BATCH_COUNT: batches}


def upgrade_format_2(values: Sequence[Any], keras_count: int) -> dict[str, Any]:
    """Keeps Keras's own variables, which are the first `keras_count` of the list."""
    return {str(position): value for position, value in enumerate(values[:keras_count])}


def upgrade_format_3(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Keeps Keras's own variables, the training plan, and whether the run was a fine-tuning."""
    upgraded = {name: value for name, value in fields.items() if name.isdigit()}
    for old_name, new_name in _FORMAT_3_PLAN_NAMES.items():
        upgraded[new_name] = fields[old_name]
    # The kernels have been trained since the run began, and must not now pass for pretrained.
    was_pretrained = any(
        np.any(value > 0.5) for name, value in fields.items() if name.endswith("_trained")
    )
    began_fresh = fields["clock_age"] > 0 and not was_pretrained
    upgraded["clock_began_fresh"] = float(began_fresh)
    return upgraded


def is_format_1_store(store: Any) -> bool:
    """Returns whether a store holds format 1."""
    return _FORMAT_1_KEY in list(store.keys())


def is_format_3(fields: Mapping[str, Any]) -> bool:
    """Returns whether arrays by name are in format 3."""
    return "advice_planned" in fields


def upgrade_list(
    values: list[Any], keras_count: int, weight_shapes: Collection[Any]
) -> dict[str, Any] | None:
    """Tells a list's format by the shapes of its arrays, and upgrades it.

    Args:
        values: The stored arrays.
        keras_count: The number of Keras's own variables in the optimizer that loads them.
        weight_shapes: The shapes of the model's trainable variables.

    Returns:
        Arrays by name, or None if no earlier release of this optimizer wrote the list.
    """
    shapes = [np.shape(value) for value in values]
    own_shapes = shapes[keras_count:]
    # Format 2's own variables began with an integer count.
    is_format_2 = own_shapes[:1] == [()] and np.asarray(values[keras_count]).dtype.kind == "i"
    is_format_3_list = own_shapes[: len(_FORMAT_3_SHAPES)] == _FORMAT_3_SHAPES
    if is_format_2 or is_format_3_list:  # Without its names, no more of format 3 can be kept.
        return upgrade_format_2(values, keras_count)

    # Format 1 had the count and the rate, and then its slots if it had been built.
    if shapes[:2] != [(), ()]:
        return None
    slot_shapes = set(shapes[2:])
    has_format_1_slots = _FORMAT_1_SLOT_SHAPE in slot_shapes and () not in slot_shapes
    could_be_adams = slot_shapes <= set(weight_shapes)
    if not slot_shapes or (has_format_1_slots and not could_be_adams):
        return upgrade_format_1(values)
    return None
