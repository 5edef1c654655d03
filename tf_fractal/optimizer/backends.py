"""The operations that `keras.ops` lacks on some back end, or runs too slowly for every update.

The rule computes with two namespaces that follow NumPy's interface: `ops` for arrays, and
`scalar_ops` for the clock's single numbers. On TensorFlow and JAX the update is compiled, and the
two are the same. PyTorch runs it eagerly and branches in Python, so there the clock stays on the
host as Python floats, where reading it never waits for the device.
"""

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

IS_TENSORFLOW = keras.backend.backend() == "tensorflow"
IS_JAX = keras.backend.backend() == "jax"
IS_TORCH = keras.backend.backend() == "torch"
_library = importlib.import_module(keras.backend.backend())

# The functions that a library names differently from NumPy.
_TORCH_NAMES = {"concatenate": "cat", "transpose": "permute"}
_TENSORFLOW_NAMES = {
    "all": "reduce_all",
    "concatenate": "concat",
    "isfinite": "is_finite",
    "max": "reduce_max",
    "min": "reduce_min",
    "sum": "reduce_sum",
}


class _TorchOps:
    """Gives PyTorch NumPy's interface. `keras.ops` would copy each Python number to the GPU."""

    def __getattr__(self, name: str) -> Any:
        return getattr(_library, _TORCH_NAMES.get(name, name))

    def minimum(self, x: Tensor, limit: Any) -> Tensor:
        return x.clamp(max=limit)

    def maximum(self, x: Tensor, limit: Any) -> Tensor:
        return x.clamp(min=limit)

    def where(self, condition: Any, if_true: Any, if_false: Any) -> Tensor:
        if isinstance(condition, bool):
            return if_true if condition else if_false
        return _library.where(condition, if_true, if_false)

    def unstack(self, x: Tensor, axis: int = 0) -> Sequence[Tensor]:
        return x.unbind(axis)

    def pad(self, x: Tensor, widths: list[list[int]]) -> Tensor:
        last_axis_first = [width for pair in reversed(widths) for width in pair]
        return _library.nn.functional.pad(x, last_axis_first)


class _TensorFlowOps:
    """Gives TensorFlow NumPy's interface. `keras.ops` would take far longer to trace."""

    def __getattr__(self, name: str) -> Any:
        name = _TENSORFLOW_NAMES.get(name, name)
        if hasattr(_library.math, name):
            return getattr(_library.math, name)
        return getattr(_library, name)

    def clip(self, x: Tensor, low: Any, high: Any) -> Tensor:
        return _library.minimum(_library.maximum(x, low), high)


_PYTHON_OPS = types.SimpleNamespace(
    minimum=min,
    maximum=max,
    sqrt=math.sqrt,
    exp=math.exp,
    floor=math.floor,
    clip=lambda x, low, high: min(max(x, low), high),
    where=lambda condition, if_true, if_false: if_true if condition else if_false,
    stack=lambda numbers: np.array(numbers, float),
    unstack=list,
)

ops: Any
if IS_TORCH:
    ops = _TorchOps()
elif IS_TENSORFLOW:
    ops = _TensorFlowOps()
else:
    ops = _library.numpy
scalar_ops: Any = _PYTHON_OPS if IS_TORCH else ops


# Arithmetic.


def lerp(old: Tensor, new: Tensor, share: Any) -> Tensor:
    """Returns `(1 - share) * old + share * new`, which is one step of a running mean."""
    if IS_TORCH:
        return _library.lerp(old, new, share)
    # The shorter `old + share * (new - old)` would lose a new value that is far below the old.
    return (1 - share) * old + share * new


def add_product(x: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """Returns `x + a * b`, in one operation on PyTorch."""
    if IS_TORCH:
        return _library.addcmul(x, a, b)
    return x + a * b


def norm(x: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Returns the Euclidean norm over some axes, which keep a size of 1."""
    if IS_TORCH:
        return _library.linalg.vector_norm(x, dim=axes, keepdim=True)
    return ops.sqrt(ops.sum(x * x, axes, keepdims=True))


def matmul(a: Tensor, b: Tensor, *, transpose_a: bool = False, transpose_b: bool = False) -> Tensor:
    """Multiplies two batches of matrices."""
    if IS_TENSORFLOW:
        return _library.matmul(a, b, transpose_a, transpose_b)
    if transpose_a:
        a = a.mT
    if transpose_b:
        b = b.mT
    return a @ b


def weighted_sum_of_rows(factors: Tensor, x: Tensor) -> Tensor:
    """Returns Σ factorᵢ · rowᵢ for each matrix. It avoids TF32, which is too coarse to centre."""
    if IS_JAX:
        return ops.matmul(factors.mT, x, precision="highest")
    return ops.sum(factors * x, 1, keepdims=True)


def indicator(condition: Tensor, like: Tensor) -> Tensor:
    """Returns 1 where the condition holds and 0 elsewhere, in the dtype of `like`."""
    if IS_TENSORFLOW:
        return _library.cast(condition, like.dtype)
    if IS_TORCH:
        return condition.to(like.dtype)
    return condition.astype(like.dtype)


def full_like(like: Any, value: Any) -> Any:
    """Returns `value` in the shape and the type of `like`, which may be a Python float."""
    return 0 * like + value


def add_all(first: Sequence[Tensor], second: Sequence[Tensor]) -> list[Tensor]:
    """Returns the sum of each pair of tensors."""
    if IS_TORCH:
        return list(_library._foreach_add(first, second))
    return [a + b for a, b in zip(first, second, strict=True)]


def subtract_all(first: Sequence[Tensor], second: Sequence[Tensor]) -> list[Tensor]:
    """Returns the difference of each pair of tensors."""
    if IS_TORCH:
        return list(_library._foreach_add(first, second, alpha=-1))
    return [a - b for a, b in zip(first, second, strict=True)]


def scale_all(values: Sequence[Tensor], factor: Tensor) -> list[Tensor]:
    """Returns each tensor times the factor."""
    if IS_TORCH:
        return list(_library._foreach_mul(values, factor))
    return [factor * value for value in values]


def principal_axes(matrices: Tensor, offsets: Tensor) -> Tensor:
    """Returns X V for each matrix X, where V holds the eigenvectors of `offsets` − XᵀX.

    With offsets of 0 that is U Σ of X's singular value decomposition, strongest first. It goes
    through XᵀX because a GPU decomposes such small matrices in one batch, but tall ones only one
    at a time. The products avoid TF32, which would lose all but the strongest axes.
    """
    if IS_JAX:
        return _principal_axes_on_jax(matrices, offsets)
    if IS_TORCH:
        return _principal_axes_on_torch(matrices, offsets)
    return _principal_axes_on_tensorflow(matrices, offsets)


def _principal_axes_on_jax(matrices: Tensor, offsets: Tensor) -> Tensor:
    eigh = _library.numpy.linalg.eigh
    # On a CPU, JAX shares a batch out among the threads that wait for it, and can deadlock.
    eigh_one_by_one = functools.partial(_library.lax.map, eigh)
    with _library.default_matmul_precision("highest"):
        symmetric = offsets - matmul(matrices, matrices, transpose_a=True)
        _, vectors = _library.lax.platform_dependent(symmetric, cpu=eigh_one_by_one, default=eigh)
        return matrices @ vectors


def _principal_axes_on_torch(matrices: Tensor, offsets: Tensor) -> Tensor:
    device = matrices.device
    if device.type == "mps":  # Apple's GPUs have no `eigh`.
        device = "cpu"
    precise = matrices.to(device).double()
    symmetric = offsets.to(device) - matmul(precise, precise, transpose_a=True)
    _, vectors = _library.linalg.eigh(symmetric)
    return (precise @ vectors).to(matrices.dtype).to(matrices.device)


def _principal_axes_on_tensorflow(matrices: Tensor, offsets: Tensor) -> Tensor:
    precise = _library.cast(matrices, "float64")
    symmetric = _library.cast(offsets, "float64") - matmul(precise, precise, transpose_a=True)
    _, vectors = _library.linalg.eigh(symmetric)
    return _library.cast(precise @ vectors, matrices.dtype)


def slice_of(x: Tensor, start: tuple[int, ...], shape: tuple[int, ...]) -> Tensor:
    """Returns the part of an array that begins at `start` and has this shape."""
    if shape == tuple(x.shape):
        return x
    if IS_TENSORFLOW:
        return _library.slice(x, start, shape)
    slices = [slice(first, first + size) for first, size in zip(start, shape, strict=True)]
    return x[tuple(slices)]


# Variables and devices.


def has_gpu() -> bool:
    """Returns whether the back end computes on an accelerator."""
    if IS_TENSORFLOW:
        return bool(_library.config.get_visible_devices("GPU"))
    if IS_TORCH:
        return keras.ops.zeros(()).device.type != "cpu"
    return _library.default_backend() != "cpu"


def device_scope(on_host: bool) -> Any:
    """Returns the context in which to create or assign a variable. Only PyTorch heeds `on_host`."""
    if IS_TORCH and on_host:
        return keras.device("cpu")
    return contextlib.nullcontext()


def read(variable: keras.Variable, on_host: bool) -> Any:
    """Returns a variable's value: a tensor, or Python floats if PyTorch keeps it on the host."""
    if IS_TENSORFLOW:
        return _library.convert_to_tensor(variable.value)
    if IS_TORCH and on_host:
        return variable.value.tolist()
    return variable.value


def to_dense(value: Any, dtype: str) -> Tensor:
    """Returns a variable or a gradient, which may be sparse, as a dense tensor of this dtype."""
    if IS_TENSORFLOW:
        return _library.cast(_library.convert_to_tensor(value), dtype)
    if IS_TORCH:
        tensor = value.value if isinstance(value, keras.Variable) else value
        if _library.is_tensor(tensor) and tensor.dtype == getattr(_library, dtype):
            return tensor.to_dense() if tensor.is_sparse else tensor
    return keras.ops.cast(keras.ops.convert_to_tensor(value, sparse=False), dtype)


def constant(value: Any, dtype: str) -> Any:
    """Returns an array that any later update may use, inside a trace or outside."""
    array = np.asarray(value, dtype)
    if IS_TORCH:
        return keras.ops.convert_to_tensor(array)
    return array


def assign_all(optimizer: keras.Optimizer, variables: list[Any], values: list[Tensor]) -> None:
    """Assigns each value to its variable, in one operation on PyTorch."""
    if IS_TORCH:
        _library._foreach_copy_([variable.value.detach() for variable in variables], values)
        return
    for variable, value in zip(variables, values, strict=True):
        optimizer.assign(variable, value)


# Control flow and compilation.


def cond(condition: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    """Calls one of two functions. On PyTorch the condition must come from the clock."""
    if IS_TORCH:
        return if_true() if condition else if_false()
    return keras.ops.cond(condition, if_true, if_false)


def read_if_age_is_zero(age: Any, read_value: Callable[[], Tensor], otherwise: float) -> Any:
    """Returns `read_value()` as a number for the clock if `age` is 0, and else `otherwise`.

    On PyTorch the read waits for the device, so the other updates must not make it.
    """
    if not IS_TORCH:
        return ops.where(age > 0, full_like(age, otherwise), read_value())
    if age > 0:
        return otherwise
    return float(read_value())


def outside_any_graph() -> Any:
    """Returns a context for assignments that must run once, even while `fit` is tracing."""
    if IS_TENSORFLOW:
        return _library.init_scope()
    return contextlib.nullcontext()


def uncompiled(function: Function) -> Function:
    """Keeps `torch.compile` out of a function that branches on the clock."""
    if IS_TORCH:
        return _library.compiler.disable(function)
    return function


def compiled(function: Function) -> Function:
    """Returns a pure function that is traced only once, or on PyTorch one that records no graph.

    That spares `fit` a second trace, and an eager loop hundreds of small calls.
    """
    if IS_TORCH:
        return uncompiled(_library.no_grad()(function))
    if IS_JAX:
        return _library.jit(function)
    return _library.function(function, autograph=False)


def not_inlined(function: Function) -> Function:
    """Makes a rarely called function a separate, unoptimized graph on TensorFlow.

    Inlined in the graph of the training step, it would take seconds to optimize.
    """
    if not IS_TENSORFLOW or _library.executing_eagerly():
        return function
    tf = _library
    traced = tf.function(function, autograph=False, experimental_attributes={"_noinline": True})
    unoptimized = tf.compat.v1.ConfigProto(allow_soft_placement=True)
    unoptimized.graph_options.rewrite_options.disable_meta_optimizer = True

    def call(*arguments: Any) -> Any:
        concrete = traced.get_concrete_function(*arguments)
        concrete.add_to_graph()
        results = tf.raw_ops.PartitionedCall(
            args=[leaf for leaf in tf.nest.flatten(arguments) if tf.is_tensor(leaf)],
            Tout=[output.dtype for output in concrete.outputs],
            f=concrete,
            config_proto=unoptimized.SerializeToString(),
        )
        for result, output in zip(results, concrete.outputs, strict=True):
            result.set_shape(output.shape)
        return tf.nest.pack_sequence_as(concrete.structured_outputs, list(results))

    return cast(Function, call)
