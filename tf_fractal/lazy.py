"""Gives the package TensorFlow as `tf`, without importing it on other back ends until it is used.

On JAX and PyTorch, importing TensorFlow costs seconds, and it may not be installed at all.
"""

import importlib
import operator
import sys
from typing import TYPE_CHECKING, Any

import keras

IS_TENSORFLOW = keras.backend.backend() == "tensorflow"


class _LazyTensorFlow:
    """Stands in for the `tensorflow` module, and imports it when a public name is read."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # Tools such as doctest probe a module's every global.
            raise AttributeError(name)
        return getattr(importlib.import_module("tensorflow"), name)


if TYPE_CHECKING or IS_TENSORFLOW:
    import tensorflow as tf
else:
    tf = _LazyTensorFlow()


def is_tf(value: Any, *class_names: str) -> bool:
    """Returns whether a value is an instance of a TensorFlow class, without importing TensorFlow.

    Args:
        value: Any object.
        *class_names: The classes' paths under `tf`, such as "data.Dataset".
    """
    if "tensorflow" not in sys.modules:
        return False
    return any(isinstance(value, operator.attrgetter(name)(tf)) for name in class_names)


def components(structure: Any) -> list[Any]:
    """Returns the leaves of a nested structure, with ragged and sparse tensors as dense parts."""
    if "tensorflow" not in sys.modules:
        return keras.tree.flatten(structure)
    return tf.nest.flatten(structure, expand_composites=True)
