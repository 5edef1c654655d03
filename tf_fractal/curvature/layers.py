"""Finds every layer of a model, however deeply it is nested."""

from collections.abc import Mapping
from typing import Any

import keras


def all_layers(model: keras.Layer) -> list[keras.Layer]:
    """Returns the model and its layers, each once. `Model.layers` stops at a layer's own parts."""
    found: dict[int, keras.Layer] = {}

    def visit(value: Any) -> None:
        if isinstance(value, keras.Layer):
            if id(value) not in found:
                found[id(value)] = value
                visit(vars(value))
        elif isinstance(value, Mapping | list | tuple):
            for part in list(value.values() if isinstance(value, Mapping) else value):
                visit(part)

    visit(model)
    return list(found.values())


def fixed_batch_size(model: keras.Model) -> int | None:
    """Returns the one batch size that a stateful model, or one with a fixed `Input`, takes."""
    for layer in all_layers(model):
        if getattr(layer, "stateful", False) and getattr(layer, "states", None):
            return int(keras.tree.flatten(layer.states)[0].shape[0])
    # A Sequential with no `Input` records its first batch's size, which binds it to nothing.
    inputs = None if isinstance(model, keras.Sequential) else getattr(model, "inputs", None)
    return inputs[0].shape[0] if inputs and inputs[0].shape else None
