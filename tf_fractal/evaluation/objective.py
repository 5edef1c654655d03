"""Gives a compiled model's loss over some data, with its gradient and Hessian-vector products.

The data is read a chunk at a time, and the chunks are dealt out over the workers and their
devices. The chunks' results are weighted so that they add up to those of one large batch.
"""

import dataclasses
import weakref
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import keras
import numpy as np
from keras import ops

from tf_fractal.checks import Floats
from tf_fractal.data.batch import Batch, to_numpy
from tf_fractal.data.chunks import Chunks
from tf_fractal.evaluation import stateless
from tf_fractal.evaluation.backends import SideFunction
from tf_fractal.evaluation.chunk_loss import ChunkLoss
from tf_fractal.model_layers import all_layers, fixed_batch_size
from tf_fractal.steps.lanczos import Vector
from tf_fractal.workers import Workers, strategy_of

# Derivatives in float16 vanish unless the loss is scaled up, and overflow if it is by too much.
_FLOAT16_LOSS_SCALES = (2.0**10, 2.0**6, 2.0**2, 2.0**-2, 2.0**-8, 2.0**-14)


def prepare(model: keras.Model, chunks: Chunks, training: bool = True, seed: int = 0) -> Chunks:
    """Builds the model, and returns the data in chunks that suit it.

    Args:
        model: A compiled model.
        chunks: The data.
        training: Whether the model will use each chunk's own batch statistics.
        seed: Fixes the shuffle that such statistics need.

    Raises:
        ValueError: If the model cannot be measured, or its loss cannot be computed in chunks.
    """
    first_chunk = next(iter(chunks), Batch(None, None, None))
    stateless.build(model, first_chunk)
    size = fixed_batch_size(model)
    if chunks.is_replicated and size:
        chunks = dataclasses.replace(chunks, size=size, divisible=False)
    uses_batch_statistics = training and _has_batch_norm(model)
    if uses_batch_statistics and chunks.is_replicated and chunks.parts and len(chunks.sizes) > 1:
        # Sorted examples would give each chunk different statistics.
        order = np.random.default_rng(seed).permutation(chunks.count)
        chunks = dataclasses.replace(chunks, order=order)
    reductions = stateless.reductions(model)
    if len(reductions) > 1 and len(chunks.sizes) > 1 and not chunks.are_batches:
        raise ValueError(
            "The model's losses must share one `reduction`, or `batch_size` must cover all "
            f"the data. Received: {sorted(reductions)}"
        )
    return chunks


class _Weighting(NamedTuple):
    """How much each chunk counts in the loss over all of them.

    Attributes:
        examples: The number of examples on all workers.
        sizes: The number in each of this worker's chunks.
        factors: For each chunk and output, the chunk's share of the loss's divisor, over its
            share of the examples.
    """

    examples: float
    sizes: Floats
    factors: Floats


class Objective:
    """The loss of a built model, as a function of a flat vector of its trainable weights.

    Evaluating it changes no weight, statistic, metric or seed. Dropout uses the same masks each
    time, which makes the loss one fixed function. Methods that take `weights` use the model's
    own by default.

    Args:
        model: A model that `prepare` has built.
        training: Whether to use batch statistics and dropout, as a training step does.
        seed: Fixes the dropout masks.
        workers: The workers that evaluate it together; by default, this one alone.

    Attributes:
        size: The length of a vector of weights.
        dtype: The type of such a vector.
        seed: Fixes the dropout masks, and may be changed between calls.
        summed_over: The number of examples that a loss with `reduction="sum"` adds up; by
            default, all those that it is evaluated on.
        uses_differences: Whether an operation has no second derivative, so that products come
            from differences of gradients.
    """

    def __init__(
        self,
        model: keras.Model,
        *,
        training: bool = True,
        seed: int = 0,
        workers: Workers | None = None,
    ) -> None:
        self._workers = workers or Workers(strategy_of(model), alone=True)
        self._chunk_loss = ChunkLoss(model, training)
        self.size = self._chunk_loss.size
        self.dtype = self._chunk_loss.dtype
        self.seed = seed
        self.summed_over: float | None = None
        self.uses_differences = False
        self._has_checked_derivatives = False
        is_float16 = any(layer.compute_dtype == "float16" for layer in all_layers(model))
        self._loss_scales: Sequence[float] = _FLOAT16_LOSS_SCALES if is_float16 else (1.0,)
        self._weightings = weakref.WeakKeyDictionary[Chunks, _Weighting]()

    @property
    def is_summed(self) -> bool:
        """Whether the loss grows with the batch, as it does under `reduction="sum"`."""
        return self._chunk_loss.is_summed

    def weights(self, values: Sequence[Any] | None = None) -> Vector:
        """Returns the trainable weights as one vector, or the first `values` in their place."""
        variables = self._chunk_loss.variables
        if values is None:
            values = [variable.value for variable in variables]
        parts = [np.ravel(to_numpy(value)) for value in values[: len(variables)]]
        return np.concatenate(parts, dtype=self.dtype)

    def constrained(self, weights: Vector) -> Vector:
        """Returns the weights after their variables' constraints, as an optimizer leaves them."""
        variables = self._chunk_loss.variables
        if all(variable.constraint is None for variable in variables):
            return weights
        parts = self._chunk_loss.unflatten(ops.convert_to_tensor(weights, self.dtype))
        for index, variable in enumerate(variables):
            if variable.constraint is not None:
                parts[index] = variable.constraint(parts[index])
        return self.weights(parts)

    def examples(self, chunks: Chunks) -> float:
        """Returns the number of examples on all workers."""
        return float(self._weighting(chunks).examples)

    def loss(self, chunks: Chunks, weights: Vector | None = None) -> float:
        """Returns the loss over the data, penalties included."""
        if weights is None:
            weights = self.weights()
        return float(self._average(self._chunk_loss.loss, (), chunks, [weights]))

    def gradient(self, chunks: Chunks, weights: Vector | None = None) -> Vector:
        """Returns the gradient of the loss."""
        _, gradient = self.loss_and_gradient(chunks, weights)
        return gradient

    def loss_and_gradient(
        self, chunks: Chunks, weights: Vector | None = None
    ) -> tuple[float, Vector]:
        """Returns the loss and its gradient, from one pass over the data."""
        if weights is None:
            weights = self.weights()
        result = self._derivative(self._chunk_loss.gradient, 1 + self.size, chunks, [weights])
        return float(result[0]), result[1:]

    def product(self, chunks: Chunks, vector: Vector, weights: Vector | None = None) -> Vector:
        """Returns the Hessian times `vector`."""
        if weights is None:
            weights = self.weights()
        vector = np.asarray(vector, self.dtype)
        if not self.uses_differences:
            product = self._exact_product(chunks, vector, weights)
            if product is not None:
                return product
            self.uses_differences = True
        return self._product_by_differences(chunks, vector, weights)

    def curvature_along(self, chunks: Chunks, start: Vector, end: Vector) -> float:
        """Returns the curvature at the weights `end`, along the line to them from `start`."""
        move = end.astype(np.float64) - start
        if not move.any():
            return 0.0
        direction = (move / np.linalg.norm(move)).astype(self.dtype)
        curvature = direction @ self.product(chunks, direction, end)
        return float(np.nan_to_num(curvature, posinf=0.0))

    def _exact_product(self, chunks: Chunks, vector: Vector, weights: Vector) -> Vector | None:
        """Returns the product by automatic differentiation, or None if the model forbids that."""
        function = self._chunk_loss.product
        try:
            product = self._derivative(function, self.size, chunks, [weights, vector])
        except function.NO_DERIVATIVE:
            return None
        if not self._has_checked_derivatives and function.hides_derivatives:
            return None
        self._has_checked_derivatives = True
        return product

    def _product_by_differences(self, chunks: Chunks, vector: Vector, weights: Vector) -> Vector:
        """Returns the product from a central difference of two gradients."""
        # The cube root of the precision balances truncation against rounding.
        relative_step = float(np.finfo(self.dtype).eps) ** (1 / 3)
        scale = float(np.linalg.norm(weights)) * float(np.abs(vector).max())
        step = relative_step * max(1.0, scale) / float(np.linalg.norm(vector))
        ahead = self.gradient(chunks, weights + step * vector)
        behind = self.gradient(chunks, weights - step * vector)
        return (ahead - behind) / (2 * step)

    def _derivative(
        self, function: SideFunction, length: int, chunks: Chunks, vectors: list[Vector]
    ) -> Vector:
        """Averages a derivative over the data, at the largest loss scale that keeps it finite."""
        for index, loss_scale in enumerate(self._loss_scales):
            value = self._average(function, (length,), chunks, vectors, loss_scale)
            if np.isfinite(value).all():
                # Ruined weights overflow at every scale, and must not lower it for later ones.
                self._loss_scales = self._loss_scales[index:]
                break
        with np.errstate(over="ignore"):
            return value.astype(self.dtype)

    def _average(
        self,
        function: SideFunction,
        shape: tuple[int, ...],
        chunks: Chunks,
        vectors: list[Vector],
        loss_scale: float = 1.0,
    ) -> Floats:
        """Returns the weighted mean of a function of `ChunkLoss`, whose results have `shape`."""
        # A worker with no examples must still add an array of the right shape to the others'.
        total: Any = np.zeros(shape)
        pending = []
        for share, result in self._launch(function, chunks, vectors, loss_scale):
            pending.append((share, result))
            if len(pending) == self._workers.devices:  # Each device has a chunk, so wait for them.
                total = _accumulate(total, pending)
                pending = []
        return self._workers.total(_accumulate(total, pending))

    def _launch(
        self, function: SideFunction, chunks: Chunks, vectors: list[Vector], loss_scale: float
    ) -> Iterator[tuple[float, Any]]:
        """Starts the function on each of this worker's chunks, and yields its share and result."""
        workers = self._workers
        weighting = self._weighting(chunks)
        tensors = [ops.convert_to_tensor(vector, self.dtype) for vector in vectors]
        stride = workers.count if chunks.is_replicated else 1
        for index, chunk in enumerate(chunks):
            if chunks.is_replicated and index % stride != workers.index:
                continue
            size = weighting.sizes[index]
            # The penalties count by the chunk's share of the examples. These correct the data term.
            output_factors = weighting.factors[index]
            if self.is_summed:
                summed_over = self.summed_over or weighting.examples
                output_factors = np.full(len(output_factors), summed_over / size)
            factors = np.array([loss_scale, *output_factors])
            with workers.device(index // stride):
                result = function(chunk, self._chunk_seed(index), factors, *tensors)
            yield size / weighting.examples / loss_scale, result

    def _chunk_seed(self, index: int) -> np.int32:
        """Returns a chunk's seed. It has 30 bits, so that adding to it cannot overflow an int32."""
        (state,) = np.random.SeedSequence([self.seed, index]).generate_state(1)
        return np.int32(state >> 2)

    def _weighting(self, chunks: Chunks) -> _Weighting:
        if chunks not in self._weightings:
            self._weightings[chunks] = self._compute_weighting(chunks)
        return self._weightings[chunks]

    def _compute_weighting(self, chunks: Chunks) -> _Weighting:
        chunk_loss = self._chunk_loss
        sizes = np.array(chunks.sizes, float)[:, None]
        divisors = sizes
        if not (chunk_loss.divides_by_examples or chunks.are_batches or self._workers.count > 1):
            weights = ops.convert_to_tensor(self.weights(), self.dtype)
            counts = [to_numpy(chunk_loss.divisors(chunk, weights)) for chunk in chunks]
            divisors = np.array(counts, float)
        totals = np.hstack([sizes, divisors]).sum(0)
        if not chunks.is_replicated:
            totals = self._workers.total(totals)
        examples = totals[0]
        total_divisors = np.where(totals[1:], totals[1:], 1)  # An output may be wholly masked.
        factors = divisors / total_divisors / (sizes / examples)
        return _Weighting(examples, sizes[:, 0], factors)


def _has_batch_norm(model: keras.Model) -> bool:
    return any(isinstance(layer, keras.layers.BatchNormalization) for layer in all_layers(model))


def _accumulate(total: Any, results: list[tuple[float, Any]]) -> Any:
    """Returns `total` plus each result times its share."""
    with np.errstate(invalid="ignore", over="ignore"):
        return sum((share * to_numpy(result) for share, result in results), total)
