"""What `keras.ops` cannot do alike on every back end, or does too slowly for every update."""

import contextlib
import functools
import importlib
import math
import types
from collections.abc import Callable
from typing import Any, TypeVar, cast

import keras
import numpy as np

Tensor = Any
Function = TypeVar("Function", bound=Callable[..., Any])

_BACKEND = keras.backend.backend()
_library = importlib.import_module(_BACKEND)

# PyTorch branches in Python. So there the clock stays on the host, where reading it never waits.
IS_EAGER = _BACKEND == "torch"


class _TorchOps:
    """The part of `keras.ops` that the rule uses. Keras's own copies each number to the device."""

    def __getattr__(self, name: str) -> Any:
        return getattr(_library, name)

    def minimum(self, x: Any, most: Any) -> Any:
        return self._limited(x, most, min, "max")

    def maximum(self, x: Any, least: Any) -> Any:
        return self._limited(x, least, max, "min")

    def clip(self, x: Tensor, least: Any, most: Any) -> Tensor:
        return self.minimum(self.maximum(x, least), most)

    def cast(self, x: Tensor, dtype: Any) -> Tensor:
        return x.to(dtype)

    def equal(self, x: Tensor, y: Tensor) -> Tensor:
        return x == y

    def transpose(self, x: Tensor, axes: Any) -> Tensor:
        return x.permute(*axes)

    def stack(self, parts: list[Any]) -> Any:
        """Python's numbers stay on the host."""
        if all(are_tensors := list(map(_library.is_tensor, parts))):
            return _library.stack(parts)
        return parts if any(are_tensors) else np.array(parts)

    def unstack(self, x: Any, count: int) -> Any:
        return x.tolist() if isinstance(x, np.ndarray) else list(x)

    def _limited(self, x: Any, limit: Any, of_numbers: Any, side: str) -> Any:
        if _library.is_tensor(x):
            return x.clamp(**{side: limit})
        return (
            self._limited(limit, x, of_numbers, side)
            if _library.is_tensor(limit)
            else of_numbers(x, limit)
        )


class _TensorFlowOps:
    """The same for TensorFlow, where Keras's take far longer to trace."""

    def __getattr__(self, name: str) -> Any:
        renamed = {each: f"reduce_{each}" for each in ("sum", "min", "max", "all")}
        name = (renamed | {"isfinite": "is_finite"}).get(name, name)
        return getattr(_library.math, name, None) or getattr(_library, name)

    def clip(self, x: Tensor, least: Any, most: Any) -> Tensor:
        return _library.minimum(_library.maximum(x, least), most)

    def concatenate(self, parts: list[Tensor], axis: int = 0) -> Tensor:
        return _library.concat(parts, axis)


ops: Any = {"torch": _TorchOps(), "tensorflow": _TensorFlowOps()}.get(_BACKEND, keras.ops)
_PYTHON_OPS = types.SimpleNamespace(
    minimum=min,
    maximum=max,
    sqrt=math.sqrt,
    exp=math.exp,
    clip=lambda x, least, most: min(max(x, least), most),
    where=lambda is_first, first, second: first if is_first else second,
)
scalars: Any = _PYTHON_OPS if IS_EAGER else ops


def beside_the_clock(is_wanted: bool = True) -> Any:
    return keras.device("cpu") if IS_EAGER and is_wanted else contextlib.nullcontext()


def read(slot: keras.Variable) -> Tensor:
    return _library.convert_to_tensor(slot.value) if _BACKEND == "tensorflow" else slot.value


def read_scalars(slot: keras.Variable) -> Any:
    return np.array(slot.value.tolist()) if IS_EAGER else read(slot)


def count_if_needed(count: Callable[[], Any], clock: Any, dtype: str) -> Any:
    """Keras's count of updates is on the device, and the rule asks for it only at an age of 0."""
    if IS_EAGER:
        return 0.0 if clock[0] else float(keras.ops.convert_to_numpy(count()))
    return dense(count(), dtype)


def either(is_first: Any, first: Callable[[], Any], second: Callable[[], Any]) -> Any:
    if IS_EAGER:
        return first() if is_first else second()
    return keras.ops.cond(is_first, first, second)


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    if _BACKEND != "jax":
        return _library.linalg.eigh(matrices)
    # On a CPU, JAX shares a batch out among the threads that wait for it, and two can deadlock.
    one_by_one = functools.partial(_library.lax.map, ops.eigh)
    return _library.lax.platform_dependent(matrices, cpu=one_by_one, default=ops.eigh)


def dense(value: Any, dtype: str) -> Tensor:
    """Reads a variable or a gradient, which may be sparse."""
    if _BACKEND == "tensorflow":
        tensor = _library.convert_to_tensor(value)
    else:
        tensor = keras.ops.convert_to_tensor(value, sparse=False)
    is_right = keras.backend.standardize_dtype(tensor.dtype) == dtype
    return tensor if is_right else keras.ops.cast(tensor, dtype)


def constant(value: Any, dtype: Any) -> Tensor:
    return keras.ops.convert_to_tensor(np.asarray(value, keras.backend.standardize_dtype(dtype)))


def zeros(shape: tuple[int, ...], like: Tensor) -> Tensor:
    return like.new_zeros(shape) if IS_EAGER else ops.zeros(shape, like.dtype)


def identity(like: Tensor) -> Tensor:
    place = {"device": like.device} if IS_EAGER else {}
    return ops.eye(like.shape[-1], dtype=like.dtype, **place)


def part(x: Tensor, first: int, shape: tuple[int, int, int]) -> Tensor:
    """The top left corners of some stacked matrices, from the one at `first` on."""
    if shape == tuple(x.shape):
        return x
    if _BACKEND == "tensorflow":
        return _library.slice(x, (first, 0, 0), shape)
    return x[first : first + shape[0], : shape[1], : shape[2]]


def reshaped(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    return _library.reshape(x, shape) if _BACKEND == "tensorflow" else x.reshape(shape)


def padded(x: Tensor, rows: int, columns: int) -> Tensor:
    if not rows and not columns:
        return x
    if IS_EAGER:
        return _library.nn.functional.pad(x, (0, columns, 0, rows))
    return (_library if _BACKEND == "tensorflow" else ops).pad(x, [[0, 0], [0, rows], [0, columns]])


def rows_of(x: Tensor, rows: Tensor) -> Tensor:
    return _library.gather(x, rows) if _BACKEND == "tensorflow" else x[rows]


def with_rows(x: Tensor, rows: Tensor, values: Tensor) -> Tensor:
    if _BACKEND == "tensorflow":
        return _library.tensor_scatter_nd_update(x, rows[:, None], values)
    return x.index_copy(0, rows.long(), values) if IS_EAGER else x.at[rows].set(values)


def outside_any_graph() -> Any:
    """`fit` may build an optimizer while it traces, where an assignment would run at every step."""
    return _library.init_scope() if _BACKEND == "tensorflow" else contextlib.nullcontext()


def compiled(function: Function) -> Function:
    """Spares `fit` a second trace of a pure function, and an eager loop its hundreds of calls."""
    if IS_EAGER:
        return _library.compiler.disable(_library.no_grad()(function))
    return (
        _library.jit(function)
        if _BACKEND == "jax"
        else _library.function(function, autograph=False)
    )


def rarely_run(function: Function) -> Function:
    """Keeps it out of TensorFlow's graph of the step, where it would take seconds to optimise."""
    if _BACKEND != "tensorflow" or _library.executing_eagerly():
        return function
    tf = _library
    traced = tf.function(function, autograph=False, experimental_attributes={"_noinline": True})
    unoptimised = tf.compat.v1.ConfigProto(allow_soft_placement=True)
    unoptimised.graph_options.rewrite_options.disable_meta_optimizer = True

    def call(*arguments: Any) -> Any:
        concrete = traced.get_concrete_function(*arguments)
        concrete.add_to_graph()
        results = tf.raw_ops.PartitionedCall(
            args=list(filter(tf.is_tensor, tf.nest.flatten(arguments))),
            Tout=[output.dtype for output in concrete.outputs],
            f=concrete,
            config_proto=unoptimised.SerializeToString(),
        )
        for result, output in zip(results, concrete.outputs, strict=True):
            result.set_shape(output.shape)
        return tf.nest.pack_sequence_as(concrete.structured_outputs, list(results))

    return cast(Function, call)
