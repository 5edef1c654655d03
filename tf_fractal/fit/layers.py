"""Finds a model's layers at any depth, and shows what passes through them."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import keras
import tensorflow as tf

_NOISE_LAYERS = (
    keras.layers.AlphaDropout,
    keras.layers.Dropout,
    keras.layers.GaussianDropout,
    keras.layers.GaussianNoise,
)


class Part(NamedTuple):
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


class Call(NamedTuple):
    part: Part
    inputs: list[tf.Tensor]
    outputs: list[tf.Tensor]


def parts_of(model: keras.Model) -> list[Part]:
    """Returns the model itself and all that it holds, outermost first."""
    parts, queue, seen = [], [(model, "")], {id(model)}
    for layer, path in queue:
        # A Sequential also holds a functional model of the same layers.
        held = layer.layers if type(layer) is keras.Sequential else list(vars(layer).values())
        children = list(_operations_in(held))
        fresh = {id(child): child for child in children if id(child) not in seen}
        seen.update(fresh)
        queue += [(child, f"{path}/{child.name}".lstrip("/")) for child in fresh.values()]
        inner = {id(w) for c in children if c is not model for w in getattr(c, "weights", ())}
        own = [weight for weight in getattr(layer, "weights", ()) if id(weight) not in inner]
        parts.append(Part(layer, path or layer.name, own))
    return parts


def _operations_in(value: Any) -> Iterator[keras.Operation]:
    if isinstance(value, keras.Operation):
        yield value
    elif isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _operations_in(item)


def float_tensors(structure: Any) -> list[tf.Tensor]:
    """Returns the dense values of each floating-point tensor, ragged and sparse ones too."""
    leaves = tf.nest.flatten(structure, expand_composites=True)
    return [leaf for leaf in leaves if isinstance(leaf, tf.Tensor) and leaf.dtype.is_floating]


@contextlib.contextmanager
def recording(parts: list[Part], noise: bool = True) -> Iterator[list[Call]]:
    """Lists eager calls as they end, so a layer comes before the one around it."""
    calls: list[Call] = []

    def spy(part: Part, call: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(call)
        def recorded(*args: Any, **kwargs: Any) -> Any:
            if not noise and isinstance(part.layer, _NOISE_LAYERS):
                kwargs["training"] = False
            outputs = call(*args, **kwargs)
            if tf.executing_eagerly():
                calls.append(Call(part, float_tensors((args, kwargs)), float_tensors(outputs)))
            return outputs

        return recorded

    # Writing to the instance's dictionary keeps the spy out of Keras's attribute tracking.
    own_calls = [vars(part.layer).get("call") for part in parts]
    for part in parts:
        vars(part.layer)["call"] = spy(part, part.layer.call)
    try:
        yield calls
    finally:
        for part, own in zip(parts, own_calls, strict=True):
            del vars(part.layer)["call"]
            if own is not None:
                vars(part.layer)["call"] = own
