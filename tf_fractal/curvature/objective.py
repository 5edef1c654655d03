"""A compiled model's loss over some data, with its gradient and Hessian-vector products."""

import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tf_fractal.curvature.chunks import Chunk, Chunks
from tf_fractal.curvature.lanczos import Vector

# TensorFlow treats these as constant, so second derivatives through them are silently wrong.
_OPAQUE_OPS = {"PyFunc", "PyFuncStateless"}


class Objective:
    """Evaluates in a stateless scope, so no weight, statistic, metric or seed changes.

    Dropout uses the same masks each time, which makes the loss one fixed function. Each method
    takes an optional sample of the data, from which it estimates the value on all of it.
    """

    def __init__(
        self, model: keras.Model, chunks: Chunks, *, training: bool = True, seed: int = 0
    ) -> None:
        if keras.backend.backend() != "tensorflow":
            raise ValueError(
                "Measuring curvature needs Keras's TensorFlow back end. "
                f"Received: {keras.backend.backend()}"
            )
        if not getattr(model, "compiled", False):
            raise ValueError(f"`model` must be compiled, with a loss. Received: model={model!r}")
        self.chunks, self.seed = chunks, seed
        self.uses_differences = False
        self._model, self._training = model, training
        self._reduction = _reduction(model, chunks)
        self._build()
        self._variables = model.trainable_weights
        if not self._variables:
            raise ValueError(f"`model` must have trainable weights. Received: model={model!r}")
        self._sizes = [int(np.prod(variable.shape)) for variable in self._variables]
        self.size = sum(self._sizes)
        self.dtype = "float64" if self._variables[0].dtype == "float64" else "float32"
        trace = {"reduce_retracing": True, "autograph": False}
        self._traced: dict[str, Any] = {
            name: function if model.run_eagerly else tf.function(function, **trace)
            for name, function in [
                ("loss", self._chunk_loss),
                ("gradient", self._chunk_gradient),
                ("product", self._chunk_product),
            ]
        }
        self._derivatives_checked = False

    @property
    def is_summed(self) -> bool:
        """Whether the loss grows with the batch, as it does under `reduction="sum"`."""
        return self._reduction == "sum"

    def loss(self) -> float:
        values = self._each_chunk("loss", self._weights(), self.chunks)
        return sum(float(value) for value in values) / self.chunks.count

    def gradient(self, sample: Chunks | None = None) -> Vector:
        return self._mean("gradient", self._weights(), sample or self.chunks)

    def product(self, vector: Vector, sample: Chunks | None = None) -> Vector:
        """Returns the Hessian times `vector`."""
        chunks, weights = sample or self.chunks, self._weights()
        direction = self._unflatten(vector)
        if not self._derivatives_checked:
            self._derivatives_checked = True
            self.uses_differences = not self._has_second_derivatives(weights, direction)
        if not self.uses_differences:
            return self._mean("product", weights, chunks, direction)
        # The cube root of the precision balances truncation against rounding.
        size = float(tf.linalg.global_norm(weights)) * float(np.abs(vector).max())
        step = float(np.finfo(self.dtype).eps) ** (1 / 3) * max(1.0, size)
        step /= float(np.linalg.norm(vector))
        ahead, behind = (
            self._mean(
                "gradient", [w + h * d for w, d in zip(weights, direction, strict=True)], chunks
            )
            for h in (step, -step)
        )
        return (ahead - behind) / (2 * step)

    def _build(self) -> None:
        """Creates what Keras creates lazily, and meets data that does not fit the model early."""
        _ = self.chunks.count
        chunk = next(next(iter(self.chunks)).split(2))
        x, y, sample_weight = _as_tensors(chunk)
        with self._model.distribute_strategy.scope():
            if not self._model.built:
                self._model(x)
            state = [(v, tf.convert_to_tensor(v)) for v in self._model.trainable_weights]
            with keras.StatelessScope(state, collect_losses=True):
                self._model.compute_loss(x, y, self._model(x), sample_weight)

    def _weights(self) -> list[tf.Tensor]:
        return [tf.convert_to_tensor(variable) for variable in self._variables]

    def _unflatten(self, vector: Vector) -> list[tf.Tensor]:
        parts = np.split(vector, np.cumsum(self._sizes)[:-1])
        return [
            tf.constant(part.reshape(variable.shape), variable.dtype)
            for part, variable in zip(parts, self._variables, strict=True)
        ]

    def _mean(self, name: str, weights: list[tf.Tensor], chunks: Chunks, *extra: Any) -> Vector:
        total = functools.reduce(tf.add, self._each_chunk(name, weights, chunks, *extra))
        return total.numpy() / chunks.count

    def _each_chunk(
        self, name: str, weights: list[tf.Tensor], chunks: Chunks, *extra: Any
    ) -> Iterator[tf.Tensor]:
        for index, chunk in enumerate(chunks):
            yield self._traced[name](weights, self._inputs(chunk, index, chunks), *extra)

    def _inputs(self, chunk: Chunk, index: int, chunks: Chunks) -> tuple[Any, ...]:
        """Adds the chunk's seed, and the factors that weigh its data term and its penalties."""
        factor = float(chunk.size)
        if self._reduction == "sum":
            factor = self.chunks.count
        elif self._reduction == "mean_with_sample_weight":
            factor = chunks.count * chunk.total_weight / (chunks.totals[1] or 1.0)
        seed = np.random.SeedSequence([self.seed, index]).generate_state(1)[0] >> 2
        factors = tf.constant([factor, chunk.size], tf.float64)
        return _as_tensors(chunk), factors, tf.constant(seed, tf.int64)

    def _chunk_loss(self, weights: list[tf.Tensor], inputs: tuple[Any, ...]) -> tf.Tensor:
        model, ((x, y, sample_weight), factors, seed) = self._model, inputs
        state = list(zip(self._variables, weights, strict=True))
        for index, variable in enumerate(model.non_trainable_variables):
            if variable.name == "seed_generator_state":
                state.append((variable, tf.cast(tf.stack([seed + index, 0]), variable.dtype)))
        with keras.StatelessScope(state, collect_losses=True):
            prediction = model(x, training=self._training)
            mode = _mode(model.compute_loss, self._training)
            loss = model.compute_loss(x, y, prediction, sample_weight, **mode)
            # Inside a strategy's scope Keras divides the loss among the replicas.
            loss = tf.cast(loss, tf.float64) * tf.distribute.get_strategy().num_replicas_in_sync
            if self._reduction == "mean":
                return factors[0] * loss
            penalty = sum(tf.cast(tf.reduce_sum(term), tf.float64) for term in model.losses)
        return factors[0] * (loss - penalty) + factors[1] * penalty

    def _chunk_gradient(self, weights: list[tf.Tensor], inputs: tuple[Any, ...]) -> tf.Tensor:
        return self._flatten(_gradients(lambda: self._chunk_loss(weights, inputs), weights))

    def _chunk_product(
        self, weights: list[tf.Tensor], inputs: tuple[Any, ...], direction: list[tf.Tensor]
    ) -> tf.Tensor:
        def slope() -> tf.Tensor:
            gradients = _gradients(lambda: self._chunk_loss(weights, inputs), weights)
            return tf.reduce_sum(self._flatten(gradients) * self._flatten(direction))

        return self._flatten(_gradients(slope, weights))

    def _flatten(self, tensors: list[tf.Tensor]) -> tf.Tensor:
        return tf.concat([tf.reshape(tf.cast(t, self.dtype), [-1]) for t in tensors], axis=0)

    def _has_second_derivatives(self, weights: list[tf.Tensor], direction: list[tf.Tensor]) -> bool:
        arguments = weights, self._inputs(next(iter(self.chunks)), 0, self.chunks), direction
        try:
            if self._model.run_eagerly:
                self._chunk_product(*arguments)
                return True
            graph = self._traced["product"].get_concrete_function(*arguments).graph
        except (LookupError, NotImplementedError):
            return False
        return not any(operation.type in _OPAQUE_OPS for operation in graph.get_operations())


def _gradients(function: Callable[[], tf.Tensor], weights: list[tf.Tensor]) -> list[tf.Tensor]:
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(weights)
        value = function()
    gradients = tape.gradient(value, weights, unconnected_gradients=tf.UnconnectedGradients.ZERO)
    return [tf.convert_to_tensor(gradient) for gradient in gradients]


def _as_tensors(chunk: Chunk) -> tuple[Any, ...]:
    def convert(leaf: Any) -> Any:
        return tf.convert_to_tensor(leaf) if isinstance(leaf, np.ndarray) else leaf

    return tuple(keras.tree.map_structure(convert, part) for part in chunk)


def _mode(function: Callable[..., Any], training: bool) -> dict[str, bool]:
    """An override of `compute_loss` need not take `training`."""
    return {"training": training} if "training" in inspect.signature(function).parameters else {}


def _reduction(model: keras.Model, chunks: Chunks) -> str:
    """Returns how the compiled losses combine examples, which is how chunks must combine."""
    names = (getattr(loss, "reduction", None) for loss in keras.tree.flatten(model.loss))
    kinds = {name if name in ("sum", "mean_with_sample_weight") else "mean" for name in names}
    if len(kinds) > 1 and next(iter(chunks)).size < chunks.count:
        raise ValueError(
            "The model's losses must share one `reduction`, or `batch_size` must cover all the "
            f"data. Received: {sorted(kinds)}"
        )
    return kinds.pop() if len(kinds) == 1 else "mean"
