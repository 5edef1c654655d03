"""A compiled model's loss over some data, with its gradient and Hessian-vector products."""

from __future__ import annotations

import dataclasses
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np

from tf_fractal.checks import Floats
from tf_fractal.curvature import divisors, stateless
from tf_fractal.curvature.batch import Batch
from tf_fractal.curvature.data import Chunks
from tf_fractal.curvature.layers import all_layers, fixed_batch_size
from tf_fractal.curvature.team import Team
from tf_fractal.lazy import tf
from tf_fractal.steps.lanczos import Vector

# TensorFlow treats these as constant, so second derivatives through them are silently wrong.
_OPAQUE_OPS = {"PyFunc", "PyFuncStateless"}
# Derivatives in float16 vanish unless the loss is scaled up, and overflow if it is by too much.
_HALF_SCALES = (2.0**10, 2.0**6, 2.0**2, 2.0**-2, 2.0**-8, 2.0**-14)


def prepared(model: keras.Model, chunks: Chunks, training: bool = True, seed: int = 0) -> Chunks:
    """Builds the model, and returns the data in chunks that suit it."""
    stateless.build(model, next(iter(chunks), Batch(None, None, None)))
    if chunks.is_common and (size := fixed_batch_size(model)):
        chunks = dataclasses.replace(chunks, size=size, divisible=False)
    normalises = any(isinstance(x, keras.layers.BatchNormalization) for x in all_layers(model))
    if training and normalises and chunks.is_common and chunks.parts and len(chunks.sizes) > 1:
        # Sorted rows would give each chunk other statistics.
        order = np.random.default_rng(seed).permutation(chunks.count)
        chunks = dataclasses.replace(chunks, order=order)
    reductions = stateless.reductions(model)
    if len(reductions) > 1 and len(chunks.sizes) > 1 and not chunks.are_batches:
        raise ValueError(
            "The model's losses must share one `reduction`, or `batch_size` must cover all "
            f"the data. Received: {sorted(reductions)}"
        )
    return chunks


class Objective:
    """Evaluates a built model in a stateless scope: no weight, statistic, metric or seed changes.

    Dropout uses the same masks each time, which makes the loss one fixed function.

    Attributes:
        summed_over: The examples that a loss with `reduction="sum"` adds up; by default, those
            that it is evaluated on.
    """

    def __init__(
        self, model: keras.Model, *, training: bool = True, seed: int = 0, team: Team | None = None
    ) -> None:
        self.summed_over: float | None = None
        self.seed, self.uses_differences = seed, False
        self._model, self._training = model, training
        self._team = team or Team(model.distribute_strategy, alone=True)
        self._reductions = stateless.reductions(model)
        self._variables = model.trainable_weights
        self._sizes = [int(np.prod(variable.shape)) for variable in self._variables]
        self.size = sum(self._sizes)
        self.dtype = "float64" if self._variables[0].dtype == "float64" else "float32"
        is_half = any(layer.compute_dtype == "float16" for layer in all_layers(model))
        self._scales = list(_HALF_SCALES) if is_half else [1.0]
        self._counts_rows = divisors.follow_rows(model)
        self._weighings: weakref.WeakKeyDictionary[Chunks, Floats] = weakref.WeakKeyDictionary()
        self._loss = stateless.Traced(model, self._chunk_loss)
        self._gradient = stateless.Traced(model, self._chunk_gradient)
        self._product = stateless.Traced(model, self._chunk_product)
        self._divisors = stateless.Traced(model, self._count)
        self._derivatives_checked = False

    @property
    def is_summed(self) -> bool:
        """Whether the loss grows with the batch, as it does under `reduction="sum"`."""
        return self._reductions == {"sum"}

    def weights(self, values: Sequence[Any] | None = None) -> Vector:
        """Returns the trainable weights as one vector, or the first `values` in their place."""
        if values is None:
            values = [variable.numpy() for variable in self._variables]
        parts = [np.ravel(value) for value in values[: len(self._variables)]]
        return np.concatenate(parts, dtype=self.dtype)

    def examples(self, chunks: Chunks) -> float:
        """Counts the examples on all workers."""
        return float(self._weighing(chunks)[0, 0])

    def loss(self, chunks: Chunks, weights: Vector | None = None) -> float:
        at = self.weights() if weights is None else weights
        return float(self._mean(self._loss, chunks, 1.0, at))

    def gradient(self, chunks: Chunks) -> Vector:
        return self._derivative(self._gradient, chunks, self.weights())

    def product(self, chunks: Chunks, vector: Vector) -> Vector:
        """Returns the Hessian times `vector`."""
        weights, vector = self.weights(), np.asarray(vector, self.dtype)
        if not self.uses_differences:
            try:
                image = self._derivative(self._product, chunks, weights, vector)
                if self._derivatives_checked or not _is_opaque(self._product.graph):
                    self._derivatives_checked = True
                    return image
            except (LookupError, NotImplementedError):
                pass
            self.uses_differences = True
        # The cube root of the precision balances truncation against rounding.
        size = float(np.linalg.norm(weights)) * float(np.abs(vector).max())
        step = float(np.finfo(self.dtype).eps) ** (1 / 3) * max(1.0, size)
        step /= float(np.linalg.norm(vector))
        ahead, behind = (
            self._derivative(self._gradient, chunks, weights + h * vector) for h in (step, -step)
        )
        return (ahead - behind) / (2 * step)

    def _derivative(self, function: stateless.Traced, chunks: Chunks, *vectors: Vector) -> Vector:
        while True:
            value = self._mean(function, chunks, self._scales[0], *vectors)
            if len(self._scales) == 1 or np.isfinite(value).all():
                return value.astype(self.dtype)
            del self._scales[0]

    def _mean(
        self, function: stateless.Traced, chunks: Chunks, scale: float, *vectors: Vector
    ) -> Floats:
        team, weighing = self._team, self._weighing(chunks)
        examples, tensors = weighing[0, 0], [tf.constant(vector) for vector in vectors]
        summed = (self.summed_over or examples) if self.is_summed else None
        total: Any = np.zeros(() if function is self._loss else self.size)
        running: list[tuple[float, tf.Tensor]] = []
        for index, chunk in enumerate(chunks):
            if not chunks.is_common or index % team.workers == team.worker:
                rows, *shares = weighing[index + 1]
                # The data term counts by its divisors, and the penalties by the rows.
                factors = (
                    np.array(shares) if summed is None else np.full(len(shares), summed / rows)
                )
                seed = np.random.SeedSequence([self.seed, index]).generate_state(1)[0] >> 2
                with team.device(index // (team.workers if chunks.is_common else 1)):
                    value = function(chunk, np.array([seed, scale, *factors]), *tensors)
                running.append((rows / examples / scale, value))
            if len(running) == team.devices:  # Each device has a chunk, so now wait for them.
                total, running = _add_up(total, running), []
        return team.total(_add_up(total, running))

    def _weighing(self, chunks: Chunks) -> Floats:
        """Returns the totals, then each chunk's rows and its divisors' share over its rows'."""
        if chunks not in self._weighings:
            rows = np.array(chunks.sizes, float)[:, None]
            counts = rows
            if not (self._counts_rows or chunks.are_batches or self._team.workers > 1):
                weights = self.weights()
                counts = np.array([self._divisors(chunk, weights) for chunk in chunks])
            totals = np.hstack([rows, counts]).sum(0)
            totals = totals if chunks.is_common else self._team.total(totals)
            shares = counts / np.where(totals[1:], totals[1:], 1) / (rows / totals[0])
            self._weighings[chunks] = np.vstack([totals, np.hstack([rows, shares])])
        return self._weighings[chunks]

    def _count(self, chunk: Batch, weights: tf.Tensor) -> tf.Tensor:
        with self._scope(self._unflatten(weights), 0):
            return divisors.count(self._model, chunk, self._model(chunk.x))

    def _chunk_loss(self, chunk: Batch, numbers: tf.Tensor, weights: Any) -> tf.Tensor:
        """`numbers` holds a seed, the loss's scale, and a factor for each output's data term."""
        model, factors = self._model, numbers[2:]
        weights = weights if isinstance(weights, list) else self._unflatten(weights)
        with self._scope(weights, tf.cast(numbers[0], tf.int64)):
            prediction, factor = model(chunk.x, training=self._training), factors[0]
            if factors.shape[0] > 1 and self._reductions == {"mean"}:
                chunk, factor = divisors.reweigh(chunk, prediction, factors), 1.0
            loss = stateless.loss_of(model, chunk, prediction, self._training)
            if not self._counts_rows or self.is_summed:
                loss = factor * loss + (1 - factor) * stateless.penalty_of(model)
        return numbers[1] * loss

    def _chunk_gradient(self, chunk: Batch, numbers: tf.Tensor, flat: tf.Tensor) -> tf.Tensor:
        weights = self._unflatten(flat)
        return self._flatten(_gradients(lambda: self._chunk_loss(chunk, numbers, weights), weights))

    def _chunk_product(
        self, chunk: Batch, numbers: tf.Tensor, flat: tf.Tensor, direction: tf.Tensor
    ) -> tf.Tensor:
        weights = self._unflatten(flat)

        def slope() -> tf.Tensor:
            gradients = _gradients(lambda: self._chunk_loss(chunk, numbers, weights), weights)
            return tf.reduce_sum(self._flatten(gradients) * direction)

        return self._flatten(_gradients(slope, weights))

    def _scope(self, weights: list[tf.Tensor], seed: Any) -> keras.StatelessScope:
        values = [*zip(self._variables, weights, strict=True), *stateless.seeded(self._model, seed)]
        return stateless.scope(self._model, values)

    def _flatten(self, tensors: list[tf.Tensor]) -> tf.Tensor:
        return tf.concat([tf.reshape(tf.cast(t, self.dtype), [-1]) for t in tensors], axis=0)

    def _unflatten(self, vector: tf.Tensor) -> list[tf.Tensor]:
        parts = zip(tf.split(vector, self._sizes), self._variables, strict=True)
        return [tf.cast(tf.reshape(part, like.shape), like.dtype) for part, like in parts]


def _add_up(total: Any, values: list[tuple[float, tf.Tensor]]) -> Any:
    with np.errstate(invalid="ignore", over="ignore"):
        return sum((share * value.numpy() for share, value in values), total)


def _gradients(function: Callable[[], tf.Tensor], weights: list[tf.Tensor]) -> list[tf.Tensor]:
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(weights)
        value = function()
    gradients = tape.gradient(value, weights, unconnected_gradients=tf.UnconnectedGradients.ZERO)
    return [tf.convert_to_tensor(gradient) for gradient in gradients]


def _is_opaque(graph: tf.Graph | None) -> bool:
    return graph is not None and any(op.type in _OPAQUE_OPS for op in graph.get_operations())
