"""Holds all that differs between TensorFlow, JAX and PyTorch when a model runs on the side.

Each back end has a `SideFunction`, which compiles a function and can differentiate within it, and
a `Tape`, which gives the gradient between any tensors of one eager pass.
"""

from __future__ import annotations

import collections
import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import keras
from keras import ops

from tf_fractal.data.batch import Batch, as_tensors, float_tensors
from tf_fractal.lazy import IS_TENSORFLOW, is_tf, tf
from tf_fractal.model_layers import fixed_batch_size

# Pairs of a variable and the value that stands in for it.
Values = Sequence[tuple[keras.Variable, Any]]
ScalarFunction = Callable[[list[Any]], Any]
Result = TypeVar("Result")

# What an operation raises on bad operands, such as a label that is out of range.
OPERAND_ERRORS = (tf.errors.InvalidArgumentError,) if IS_TENSORFLOW else ()

_BACKEND = keras.backend.backend()
# TensorFlow treats these as constant, so second derivatives through them are silently wrong.
_OPAQUE_OPS = {"PyFunc", "PyFuncStateless"}


class SideFunction:
    """Calls `function(chunk, fixed, *arrays)` in full precision, compiled where that pays.

    The function must open a `stateless.scope`, and put the `Values` of `fixed` into it.
    """

    # What the back end raises where an operation has no second derivative.
    NO_DERIVATIVE: tuple[type[Exception], ...] = ()

    def __init__(self, model: keras.Model, function: Callable[..., Any], eager_calls: int) -> None:
        self._model = model
        self._function = function
        self._eager_calls = eager_calls

    def __call__(self, chunk: Batch, *arrays: Any) -> Any:
        """Returns the function's result on a chunk of data."""
        raise NotImplementedError

    @staticmethod
    def differentiate(function: ScalarFunction, tensors: list[Any]) -> tuple[Any, list[Any]]:
        """Returns the value and the gradient of a function at `tensors`. Calls can be nested."""
        raise NotImplementedError

    @property
    def hides_derivatives(self) -> bool:
        """Whether the last call ran an operation that is silently taken for a constant."""
        return False


class Tape:
    """Records one eager pass, and then gives gradients between the tensors of that pass."""

    def record(self, forward: Callable[[Tape], Result]) -> Result:
        """Returns `forward(self)`, which must do the same whenever it is called."""
        raise NotImplementedError

    def watch(self, structure: Any, label: str) -> Any:
        """Returns the tensors that the pass must use in place of these weights or inputs."""
        raise NotImplementedError

    def mark(self, structure: Any, label: str) -> Any:
        """Returns the tensors that the pass must use in place of these intermediate results."""
        return structure

    def gradient(
        self, targets: list[Any], sources: list[Any], upstream: list[Any] | None = None
    ) -> list[Any]:
        """Returns the gradient at each source. It is None or zero where no path leads.

        Args:
            targets: Watched or marked tensors to differentiate.
            sources: Watched or marked tensors to differentiate by.
            upstream: The gradient that arrives at each target; by default, ones.
        """
        raise NotImplementedError


class _TensorFlowFunction(SideFunction):
    """Traces the function once for chunks of any size, if the model allows that."""

    NO_DERIVATIVE = (LookupError, NotImplementedError)

    def __init__(self, model: keras.Model, function: Callable[..., Any], eager_calls: int) -> None:
        super().__init__(model, function, eager_calls)
        self._takes_any_size = fixed_batch_size(model) is None
        self._calls = 0
        self._specs: list[Any] = []
        self._traced: Any = None

    def __call__(self, chunk: Batch, *arrays: Any) -> Any:
        leaves = [*tf.nest.flatten(tuple(chunk)), *arrays]
        tensors = [as_tensors(leaf) for leaf in leaves if leaf is not None]
        self._calls += 1
        with _tensorflow_without_tf32():
            if self._model.run_eagerly or self._calls <= self._eager_calls:
                return self._flat_function(chunk)(*tensors)
            if len(tensors) != len(self._specs) or not all(map(_fits, self._specs, tensors)):
                self._trace(chunk, tensors, data_count=len(tensors) - len(arrays))
            return self._traced(*tensors)

    @staticmethod
    def differentiate(function: ScalarFunction, tensors: list[Any]) -> tuple[Any, list[Any]]:
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(tensors)
            value = function(tensors)
        return value, tape.gradient(value, tensors, unconnected_gradients="zero")

    @property
    def hides_derivatives(self) -> bool:
        if self._traced is None:
            return False
        return any(op.type in _OPAQUE_OPS for op in self._traced.graph.get_operations())

    def _trace(self, chunk: Batch, tensors: list[Any], data_count: int) -> None:
        """Traces the function for `tensors`, of which the first `data_count` are the chunk's."""
        function = tf.function(self._flat_function(chunk), autograph=False)
        exact_specs = [tf.type_spec_from_value(tensor) for tensor in tensors]
        if self._takes_any_size:
            specs = _widened(exact_specs, self._specs)
            specs = [*map(_with_any_size, specs[:data_count]), *specs[data_count:]]
            try:
                self._traced = function.get_concrete_function(*specs)
                self._specs = specs
                return
            except (TypeError, ValueError):  # The model's own code may need the batch's size.
                self._takes_any_size = False
        self._traced = function.get_concrete_function(*exact_specs)
        self._specs = exact_specs

    def _flat_function(self, chunk: Batch) -> Callable[..., Any]:
        """Returns the function with flat arguments. It keeps none of the chunk's data alive."""
        layout = tf.nest.map_structure(lambda leaf: leaf is not None, tuple(chunk))

        def call(*tensors: Any) -> Any:
            rest = iter(tensors)
            parts = tf.nest.map_structure(lambda present: next(rest) if present else None, layout)
            return self._function(Batch(*parts), (), *rest)

        return call


class _TensorFlowTape(Tape):
    """Wraps a persistent `tf.GradientTape`."""

    def __init__(self) -> None:
        self._tape = tf.GradientTape(persistent=True, watch_accessed_variables=False)

    def record(self, forward: Callable[[Tape], Result]) -> Result:
        with self._tape:
            return forward(self)

    def watch(self, structure: Any, label: str) -> Any:
        self._tape.watch(float_tensors(structure))
        return structure

    def gradient(
        self, targets: list[Any], sources: list[Any], upstream: list[Any] | None = None
    ) -> list[Any]:
        if upstream is not None:
            upstream = list(map(as_dense, upstream))
        return self._tape.gradient(targets, sources, upstream)


class _JaxFunction(SideFunction):
    """Compiles the function for each shape of chunk."""

    NO_DERIVATIVE = (NotImplementedError, ValueError)

    def __init__(self, model: keras.Model, function: Callable[..., Any], eager_calls: int) -> None:
        import jax

        super().__init__(model, function, eager_calls)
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
    def differentiate(function: ScalarFunction, tensors: list[Any]) -> tuple[Any, list[Any]]:
        import jax

        return jax.value_and_grad(function)(tensors)


class _JaxTape(Tape):
    """Runs the pass again for each gradient, since JAX keeps no graph.

    Each run adds a zero, the *probe*, to every source, and differentiates by the probes. A tensor
    is recognised from run to run by its key: its label, and how many had that label before it.
    """

    def __init__(self) -> None:
        self._keys: dict[int, tuple[str, int]] = {}  # by the `id` of a tensor of the first run
        self._start_run({})

    def record(self, forward: Callable[[Tape], Result]) -> Result:
        self._forward = forward
        result = forward(self)
        self._first_run = self._tensors  # An `id` is unique only while its tensor is alive.
        for key, tensor in self._first_run.items():
            self._keys.setdefault(id(tensor), key)
        return result

    def watch(self, structure: Any, label: str) -> Any:
        return self.mark(structure, label)

    def mark(self, structure: Any, label: str) -> Any:
        return keras.tree.map_structure(lambda leaf: self._mark_leaf(leaf, label), structure)

    def gradient(
        self, targets: list[Any], sources: list[Any], upstream: list[Any] | None = None
    ) -> list[Any]:
        import jax

        is_connected = False

        def targets_with(probes: dict[Any, Any]) -> list[Any]:
            nonlocal is_connected
            self._start_run(probes)
            self._forward(self)
            results = [self._tensors[self._keys[id(target)]] for target in targets]
            is_connected = not have_values(results)  # JAX traces only what a probe affects.
            return results

        probes = {self._keys[id(source)]: ops.zeros_like(source) for source in sources}
        results, pull_back = jax.vjp(targets_with, probes)
        if not is_connected:
            return [None] * len(sources)
        (gradients,) = pull_back(upstream or list(map(ops.ones_like, results)))
        return [gradients[self._keys[id(source)]] for source in sources]

    def _start_run(self, probes: dict[Any, Any]) -> None:
        self._probes = probes
        self._counts = collections.Counter[str]()
        self._tensors: dict[tuple[str, int], Any] = {}
        self._probed: dict[int, tuple[Any, Any]] = {}  # a tensor and its stand-in, by the `id`

    def _mark_leaf(self, leaf: Any, label: str) -> Any:
        if not float_tensors([leaf]):
            return leaf
        key = (label, self._counts[label])
        self._counts[label] += 1
        # Every layer that reads a tensor must see its probe.
        _, stand_in = self._probed.get(id(leaf), (leaf, leaf))
        if key in self._probes:
            stand_in = stand_in + self._probes[key]
            self._probed[id(leaf)] = (leaf, stand_in)
        self._tensors[key] = stand_in
        return stand_in


class _TorchFunction(SideFunction):
    """Runs the function eagerly."""

    NO_DERIVATIVE = (RuntimeError,)

    def __call__(self, chunk: Batch, *arrays: Any) -> Any:
        import torch

        with _torch_without_tf32(), torch.no_grad():
            return self._function(as_tensors(chunk), (), *as_tensors(arrays))

    @staticmethod
    def differentiate(function: ScalarFunction, tensors: list[Any]) -> tuple[Any, list[Any]]:
        import torch

        is_nested = torch.is_grad_enabled()
        if not is_nested:
            tensors = [tensor.detach().requires_grad_() for tensor in tensors]
        with torch.enable_grad():
            value = function(tensors)
        if not value.requires_grad:  # The slope of a linear loss does not depend on the weights.
            return value, [ops.zeros_like(tensor) for tensor in tensors]
        gradients = torch.autograd.grad(
            value, tensors, create_graph=is_nested, materialize_grads=True
        )
        return value, list(gradients)


class _TorchTape(Tape):
    """Keeps autograd's graph of the pass."""

    def record(self, forward: Callable[[Tape], Result]) -> Result:
        import torch

        with torch.enable_grad():
            return forward(self)

    def watch(self, structure: Any, label: str) -> Any:
        def watched(leaf: Any) -> Any:
            if not (ops.is_tensor(leaf) and leaf.is_floating_point()):
                return leaf
            return leaf.detach().requires_grad_().clone()  # A layer may change its input in place.

        return keras.tree.map_structure(watched, structure)

    def gradient(
        self, targets: list[Any], sources: list[Any], upstream: list[Any] | None = None
    ) -> list[Any]:
        import torch

        upstream = upstream or list(map(torch.ones_like, targets))
        pairs = [pair for pair in zip(targets, upstream, strict=True) if pair[0].requires_grad]
        in_graph = [source for source in sources if source.requires_grad]
        if not (pairs and in_graph):
            return [None] * len(sources)
        outputs, arriving = zip(*pairs, strict=True)
        found = torch.autograd.grad(
            outputs, in_graph, arriving, retain_graph=True, allow_unused=True
        )
        gradients = dict(zip(map(id, in_graph), found, strict=True))
        return [gradients.get(id(source)) for source in sources]


_FUNCTIONS = {"tensorflow": _TensorFlowFunction, "jax": _JaxFunction, "torch": _TorchFunction}
_TAPES = {"tensorflow": _TensorFlowTape, "jax": _JaxTape, "torch": _TorchTape}


def side_function(
    model: keras.Model, function: Callable[..., Any], eager_calls: int = 0
) -> SideFunction:
    """Returns the back end's `SideFunction`. TensorFlow traces it only after `eager_calls`."""
    return _FUNCTIONS[_BACKEND](model, function, eager_calls)


def differentiate(function: ScalarFunction, tensors: list[Any]) -> tuple[Any, list[Any]]:
    """Returns a function's value and gradient at `tensors`, from within a `SideFunction`.

    On TensorFlow the gradient of an embedding is sparse.
    """
    return _FUNCTIONS[_BACKEND].differentiate(function, tensors)


def new_tape() -> Tape:
    """Returns the back end's `Tape`."""
    return _TAPES[_BACKEND]()


def as_dense(value: Any, dtype: str | None = None) -> Any:
    """Returns an array, a sparse gradient or a native variable's present value as a tensor."""
    if IS_TENSORFLOW:
        return tf.convert_to_tensor(value, dtype)
    return ops.convert_to_tensor(value, dtype)


def add_gradients(first: Any, second: Any) -> Any:
    """Returns the sum of two gradients, which may be sparse."""
    return tf.add_n([first, second]) if IS_TENSORFLOW else first + second


def stored_entries(gradient: Any) -> Any:
    """Returns a dense gradient whole, and of a sparse one each row that it touches, once."""
    if not is_tf(gradient, "IndexedSlices"):
        return gradient
    rows, positions = tf.unique(gradient.indices)
    return tf.math.unsorted_segment_sum(gradient.values, positions, tf.size(rows))


def have_values(tensors: list[Any]) -> bool:
    """Whether the tensors hold numbers, and are not the placeholders of code being traced."""
    if _BACKEND == "jax":
        import jax

        return not any(isinstance(tensor, jax.core.Tracer) for tensor in tensors)
    return not IS_TENSORFLOW or tf.executing_eagerly()


def spans_processes(batch: Batch) -> bool:
    """Whether JAX has spread the batch over processes, which must then compute on it together."""
    return not all(getattr(leaf, "is_fully_addressable", True) for leaf in batch.leaves)


def sum_dtype() -> str:
    """Returns the type in which losses are added up. Only TensorFlow always has float64."""
    return "float64" if IS_TENSORFLOW or keras.config.floatx() == "float64" else "float32"


def replicas_in_scope() -> int:
    """Returns the number of replicas among which Keras divides a loss in the present scope."""
    return tf.distribute.get_strategy().num_replicas_in_sync if IS_TENSORFLOW else 1


def _fits(spec: Any, value: Any) -> bool:
    """Whether a function that was traced for `spec` accepts the value."""
    if isinstance(spec, tf.TensorSpec) and isinstance(value, tf.Tensor):
        return value.dtype == spec.dtype and spec.shape.is_compatible_with(value.shape)
    return bool(spec.is_compatible_with(value))


def _widened(specs: list[Any], earlier_specs: list[Any]) -> list[Any]:
    """Returns specs that also accept the tensors of the last trace, where there are such."""
    if len(specs) != len(earlier_specs):
        return specs
    pairs = zip(specs, earlier_specs, strict=True)
    return [spec.most_specific_common_supertype([earlier]) or spec for spec, earlier in pairs]


def _with_any_size(spec: Any) -> Any:
    """Returns the spec with its batch size left open."""
    if isinstance(spec, tf.TensorSpec) and spec.shape.rank:
        return tf.TensorSpec([None, *spec.shape[1:]], spec.dtype)
    return spec


@contextlib.contextmanager
def _tensorflow_without_tf32() -> Iterator[None]:
    """Turns TF32 off: its three digits are too few to compare losses or to resolve a curvature."""
    was_enabled = tf.config.experimental.tensor_float_32_execution_enabled()
    tf.config.experimental.enable_tensor_float_32_execution(False)
    try:
        yield
    finally:
        tf.config.experimental.enable_tensor_float_32_execution(was_enabled)


@contextlib.contextmanager
def _torch_without_tf32() -> Iterator[None]:
    """Turns TF32 off, from PyTorch 2.9. The older switches cannot always be read back."""
    import torch

    cudnn = torch.backends.cudnn
    switches: list[Any] = []
    if hasattr(cudnn, "conv"):
        switches = [torch.backends.cuda.matmul, cudnn.conv, cudnn.rnn]
    switches = [switch for switch in switches if switch.fp32_precision == "tf32"]
    for switch in switches:
        switch.fp32_precision = "ieee"
    try:
        yield
    finally:
        for switch in switches:
            switch.fp32_precision = "tf32"
