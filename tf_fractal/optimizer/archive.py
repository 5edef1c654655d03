"""Stores nested arrays and plain values among an optimizer's variables."""

import json
from typing import Any

import numpy as np

_INDEX = "tf_fractal"


def save(store: Any, state: Any) -> None:
    count = 0

    def put(value: Any) -> Any:
        nonlocal count
        if isinstance(value, np.generic):
            return value.item()
        count += 1
        store[f"{_INDEX}_{count}"] = np.asarray(value)
        return {"__array__": count}

    text = json.dumps(state, default=put)
    store[_INDEX] = np.frombuffer(text.encode(), np.uint8)


def load(store: Any) -> Any:
    """Returns None if the store holds no such state."""

    def get(entry: dict[str, Any]) -> Any:
        number = entry.get("__array__")
        return entry if number is None else np.array(store[f"{_INDEX}_{number}"])

    if _INDEX not in list(store.keys()):
        return None
    return json.loads(np.array(store[_INDEX]).tobytes(), object_hook=get)
