"""Copies the optimizer's variables to and from arrays with a name for each field.

A record shares one variable, but is stored field by field, as "plan_total_steps" and so on. So a
file still loads after a record has gained a field. Keras's own variables are stored under their
positions, "0", "1" and so on, as for any Keras optimizer.
"""

from collections.abc import Mapping
from typing import Any

import keras
import numpy as np

from tf_fractal.optimizer import backends
from tf_fractal.optimizer.state import HOST_KEYS, RECORDS

Variables = Mapping[str, keras.Variable]
Fields = Mapping[str, Any]


def read_fields(variables: Variables) -> dict[str, np.ndarray]:
    """Returns a copy of the variables' values, by field."""
    arrays = {key: np.array(variable.numpy()) for key, variable in variables.items()}
    return _views_by_field(arrays)


def can_hold(variables: Variables, fields: Fields) -> bool:
    """Returns whether the variables have each of these fields, and in the same shape."""
    blanks = {key: np.broadcast_to(0, tuple(variable.shape)) for key, variable in variables.items()}
    shapes = {name: view.shape for name, view in _views_by_field(blanks).items()}
    return all(np.shape(value) == shapes.get(name) for name, value in fields.items())


def write_fields(variables: Variables, fields: Fields, defaults: Mapping[str, Any]) -> None:
    """Assigns stored fields to the variables.

    Args:
        variables: The variables, by key.
        fields: The stored values, by field. `can_hold` must accept them.
        defaults: Arrays by key, which fill in the fields that were not stored. A variable that has
            no default keeps its value there.
    """
    arrays = {}
    for key, variable in variables.items():
        if key in defaults:
            arrays[key] = np.array(defaults[key], variable.dtype)
        else:
            arrays[key] = np.array(variable.numpy())
    views = _views_by_field(arrays)
    for name, value in fields.items():
        views[name][...] = value
    for key, variable in variables.items():
        with backends.device_scope(on_host=key in HOST_KEYS):
            variable.assign(arrays[key])


def _views_by_field(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Returns the arrays, with each record's array replaced by a view for each of its fields."""
    views = {}
    for key, array in arrays.items():
        record = RECORDS.get(key.rpartition("_")[2])
        if record is None:
            views[key] = array
            continue
        for column, field in enumerate(record._fields):
            views[f"{key}_{field}"] = array[..., column]
    return views
