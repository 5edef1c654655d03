"""Computes a model's loss on one chunk of data, and its derivatives by a flat vector of weights."""

import functools
import math
from typing import Any

import keras
import numpy as np
from keras import ops

from tf_fractal.data.batch import Batch
from tf_fractal.evaluation import divisors, stateless
from tf_fractal.evaluation.backends import Values, as_dense, differentiate, side_function


class ChunkLoss:
    """Holds the compiled functions that an `Objective` calls on each chunk.

    `loss`, `gradient` and `product` take `(chunk, seed, factors, weights)`. The seed fixes the
    dropout masks. The first factor scales the whole loss, and the others weight the data term of
    each output, but not the penalties.

    Attributes:
        variables: The model's trainable weights, in the order that they have in a flat vector.
        size: The length of such a vector.
        dtype: Its type.
        is_summed: Whether the loss has `reduction="sum"`.
        divides_by_examples: Whether the loss's divisor is known without counting it.
        loss: Returns the loss.
        gradient: Returns one vector that holds the loss, then its gradient.
        product: Takes a direction as well, and returns the Hessian times it.
        divisors: Takes `(chunk, weights)`, and returns what each output's loss divides by.
    """

    def __init__(self, model: keras.Model, training: bool) -> None:
        self._model = model
        self._training = training
        self._reductions = stateless.reductions(model)
        self.variables = model.trainable_weights
        self._sizes = [math.prod(variable.shape) for variable in self.variables]
        self.size = sum(self._sizes)
        self.dtype = "float64" if self.variables[0].dtype == "float64" else "float32"
        self.is_summed = self._reductions == {"sum"}
        self.divides_by_examples = divisors.are_example_counts(model)
        self.loss = side_function(model, self._loss)
        self.gradient = side_function(model, self._gradient)
        self.product = side_function(model, self._product)
        self.divisors = side_function(model, self._divisors)

    def unflatten(self, vector: Any) -> list[Any]:
        """Cuts a flat vector into a tensor for each variable."""
        boundaries = np.cumsum(self._sizes)[:-1].tolist()
        parts = ops.split(vector, boundaries or 1)
        return [
            ops.cast(ops.reshape(part, variable.shape), variable.dtype)
            for part, variable in zip(parts, self.variables, strict=True)
        ]

    def _flatten(self, tensors: list[Any]) -> Any:
        parts = [ops.cast(as_dense(tensor), self.dtype) for tensor in tensors]
        return ops.concatenate([ops.reshape(part, [-1]) for part in parts])

    def _loss(self, chunk: Batch, fixed: Values, seed: Any, factors: Any, weights: Any) -> Any:
        return self._loss_at(chunk, fixed, seed, factors, self.unflatten(weights))

    def _gradient(self, chunk: Batch, fixed: Values, seed: Any, factors: Any, weights: Any) -> Any:
        loss = functools.partial(self._loss_at, chunk, fixed, seed, factors)
        value, gradients = differentiate(loss, self.unflatten(weights))
        return self._flatten([value, *gradients])

    def _product(
        self, chunk: Batch, fixed: Values, seed: Any, factors: Any, weights: Any, direction: Any
    ) -> Any:
        loss = functools.partial(self._loss_at, chunk, fixed, seed, factors)

        def slope(tensors: list[Any]) -> Any:
            _, gradients = differentiate(loss, tensors)
            return ops.sum(self._flatten(gradients) * direction)

        _, products = differentiate(slope, self.unflatten(weights))
        return self._flatten(products)

    def _divisors(self, chunk: Batch, fixed: Values, weights: Any) -> Any:
        with self._scope(self.unflatten(weights), fixed, seed=0):
            return divisors.count(self._model, chunk, self._model(chunk.x))

    def _loss_at(
        self, chunk: Batch, fixed: Values, seed: Any, factors: Any, tensors: list[Any]
    ) -> Any:
        """Returns the loss when the variables have the values `tensors`."""
        model = self._model
        output_factors = factors[1:]
        data_factor = output_factors[0]
        with self._scope(tensors, fixed, seed):
            prediction = model(chunk.x, training=self._training)
            if output_factors.shape[0] > 1 and self._reductions == {"mean"}:
                # Keras adds the outputs' losses up, so their factors go in as sample weights.
                chunk = divisors.reweight(chunk, prediction, output_factors)
                data_factor = 1.0
            loss = stateless.loss_of(model, chunk, prediction, self._training)
            if self.is_summed or not self.divides_by_examples:
                loss = data_factor * loss + (1 - data_factor) * stateless.penalty_of(model)
        return factors[0] * loss

    def _scope(self, tensors: list[Any], fixed: Values, seed: Any) -> keras.StatelessScope:
        trainable = zip(self.variables, tensors, strict=True)
        generators = stateless.seeded(self._model, seed)
        return stateless.scope(self._model, [*trainable, *fixed, *generators])
