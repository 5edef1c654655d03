"""TensorFlow, loaded only by what needs it: on JAX and PyTorch it would cost seconds."""

import importlib
import operator
import sys
from typing import TYPE_CHECKING, Any

import keras

IS_TENSORFLOW = keras.backend.backend() == "tensorflow"


class _Unloaded:
    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # Tools such as doctest probe a module's every global.
            raise AttributeError(name)
        return getattr(importlib.import_module("tensorflow"), name)


if TYPE_CHECKING or IS_TENSORFLOW:
    import tensorflow as tf
else:
    tf = _Unloaded()


def is_tf(value: Any, *kinds: str) -> bool:
    """Whether it is of one of TensorFlow's classes, such as "data.Dataset". Nothing is loaded."""
    if "tensorflow" not in sys.modules:
        return False
    return any(isinstance(value, operator.attrgetter(kind)(tf)) for kind in kinds)


def components(structure: Any) -> list[Any]:
    """Flattens it, down to the dense parts of ragged and sparse tensors."""
    if "tensorflow" not in sys.modules:
        return keras.tree.flatten(structure)
    return tf.nest.flatten(structure, expand_composites=True)
