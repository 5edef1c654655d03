"""What differs between the back ends when a model runs on the side: compiling and derivatives."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import keras
from keras import ops

from tf_fractal.data.batch import Batch, as_tensors
from tf_fractal.lazy import tf
from tf_fractal.model_layers import fixed_batch_size

# Pairs of a variable and the value that stands in for it.
Values = Sequence[tuple[keras.Variable, Any]]
Scalar = Callable[[list[Any]], Any]

# TensorFlow treats these as constant, so second derivatives through them are silently wrong.
_OPAQUE_OPS = {"PyFunc", "PyFuncStateless"}


class SideFunction:
    """Calls `function(chunk, fixed, *arrays)` in full precision, compiled where that pays.

    The function must open a `stateless.scope`, and put the `Values` of `fixed` into it.
    """

    # What the back end raises where an operation has no second derivative.
    NO_DERIVATIVE: tuple[type[Exception], ...] = ()

    def __init__(self, model: keras.Model, function: Callable[..., Any]) -> None:
        self._model = model
        self._function = function

    def __call__(self, chunk: Batch, *arrays: Any) -> Any:
        raise NotImplementedError

    @staticmethod
    def differentiate(function: Scalar, tensors: list[Any]) -> tuple[Any, list[Any]]:
        """Returns the value and the gradient of a function at `tensors`. It can be nested."""
        raise NotImplementedError

    @property
    def hides_derivatives(self) -> bool:
        """Whether the last call ran an operation that is silently taken for a constant."""
        return False


class _OnTensorFlow(SideFunction):
    """Traced once for chunks of any number of rows."""

    NO_DERIVATIVE = (LookupError, NotImplementedError)

    def __init__(self, model: keras.Model, function: Callable[..., Any]) -> None:
        super().__init__(model, function)
        self._any_rows = fixed_batch_size(model) is None
        self._specs: list[Any] = []
        self._concrete: Any = None

    def __call__(self, chunk: Batch, *arrays: Any) -> Any:
        leaves = tf.nest.flatten(tuple(chunk))
        given = [as_tensors(leaf) for leaf in (*leaves, *arrays) if leaf is not None]
        with _tensorflow_without_tf32():
            if self._model.run_eagerly:
                return self._unflattened(chunk)(*given)
            if len(given) != len(self._specs) or not all(map(_fits, self._specs, given)):
                self._trace(chunk, given, len(arrays))
            return self._concrete(*given)

    @staticmethod
    def differentiate(function: Scalar, tensors: list[Any]) -> tuple[Any, list[Any]]:
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(tensors)
            value = function(tensors)
        found = tape.gradient(value, tensors, unconnected_gradients=tf.UnconnectedGradients.ZERO)
        return value, [tf.convert_to_tensor(gradient) for gradient in found]

    @property
    def hides_derivatives(self) -> bool:
        if self._concrete is None:
            return False
        return any(op.type in _OPAQUE_OPS for op in self._concrete.graph.get_operations())

    def _trace(self, chunk: Batch, given: list[Any], arrays: int) -> None:
        specs = [tf.type_spec_from_value(value) for value in given]
        if len(specs) == len(self._specs):
            pairs = zip(specs, self._specs, strict=True)
            specs = [new.most_specific_common_supertype([old]) or new for new, old in pairs]
        function = tf.function(self._unflattened(chunk), autograph=False)
        leaves = len(specs) - arrays
        if self._any_rows:
            try:
                loose = [*map(_with_any_rows, specs[:leaves]), *specs[leaves:]]
                self._concrete = function.get_concrete_function(*loose)
                specs = loose
            except (TypeError, ValueError):  # The model's own code may need the batch's size.
                self._any_rows = False
        if not self._any_rows:
            specs = [tf.type_spec_from_value(value) for value in given]
            self._concrete = function.get_concrete_function(*specs)
        self._specs = specs

    def _unflattened(self, chunk: Batch) -> Callable[..., Any]:
        """The result holds the chunk's structure, but none of its data."""
        layout = tf.nest.map_structure(lambda leaf: leaf is not None, tuple(chunk))

        def call(*given: Any) -> Any:
            rest = iter(given)
            parts = tf.nest.map_structure(lambda present: next(rest) if present else None, layout)
            return self._function(Batch(*parts), (), *rest)

        return call


class _OnJax(SideFunction):
    """Compiled for each shape of chunk."""

    NO_DERIVATIVE = (NotImplementedError, ValueError)

    def __init__(self, model: keras.Model, function: Callable[..., Any]) -> None:
        import jax

        super().__init__(model, function)
        # JAX would compile these in as constants, and miss a later change of them.
        self._fixed = model.non_trainable_weights

        def call(chunk: Batch, values: list[Any], *arrays: Any) -> Any:
            return function(chunk, list(zip(self._fixed, values, strict=True)), *arrays)

        self._call = call if model.run_eagerly else jax.jit(call)

    def __call__(self, chunk: Batch, *arrays: Any) -> Any:
        import jax

        values = [variable.value for variable in self._fixed]
        with jax.default_matmul_precision("highest"):
            return self._call(as_tensors(chunk), values, *as_tensors(arrays))

    @staticmethod
    def differentiate(function: Scalar, tensors: list[Any]) -> tuple[Any, list[Any]]:
        import jax

        return jax.value_and_grad(function)(tensors)


class _OnTorch(SideFunction):
    """Run eagerly."""

    NO_DERIVATIVE = (RuntimeError,)

    def __call__(self, chunk: Batch, *arrays: Any) -> Any:
        import torch

        with _torch_without_tf32(), torch.no_grad():
            return self._function(as_tensors(chunk), (), *as_tensors(arrays))

    @staticmethod
    def differentiate(function: Scalar, tensors: list[Any]) -> tuple[Any, list[Any]]:
        import torch

        is_nested = torch.is_grad_enabled()
        if not is_nested:
            tensors = [tensor.detach().requires_grad_() for tensor in tensors]
        with torch.enable_grad():
            value = function(tensors)
        if not value.requires_grad:  # the slope of a loss that is linear in the weights
            return value, [ops.zeros_like(tensor) for tensor in tensors]
        found = torch.autograd.grad(value, tensors, create_graph=is_nested, materialize_grads=True)
        return value, list(found)


_KINDS = {"tensorflow": _OnTensorFlow, "jax": _OnJax, "torch": _OnTorch}


def side_function(model: keras.Model, function: Callable[..., Any]) -> SideFunction:
    """Returns the present back end's `SideFunction`."""
    return _KINDS[keras.backend.backend()](model, function)


def differentiate(function: Scalar, tensors: list[Any]) -> tuple[Any, list[Any]]:
    """Returns a function's value and gradient at `tensors`, from within a `SideFunction`."""
    return _KINDS[keras.backend.backend()].differentiate(function, tensors)


def _fits(spec: Any, value: Any) -> bool:
    if isinstance(spec, tf.TensorSpec) and isinstance(value, tf.Tensor):
        return value.dtype == spec.dtype and spec.shape.is_compatible_with(value.shape)
    return bool(spec.is_compatible_with(value))


def _with_any_rows(spec: Any) -> Any:
    if isinstance(spec, tf.TensorSpec) and spec.shape.rank:
        return tf.TensorSpec([None, *spec.shape[1:]], spec.dtype)
    return spec


@contextlib.contextmanager
def _tensorflow_without_tf32() -> Iterator[None]:
    """A GPU's TF32 keeps three digits, too few to compare two losses or to resolve a curvature."""
    before = tf.config.experimental.tensor_float_32_execution_enabled()
    tf.config.experimental.enable_tensor_float_32_execution(False)
    try:
        yield
    finally:
        tf.config.experimental.enable_tensor_float_32_execution(before)


@contextlib.contextmanager
def _torch_without_tf32() -> Iterator[None]:
    import torch

    cudnn = torch.backends.cudnn
    switches: list[Any] = []
    if hasattr(cudnn, "conv"):  # From PyTorch 2.9. Its older switches cannot always be read back.
        switches = [torch.backends.cuda.matmul, cudnn.conv, cudnn.rnn]
    switches = [switch for switch in switches if switch.fp32_precision == "tf32"]
    for switch in switches:
        switch.fp32_precision = "ieee"
    try:
        yield
    finally:
        for switch in switches:
            switch.fp32_precision = "tf32"
