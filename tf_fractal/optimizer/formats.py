"""Reads what earlier releases stored of the optimizer. Their statistics are learnt again.

What is kept are the first few of `optimizer.variables`, which are Keras's own: the count of
batches, the rate, `use_ema`'s averages and the accumulated gradients.
"""

import json
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

FORMAT_VERSION = 4
_FORMAT_1_KEY = "tf_fractal"
_FORMAT_1_NUMBERS = (4,)  # the shape of a slot that it had for each kernel
_FORMAT_3_SHAPES = [(6,), (8,), (3,), ()]  # of its first variables after Keras's own
_FORMAT_3_PLAN = {
    "advice_planned": "plan_total_steps",
    "advice_remaining": "plan_remaining_steps",
    "advice_batches": "plan_steps_per_epoch",
    "advice_passes": "plan_passes",
    "advice_rows": "plan_examples",
    "advice_classes": "plan_classes",
    "advice_brake": "plan_backoff",
}


def upgraded(named: Mapping[str, Any]) -> Mapping[str, Any]:
    """Returns a state by name in the newest format. Of format 3 it keeps the plan too."""
    if "advice_planned" not in named:
        return named
    keras_own = {name: value for name, value in named.items() if name.isdigit()}
    plan = {new: named[old] for old, new in _FORMAT_3_PLAN.items()}
    # Its kernels have been trained since, and must not pass for ones that came so.
    came_trained = any(np.any(x > 0.5) for name, x in named.items() if name.endswith("_trained"))
    began_fresh = named["clock_age"] > 0 and not came_trained
    return keras_own | plan | {"clock_began_fresh": float(began_fresh)}


def from_list(values: Sequence[Any], own: int, trained: Collection[Any]) -> list[Any] | None:
    """Returns Keras's own variables, or None for a list that no earlier release made.

    `own` counts those, and `trained` holds the shapes of the model's variables.
    """
    shapes = [np.shape(value) for value in values]
    if shapes[own : own + 1] == [()] and np.asarray(values[own]).dtype.kind == "i":  # 2's age
        return list(values[:own])
    if shapes[own : own + len(_FORMAT_3_SHAPES)] == _FORMAT_3_SHAPES:
        return list(values[:own])
    if shapes[2:] and set(shapes[2:]) <= set(trained):  # as in Adam
        return None
    has_format_1_slots = _FORMAT_1_NUMBERS in shapes and () not in shapes[2:]
    if shapes[:2] == [(), ()] and (len(shapes) == 2 or has_format_1_slots):
        return [values[0]]  # Its rate was no multiplier.
    return None


def from_format_1_store(store: Any) -> list[Any] | None:
    if _FORMAT_1_KEY not in list(store.keys()):
        return None
    counter = json.loads(np.array(store[_FORMAT_1_KEY]).tobytes())["own"][0]
    if isinstance(counter, dict):
        counter = np.array(store[f"{_FORMAT_1_KEY}_{counter['__array__']}"])
    return [counter]


def batches_in_format_1_state(state: dict[str, Any], accumulation: int) -> int:
    return (state["tuning"] or {}).get("updates", 0) * accumulation
