"""What `keras.ops` cannot do alike on every back end: read sparse values, and trace only once.

Tracing the whole update takes TensorFlow seconds. So its parts are traced for arrays of any size,
and every stack of every model in the process shares them.
"""

import contextlib
import functools
import importlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import keras

from tf_fractal.optimizer.blocks import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])

_BACKEND = keras.backend.backend()
_library = importlib.import_module(_BACKEND)


def dense(value: Any, dtype: str) -> Tensor:
    """Reads a variable or a gradient, which may be sparse."""
    if _BACKEND == "tensorflow":
        tensor = _library.convert_to_tensor(value)
    else:
        tensor = keras.ops.convert_to_tensor(value, sparse=False)
    is_right = keras.backend.standardize_dtype(tensor.dtype) == dtype
    return tensor if is_right else keras.ops.cast(tensor, dtype)


def outside_any_graph() -> Any:
    """`fit` may build an optimizer while it traces, where an assignment would run at every step."""
    return _library.init_scope() if _BACKEND == "tensorflow" else contextlib.nullcontext()


def compiled(function: Function) -> Function:
    """Spares `fit` a second trace of a pure function, and an eager loop its hundreds of calls."""
    if _BACKEND == "tensorflow":
        return _library.function(function, autograph=False)
    return _library.jit(function) if _BACKEND == "jax" else function


def shared_trace(function: Function, is_rare: bool = False) -> Function:
    """For a pure function of nested tensors, that never asks for their last three sizes."""
    if _BACKEND != "tensorflow":
        return function
    tf = _library
    attributes = {"_noinline": True} if is_rare else None
    traced = tf.function(function, autograph=False, experimental_attributes=attributes)
    unoptimised = tf.compat.v1.ConfigProto(allow_soft_placement=True)
    unoptimised.graph_options.rewrite_options.disable_meta_optimizer = True

    def spec(tensor: Tensor) -> Any:
        shape = list(tensor.shape)
        return tf.TensorSpec(shape[:-3] + [None] * len(shape[-3:]), tensor.dtype)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if tf.executing_eagerly():
            return function(*arguments)
        concrete = traced.get_concrete_function(*tf.nest.map_structure(spec, arguments))
        if not is_rare:
            return concrete(*arguments)
        concrete.add_to_graph()
        results = tf.raw_ops.PartitionedCall(
            args=tf.nest.flatten(arguments),
            Tout=[output.dtype for output in concrete.outputs],
            f=concrete,
            config_proto=unoptimised.SerializeToString(),
        )
        for result, output in zip(results, concrete.outputs, strict=True):
            result.set_shape(output.shape)
        return tf.nest.pack_sequence_as(concrete.structured_outputs, list(results))

    return cast(Function, call)


def rarely_run(function: Function) -> Function:
    """A `shared_trace` that stays out of the step's graph, where it would cost time unused."""
    return shared_trace(function, is_rare=True)
