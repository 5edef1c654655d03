"""The few things that Keras has no public way to tell or do.

Each has a test in `tests/test_keras_internals.py`, which names it if a Keras release breaks it.
"""

import contextlib
import gc
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import keras


def attributes_of_type(owner: Any, kind: type) -> list[Any]:
    """Returns the objects of a class among an owner's attributes, also in lists and dicts."""

    def search(value: Any) -> Iterator[Any]:
        if isinstance(value, kind):
            yield value
        elif isinstance(value, Mapping):
            yield from search(list(value.values()))
        elif isinstance(value, list | tuple):
            for item in list(value):
                yield from search(item)

    # TensorFlow's checkpoint bookkeeping may remember what an attribute used to hold.
    attributes = [value for name, value in vars(owner).items() if not name.startswith("_self_")]
    by_id = {id(found): found for found in search(attributes)}
    return list(by_id.values())


def trained_variables(optimizer: keras.optimizers.Optimizer) -> list[keras.Variable]:
    """Returns the variables that the optimizer was built for."""
    return list(optimizer._trainable_variables)


def moving_averages(optimizer: keras.optimizers.Optimizer) -> list[tuple[Any, Any]]:
    """Pairs each trained variable with the average that `use_ema` keeps of it."""
    averages = getattr(optimizer, "_model_variables_moving_average", ())
    pairs = zip(trained_variables(optimizer), averages, strict=False)
    return [(variable, average) for variable, average in pairs if average is not None]


def batch_norms_of(variables: Sequence[Any]) -> list[keras.layers.BatchNormalization]:
    """Returns the batch norms that own any of the variables.

    A variable has no link to its layer, so this looks through the live objects.
    """
    ids = {id(variable) for variable in variables if variable.name in ("gamma", "beta")}
    if not ids:
        return []
    # `isinstance` would read `__class__`, which sets off lazy proxies among the objects.
    layers = [
        candidate
        for candidate in gc.get_objects()
        if issubclass(type(candidate), keras.layers.BatchNormalization)
    ]
    return [
        layer
        for layer in layers
        if id(getattr(layer, "gamma", None)) in ids or id(getattr(layer, "beta", None)) in ids
    ]


class OptimizerHooks(keras.optimizers.Optimizer):
    """A base class for an optimizer that decays weights and clips gradients in its own way."""

    def index_of(self, variable: Any) -> int:
        """Returns a variable's index among those given to `build`. A replica's has the same."""
        return self._get_variable_index(variable)

    def is_decayed(self, variable: Any) -> bool:
        """Returns False for a variable that was given to `exclude_from_weight_decay`."""
        return self._use_weight_decay(variable)

    def clipped(self, gradients: list[Any]) -> list[Any]:
        """Returns the clipped gradients. It runs after any accumulation, before Keras clips."""
        return gradients

    def _clip_gradients(self, grads: list[Any]) -> list[Any]:
        return super()._clip_gradients(self.clipped(grads))

    def _apply_weight_decay(self, variables: Sequence[Any]) -> None:
        """Does nothing, since the subclass decays the weights itself."""


def hide_from_checkpoints(optimizer: keras.optimizers.Optimizer, attribute: str) -> Any:
    """Makes `tf.train.Checkpoint` ignore one of Keras's attributes, and returns its value."""
    value = getattr(optimizer, attribute)
    delattr(optimizer, attribute)
    vars(optimizer)[attribute] = value
    return value


def calling_list(callback: keras.callbacks.Callback) -> keras.callbacks.CallbackList:
    """Returns the list that is calling a callback's `on_train_begin`, or an empty one.

    Keras gives a callback no link to the others, so this walks up the Python stack.
    """
    frame = inspect.currentframe()
    while frame is not None:
        # Reading a frame's locals keeps them alive, so no other frame's are read.
        if frame.f_code.co_name == "on_train_begin":
            caller = frame.f_locals.get("self")
            if isinstance(caller, keras.callbacks.CallbackList) and callback in caller.callbacks:
                return caller
        frame = frame.f_back
    return keras.callbacks.CallbackList()


@contextlib.contextmanager
def calls_replaced(layers: Sequence[Any], calls: Sequence[Callable[..., Any]]) -> Iterator[None]:
    """Gives each layer another `call` for a while, out of sight of Keras's attribute tracking."""
    own_calls = [vars(layer).get("call") for layer in layers]
    for layer, call in zip(layers, calls, strict=True):
        vars(layer)["call"] = call
    try:
        yield
    finally:
        for layer, own in zip(layers, own_calls, strict=True):
            del vars(layer)["call"]
            if own is not None:
                vars(layer)["call"] = own
