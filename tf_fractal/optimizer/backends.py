"""What `keras.ops` cannot do alike on every back end, or does too slowly for every update."""

import contextlib
import functools
import importlib
import math
import types
from collections.abc import Callable, Sequence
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
    """The part of NumPy's interface that the rule uses. Keras's copies each number to the GPU."""

    def __getattr__(self, name: str) -> Any:
        return getattr(_library, {"concatenate": "cat", "transpose": "permute"}.get(name, name))

    def minimum(self, x: Tensor, most: Any) -> Tensor:
        return x.clamp(max=most)

    def maximum(self, x: Tensor, least: Any) -> Tensor:
        return x.clamp(min=least)

    def where(self, condition: Any, first: Any, second: Any) -> Tensor:
        if isinstance(condition, bool):
            return first if condition else second
        return _library.where(condition, first, second)

    def unstack(self, x: Tensor, axis: int = 0) -> Sequence[Tensor]:
        return x.unbind(axis)

    def pad(self, x: Tensor, widths: list[list[int]]) -> Tensor:
        return _library.nn.functional.pad(x, [width for pair in widths[::-1] for width in pair])


class _TensorFlowOps:
    """The same for TensorFlow, where Keras's operations take far longer to trace."""

    def __getattr__(self, name: str) -> Any:
        renamed = {each: f"reduce_{each}" for each in ("sum", "min", "max", "all")}
        name = (renamed | {"isfinite": "is_finite", "concatenate": "concat"}).get(name, name)
        return getattr(_library.math, name, None) or getattr(_library, name)

    def clip(self, x: Tensor, least: Any, most: Any) -> Tensor:
        return _library.minimum(_library.maximum(x, least), most)


_PYTHON_OPS = types.SimpleNamespace(
    minimum=min,
    maximum=max,
    sqrt=math.sqrt,
    exp=math.exp,
    floor=math.floor,
    clip=lambda x, least, most: min(max(x, least), most),
    where=lambda condition, first, second: first if condition else second,
    stack=lambda numbers: np.array(numbers, float),
    unstack=list,
)
ops: Any = {"torch": _TorchOps(), "tensorflow": _TensorFlowOps()}.get(_BACKEND) or _library.numpy
scalar_ops: Any = _PYTHON_OPS if IS_EAGER else ops


# Arithmetic.


def lerp(old: Tensor, new: Tensor, share: Any) -> Tensor:
    """Returns a running mean. This form keeps a new value that is far below the old."""
    if IS_EAGER:
        return _library.lerp(old, new, share)
    return (1 - share) * old + share * new


def add_product(x: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Returns `x + first * second`."""
    if IS_EAGER:
        return _library.addcmul(x, first, second)
    return x + first * second


def norm(x: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Returns the Euclidean norm over some axes, which it keeps."""
    if IS_EAGER:
        return _library.linalg.vector_norm(x, dim=axes, keepdim=True)
    return ops.sqrt(ops.sum(x * x, axes, keepdims=True))


def matmul(first: Tensor, second: Tensor, transposed: int | None = None) -> Tensor:
    """Multiplies two batches of matrices. `transposed` is 0 for the first, or 1 for the second."""
    if _BACKEND == "tensorflow":
        return _library.matmul(first, second, transposed == 0, transposed == 1)
    return (first.mT if transposed == 0 else first) @ (second.mT if transposed == 1 else second)


def weighted_rows(factors: Tensor, x: Tensor) -> Tensor:
    """Returns Σ factorᵢ · rowᵢ for each matrix, never in TF32 or bfloat16, which spoil centring."""
    if _BACKEND == "jax":
        return ops.matmul(factors.mT, x, precision="highest")
    return ops.sum(factors * x, 1, keepdims=True)


def as_numbers(condition: Tensor, like: Tensor) -> Tensor:
    """Returns 1 where the condition holds and 0 elsewhere."""
    if _BACKEND == "tensorflow":
        return _library.cast(condition, like.dtype)
    return condition.to(like.dtype) if IS_EAGER else condition.astype(like.dtype)


def add_all(first: Sequence[Tensor], second: Sequence[Tensor], sign: int = 1) -> list[Tensor]:
    """Returns the sum of each pair, or with a `sign` of -1 the difference."""
    if IS_EAGER:
        return list(_library._foreach_add(first, second, alpha=sign))
    return [a + b if sign > 0 else a - b for a, b in zip(first, second, strict=True)]


def scale_all(values: Sequence[Tensor], factor: Tensor) -> list[Tensor]:
    """Returns each value times the factor."""
    if IS_EAGER:
        return list(_library._foreach_mul(values, factor))
    return [factor * value for value in values]


def principal_axes(matrices: Tensor, offsets: Tensor) -> Tensor:
    """Returns X V for each matrix X, where V holds the eigenvectors of `offsets` − XᵀX.

    With no offsets that is U Σ of X's singular value decomposition, strongest first. A GPU
    decomposes such small matrices in one batch, and tall ones only one at a time.
    """
    if _BACKEND == "jax":
        # On a CPU, JAX shares a batch out among the threads that wait for it, and can deadlock.
        eigh = _library.numpy.linalg.eigh
        one_by_one = functools.partial(_library.lax.map, eigh)
        with _library.default_matmul_precision("highest"):
            square = offsets - matmul(matrices, matrices, 0)
            _, axes = _library.lax.platform_dependent(square, cpu=one_by_one, default=eigh)
            return matrices @ axes
    # Float64 escapes TF32, which would lose all but the strongest axes.
    if IS_EAGER:
        home = "cpu" if matrices.device.type == "mps" else matrices.device  # It has no `eigh`.
        exact = matrices.to(home).double()
        _, axes = _library.linalg.eigh(offsets.to(home) - matmul(exact, exact, 0))
        return (exact @ axes).to(matrices.dtype).to(matrices.device)
    exact = _library.cast(matrices, "float64")
    _, axes = _library.linalg.eigh(_library.cast(offsets, "float64") - matmul(exact, exact, 0))
    return _library.cast(exact @ axes, matrices.dtype)


def block(x: Tensor, start: tuple[int, ...], shape: tuple[int, ...]) -> Tensor:
    """Returns the part of an array that has this shape, from `start` on."""
    if shape == tuple(x.shape):
        return x
    if _BACKEND == "tensorflow":
        return _library.slice(x, start, shape)
    return x[tuple(slice(first, first + size) for first, size in zip(start, shape, strict=True))]


# Variables.


def has_gpu() -> bool:
    """Returns whether the back end computes on an accelerator."""
    if _BACKEND == "tensorflow":
        return bool(_library.config.get_visible_devices("GPU"))
    if IS_EAGER:
        return keras.ops.zeros(()).device.type != "cpu"
    return _library.default_backend() != "cpu"


def beside_the_clock(is_wanted: bool = True) -> Any:
    """Returns a context in which the clock's variables are made and assigned."""
    return keras.device("cpu") if IS_EAGER and is_wanted else contextlib.nullcontext()


def read(slot: keras.Variable, is_on_host: bool = False) -> Any:
    """Returns the value of one of the optimizer's own variables."""
    if _BACKEND == "tensorflow":
        return _library.convert_to_tensor(slot.value)
    return slot.value.tolist() if IS_EAGER and is_on_host else slot.value


def dense(value: Any, dtype: str) -> Tensor:
    """Reads a variable or a gradient, which may be sparse."""
    if IS_EAGER:
        tensor = value.value if isinstance(value, keras.Variable) else value
        if _library.is_tensor(tensor) and tensor.dtype == getattr(_library, dtype):
            return tensor.to_dense() if tensor.is_sparse else tensor
    if _BACKEND == "tensorflow":
        return _library.cast(_library.convert_to_tensor(value), dtype)
    return keras.ops.cast(keras.ops.convert_to_tensor(value, sparse=False), dtype)


def constant(value: Any, dtype: str) -> Any:
    """Returns an array that any later update may use, inside a trace or outside."""
    array = np.asarray(value, dtype)
    return keras.ops.convert_to_tensor(array) if IS_EAGER else array


def assign_all(optimizer: keras.Optimizer, variables: list[Any], values: list[Tensor]) -> None:
    """Sets the variables, on PyTorch in one call."""
    if IS_EAGER:
        _library._foreach_copy_([variable.value.detach() for variable in variables], values)
        return
    for variable, value in zip(variables, values, strict=True):
        optimizer.assign(variable, value)


# Control flow.


def either(condition: Any, first: Callable[[], Any], second: Callable[[], Any]) -> Any:
    """Runs one of two functions. On PyTorch the condition must come from the clock."""
    if IS_EAGER:
        return first() if condition else second()
    return keras.ops.cond(condition, first, second)


def read_if_age_is_zero(age: Any, read_value: Callable[[], Tensor], otherwise: float) -> Any:
    """Returns a number from the device at an age of 0. Only then does PyTorch wait for it."""
    if IS_EAGER:
        return otherwise if age else float(read_value())
    return ops.where(age > 0, 0 * age + otherwise, read_value())


def outside_any_graph() -> Any:
    """Returns a context for assignments that must run once, though `fit` may be tracing."""
    return _library.init_scope() if _BACKEND == "tensorflow" else contextlib.nullcontext()


def uncompiled(function: Function) -> Function:
    """Keeps `torch.compile` out of a function that branches on the clock."""
    return _library.compiler.disable(function) if IS_EAGER else function


def compiled(function: Function) -> Function:
    """Spares `fit` a second trace of a pure function, and an eager loop its hundreds of calls."""
    if IS_EAGER:
        return uncompiled(_library.no_grad()(function))
    if _BACKEND == "jax":
        return _library.jit(function)
    return _library.function(function, autograph=False)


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
