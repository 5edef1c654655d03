"""A compiled model's loss over some data, with its gradient and Hessian-vector products."""

import dataclasses
import functools
import weakref
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
from keras import ops

from tf_fractal.checks import Floats
from tf_fractal.data.batch import Batch, to_numpy
from tf_fractal.data.chunks import Chunks
from tf_fractal.evaluation import divisors, stateless
from tf_fractal.evaluation.backends import SideFunction, Values, differentiate, side_function
from tf_fractal.model_layers import all_layers, fixed_batch_size
from tf_fractal.steps.lanczos import Vector
from tf_fractal.workers import Workers, strategy_of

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
        self,
        model: keras.Model,
        *,
        training: bool = True,
        seed: int = 0,
        workers: Workers | None = None,
    ) -> None:
        self.summed_over: float | None = None
        self.seed, self.uses_differences = seed, False
        self._model, self._training = model, training
        self._workers = workers or Workers(strategy_of(model), alone=True)
        self._reductions = stateless.reductions(model)
        self._variables = model.trainable_weights
        self._sizes = [int(np.prod(variable.shape)) for variable in self._variables]
        self.size = sum(self._sizes)
        self.dtype = "float64" if self._variables[0].dtype == "float64" else "float32"
        is_half = any(layer.compute_dtype == "float16" for layer in all_layers(model))
        self._scales = list(_HALF_SCALES) if is_half else [1.0]
        self._counts_rows = divisors.follow_rows(model)
        self._weighings: weakref.WeakKeyDictionary[Chunks, Floats] = weakref.WeakKeyDictionary()
        self._loss = side_function(model, self._chunk_loss)
        self._gradient = side_function(model, self._chunk_gradient)
        self._product = side_function(model, self._chunk_product)
        self._divisors = side_function(model, self._count)
        # A worker with no examples must still add an array of the right shape to the others'.
        self._lengths = {self._loss: (), self._gradient: 1 + self.size, self._product: self.size}
        self._derivatives_checked = False

    @property
    def is_summed(self) -> bool:
        """Whether the loss grows with the batch, as it does under `reduction="sum"`."""
        return self._reductions == {"sum"}

    def weights(self, values: Sequence[Any] | None = None) -> Vector:
        """Returns the trainable weights as one vector, or the first `values` in their place."""
        if values is None:
            values = [variable.value for variable in self._variables]
        parts = [np.ravel(to_numpy(value)) for value in values[: len(self._variables)]]
        return np.concatenate(parts, dtype=self.dtype)

    def constrained(self, weights: Vector) -> Vector:
        """Returns the weights after their variables' constraints, as an optimizer leaves them."""
        if all(variable.constraint is None for variable in self._variables):
            return weights
        parts = self._unflatten(ops.convert_to_tensor(weights, self.dtype))
        for place, variable in enumerate(self._variables):
            if variable.constraint is not None:
                parts[place] = variable.constraint(parts[place])
        return self.weights(parts)

    def examples(self, chunks: Chunks) -> float:
        """Counts the examples on all workers."""
        return float(self._weighing(chunks)[0, 0])

    def loss(self, chunks: Chunks, weights: Vector | None = None) -> float:
        at = self.weights() if weights is None else weights
        return float(self._mean(self._loss, chunks, 1.0, at))

    def gradient(self, chunks: Chunks, weights: Vector | None = None) -> Vector:
        return self.loss_and_gradient(chunks, weights)[1]

    def loss_and_gradient(
        self, chunks: Chunks, weights: Vector | None = None
    ) -> tuple[float, Vector]:
        at = self.weights() if weights is None else weights
        both = self._derivative(self._gradient, chunks, at)
        return float(both[0]), both[1:]

    def product(self, chunks: Chunks, vector: Vector, weights: Vector | None = None) -> Vector:
        """Returns the Hessian times `vector`."""
        if weights is None:
            weights = self.weights()
        vector = np.asarray(vector, self.dtype)
        if not self.uses_differences:
            try:
                image = self._derivative(self._product, chunks, weights, vector)
                if self._derivatives_checked or not self._product.hides_derivatives:
                    self._derivatives_checked = True
                    return image
            except self._product.NO_DERIVATIVE:
                pass
            self.uses_differences = True
        # The cube root of the precision balances truncation against rounding.
        size = float(np.linalg.norm(weights)) * float(np.abs(vector).max())
        step = float(np.finfo(self.dtype).eps) ** (1 / 3) * max(1.0, size)
        step /= float(np.linalg.norm(vector))
        ahead = self.gradient(chunks, weights + step * vector)
        behind = self.gradient(chunks, weights - step * vector)
        return (ahead - behind) / (2 * step)

    def curvature_along(self, chunks: Chunks, start: Vector, end: Vector) -> float:
        """Returns the curvature at the weights `end`, along the line to them from `start`."""
        move = end.astype(np.float64) - start
        if not move.any():
            return 0.0
        direction = (move / np.linalg.norm(move)).astype(self.dtype)
        return float(np.nan_to_num(direction @ self.product(chunks, direction, end), posinf=0.0))

    def _derivative(self, function: SideFunction, chunks: Chunks, *vectors: Vector) -> Vector:
        for scale in self._scales:
            value = self._mean(function, chunks, scale, *vectors)
            if np.isfinite(value).all():
                # Ruined weights overflow at every scale, and must not lower it for later ones.
                self._scales = self._scales[self._scales.index(scale) :]
                break
        with np.errstate(over="ignore"):
            return value.astype(self.dtype)

    def _mean(
        self, function: SideFunction, chunks: Chunks, scale: float, *vectors: Vector
    ) -> Floats:
        workers, weighing = self._workers, self._weighing(chunks)
        examples = weighing[0, 0]
        tensors = [ops.convert_to_tensor(vector, self.dtype) for vector in vectors]
        summed = (self.summed_over or examples) if self.is_summed else None
        total: Any = np.zeros(self._lengths[function])
        running: list[tuple[float, Any]] = []
        for index, chunk in enumerate(chunks):
            if not chunks.is_common or index % workers.count == workers.index:
                rows, *shares = weighing[index + 1]
                # The data term counts by its divisors, and the penalties by the rows.
                factors = (
                    np.array(shares) if summed is None else np.full(len(shares), summed / rows)
                )
                seed = np.random.SeedSequence([self.seed, index]).generate_state(1)[0] >> 2
                with workers.device(index // (workers.count if chunks.is_common else 1)):
                    value = function(chunk, np.int32(seed), np.array([scale, *factors]), *tensors)
                running.append((rows / examples / scale, value))
            if len(running) == workers.devices:  # Each device has a chunk, so now wait for them.
                total, running = _add_up(total, running), []
        return workers.total(_add_up(total, running))

    def _weighing(self, chunks: Chunks) -> Floats:
        """Returns the totals, then each chunk's rows and its divisors' share over its rows'."""
        if chunks not in self._weighings:
            rows = np.array(chunks.sizes, float)[:, None]
            counts = rows
            if not (self._counts_rows or chunks.are_batches or self._workers.count > 1):
                weights = ops.convert_to_tensor(self.weights(), self.dtype)
                counts = np.array([to_numpy(self._divisors(x, weights)) for x in chunks], float)
            totals = np.hstack([rows, counts]).sum(0)
            totals = totals if chunks.is_common else self._workers.total(totals)
            shares = counts / np.where(totals[1:], totals[1:], 1) / (rows / totals[0])
            self._weighings[chunks] = np.vstack([totals, np.hstack([rows, shares])])
        return self._weighings[chunks]

    def _count(self, chunk: Batch, fixed: Values, flat: Any) -> Any:
        with self._scope(self._unflatten(flat), fixed, 0):
            return divisors.count(self._model, chunk, self._model(chunk.x))

    def _chunk_loss(
        self, chunk: Batch, fixed: Values, seed: Any, numbers: Any, weights: Any
    ) -> Any:
        """`numbers` holds the loss's scale, then a factor for each output's data term."""
        model = self._model
        factors = numbers[1:]
        factor = factors[0]
        if not isinstance(weights, list):
            weights = self._unflatten(weights)
        with self._scope(weights, fixed, seed):
            prediction = model(chunk.x, training=self._training)
            if factors.shape[0] > 1 and self._reductions == {"mean"}:
                chunk = divisors.reweigh(chunk, prediction, factors)
                factor = 1.0
            loss = stateless.loss_of(model, chunk, prediction, self._training)
            if not self._counts_rows or self.is_summed:
                loss = factor * loss + (1 - factor) * stateless.penalty_of(model)
        return numbers[0] * loss

    def _chunk_gradient(
        self, chunk: Batch, fixed: Values, seed: Any, numbers: Any, flat: Any
    ) -> Any:
        loss = functools.partial(self._chunk_loss, chunk, fixed, seed, numbers)
        value, gradients = differentiate(loss, self._unflatten(flat))
        return self._flatten([value, *gradients])

    def _chunk_product(
        self, chunk: Batch, fixed: Values, seed: Any, numbers: Any, flat: Any, direction: Any
    ) -> Any:
        loss = functools.partial(self._chunk_loss, chunk, fixed, seed, numbers)

        def slope(weights: list[Any]) -> Any:
            return ops.sum(self._flatten(differentiate(loss, weights)[1]) * direction)

        return self._flatten(differentiate(slope, self._unflatten(flat))[1])

    def _scope(self, weights: list[Any], fixed: Values, seed: Any) -> keras.StatelessScope:
        trained = zip(self._variables, weights, strict=True)
        return stateless.scope(
            self._model, [*trained, *fixed, *stateless.seeded(self._model, seed)]
        )

    def _flatten(self, tensors: list[Any]) -> Any:
        return ops.concatenate([ops.reshape(ops.cast(t, self.dtype), [-1]) for t in tensors])

    def _unflatten(self, vector: Any) -> list[Any]:
        parts = ops.split(vector, np.cumsum(self._sizes)[:-1].tolist() or 1)
        pairs = zip(parts, self._variables, strict=True)
        return [ops.cast(ops.reshape(part, like.shape), like.dtype) for part, like in pairs]


def _add_up(total: Any, values: list[tuple[float, Any]]) -> Any:
    with np.errstate(invalid="ignore", over="ignore"):
        return sum((share * to_numpy(value) for share, value in values), total)
