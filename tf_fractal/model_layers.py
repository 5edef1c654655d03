"""Finds every layer of a model, however deeply it is nested."""

import collections
from typing import Any, NamedTuple

import keras

from tf_fractal.keras_internals import attributes_of_type


class LayerNode(NamedTuple):
    """One layer in the tree of a model's layers.

    Attributes:
        layer: The layer, or an operation of a functional model.
        path: Its name, after the names of the layers around it, as in "block/dense".
        weights: Its own weights, without those of the layers within it.
    """

    layer: Any
    path: str
    weights: list[keras.Variable]

    @property
    def name(self) -> str:
        """The layer's own name."""
        return str(self.layer.name)

    @property
    def trainable(self) -> list[keras.Variable]:
        """The trainable ones among the layer's own weights."""
        return [weight for weight in self.weights if weight.trainable]


def layer_nodes(model: keras.Layer) -> list[LayerNode]:
    """Returns the model and each layer within it, once each and outermost first.

    Unlike `Model.layers`, this also finds the layers that other layers hold.
    """
    nodes = []
    queue = collections.deque([(model, "")])
    seen = {id(model)}
    while queue:
        layer, path = queue.popleft()
        children = _children(layer)
        for child in children:
            if id(child) not in seen:
                seen.add(id(child))
                queue.append((child, f"{path}/{child.name}".lstrip("/")))
        # A layer may refer back to the model, which is not within it.
        inner_layers = [child for child in children if child is not model]
        nodes.append(LayerNode(layer, path or layer.name, _own_weights(layer, inner_layers)))
    return nodes


def all_layers(model: keras.Layer) -> list[keras.Layer]:
    """Returns the layers of `layer_nodes`, without a functional model's bare operations."""
    return [node.layer for node in layer_nodes(model) if isinstance(node.layer, keras.Layer)]


def fixed_batch_size(model: keras.Model) -> int | None:
    """Returns the one batch size that a stateful model, or one with a fixed `Input`, takes."""
    for layer in all_layers(model):
        if getattr(layer, "stateful", False) and getattr(layer, "states", None):
            return int(keras.tree.flatten(layer.states)[0].shape[0])
    if isinstance(model, keras.Sequential):
        return None  # Without an `Input` it records its first batch's size, but takes any other.
    inputs = getattr(model, "inputs", None)
    if inputs and inputs[0].shape:
        return inputs[0].shape[0]
    return None


def _children(layer: Any) -> list[Any]:
    if type(layer) is keras.Sequential:
        return layer.layers  # Its attributes also hold a functional model of the same layers.
    return attributes_of_type(layer, keras.Operation)


def _own_weights(layer: Any, inner_layers: list[Any]) -> list[keras.Variable]:
    inner_ids = {id(weight) for inner in inner_layers for weight in getattr(inner, "weights", ())}
    return [weight for weight in getattr(layer, "weights", ()) if id(weight) not in inner_ids]
