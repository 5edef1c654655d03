"""Finds every layer of a model, however deeply it is nested."""

from typing import Any, NamedTuple

import keras

from tf_fractal.keras_internals import attributes_of_type


class LayerNode(NamedTuple):
    """A layer, or an operation of a functional model."""

    layer: Any
    path: str  # its name after those of the layers around it
    weights: list[keras.Variable]  # its own, without those of the layers within it

    @property
    def name(self) -> str:
        return str(self.layer.name)

    @property
    def trainable(self) -> list[keras.Variable]:
        return [weight for weight in self.weights if weight.trainable]


def layer_nodes(model: keras.Layer) -> list[LayerNode]:
    """Returns the model and all that it holds, outermost first. `Model.layers` stops short."""
    parts, queue, seen = [], [(model, "")], {id(model)}
    for layer, path in queue:
        # A Sequential also holds a functional model of the same layers.
        is_stack = type(layer) is keras.Sequential
        children = layer.layers if is_stack else attributes_of_type(layer, keras.Operation)
        fresh = {id(child): child for child in children if id(child) not in seen}
        seen.update(fresh)
        queue += [(child, f"{path}/{child.name}".lstrip("/")) for child in fresh.values()]
        inner = {id(w) for c in children if c is not model for w in getattr(c, "weights", ())}
        own = [weight for weight in getattr(layer, "weights", ()) if id(weight) not in inner]
        parts.append(LayerNode(layer, path or layer.name, own))
    return parts


def all_layers(model: keras.Layer) -> list[keras.Layer]:
    return [part.layer for part in layer_nodes(model) if isinstance(part.layer, keras.Layer)]


def fixed_batch_size(model: keras.Model) -> int | None:
    """Returns the one batch size that a stateful model, or one with a fixed `Input`, takes."""
    for layer in all_layers(model):
        if getattr(layer, "stateful", False) and getattr(layer, "states", None):
            return int(keras.tree.flatten(layer.states)[0].shape[0])
    # A Sequential with no `Input` records its first batch's size, which binds it to nothing.
    inputs = None if isinstance(model, keras.Sequential) else getattr(model, "inputs", None)
    return inputs[0].shape[0] if inputs and inputs[0].shape else None
