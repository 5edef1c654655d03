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
    """Returns the objects of a kind among an owner's attributes, also in lists and dicts."""

    def within(value: Any) -> Iterator[Any]:
        if isinstance(value, kind):
            yield value
        elif isinstance(value, Mapping | list | tuple):
            for item in list(value.values() if isinstance(value, Mapping) else value):
                yield from within(item)

    # TensorFlow's checkpoint bookkeeping may remember what an attribute used to hold.
    attributes = [value for name, value in vars(owner).items() if not name.startswith("_self_")]
    return list({id(found): found for found in within(attributes)}.values())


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
    own = {id(variable) for variable in variables if variable.name in ("gamma", "beta")}
    if not own:
        return []
    kind = keras.layers.BatchNormalization
    layers = [each for each in gc.get_objects() if issubclass(type(each), kind)]
    return [x for x in layers if own & {id(getattr(x, name, None)) for name in ("gamma", "beta")}]


class OptimizerHooks(keras.optimizers.Optimizer):
    """A base for an optimizer that decays and clips in its own way."""

    def place_of(self, variable: Any) -> int:
        """Its place among the variables given to `build`. A replica's copy has the same."""
        return self._get_variable_index(variable)

    def is_decayed(self, variable: Any) -> bool:
        return self._use_weight_decay(variable)

    def clipped(self, gradients: list[Any]) -> list[Any]:
        """Comes before Keras's own clipping, and so after any accumulation."""
        return gradients

    def _clip_gradients(self, grads: list[Any]) -> list[Any]:
        return super()._clip_gradients(self.clipped(grads))

    def _apply_weight_decay(self, variables: Sequence[Any]) -> None:
        """Left to the subclass."""


def hide_from_checkpoints(optimizer: keras.optimizers.Optimizer, attribute: str) -> Any:
    """Makes `tf.train.Checkpoint` ignore one of Keras's attributes, and returns its value."""
    value = getattr(optimizer, attribute)
    delattr(optimizer, attribute)
    vars(optimizer)[attribute] = value
    return value


def calling_list(callback: keras.callbacks.Callback) -> keras.callbacks.CallbackList:
    """Returns the list that calls the callback, or an empty one. Call it in `on_train_begin`."""
    frame = inspect.currentframe()
    while frame is not None:
        # Reading a frame's locals keeps them alive, so it reads no others.
        caller = frame.f_locals.get("self") if frame.f_code.co_name == "on_train_begin" else None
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
