"""Plain SGD on a copy of a model's weights."""

import dataclasses
import itertools
from collections.abc import Iterator

import keras
import numpy as np

from tf_fractal.auto.measured_data import GRADIENT, LOSS, PRODUCT
from tf_fractal.curvature.estimate import CurvatureTracker
from tf_fractal.data.batch import Batch, as_tensors
from tf_fractal.data.chunks import Chunks
from tf_fractal.evaluation.objective import Objective
from tf_fractal.fit.checkpoint import Comparison

_TOLERANCE = 0.05
_MAX_PRODUCTS = 12
_SCORED_EXAMPLES = 8192


class Rehearsal:
    """Trains the copy, and measures it as the tuner's `Landscape`. The model does not change.

    Args:
        model: A built and compiled model.
        data: The training data, of which each chunk is one update's batch.
        seed: Fixes the order of the examples, the samples and the dropout masks.

    Attributes:
        updates: The updates made so far.
        cost: Those and the measurements, in updates.
    """

    may_lag = False

    def __init__(self, model: keras.Model, data: Chunks, seed: int) -> None:
        self.count = data.count
        self.is_full_batch = len(data.sizes) == 1
        self.updates = 0
        self.cost = 0.0
        self._seed = seed
        self._batch_size = data.sizes[0]
        self._data = dataclasses.replace(data, are_batches=True)
        if self.is_full_batch and data.parts:  # It goes to the device once.
            whole = Batch(*as_tensors(tuple(data.parts[0])))
            self._data = dataclasses.replace(self._data, parts=[whole])
        self._samples: dict[int, Chunks] = {}
        self._batches = self._endless_batches()

        self._objective = Objective(model, seed=seed)
        self._objective.summed_over = self._batch_size
        self._tracker = CurvatureTracker(self._objective)
        self.dtype = self._objective.dtype
        self._first = self._objective.weights()
        self._kept = self._first
        self._weights = self._first

    def start_over(self) -> None:
        self._weights = self._first

    def step(self, rate: float) -> float:
        """Makes one update, and returns the loss that its batch had before it."""
        objective = self._objective
        self.updates += 1
        batch = self._charge(next(self._batches), GRADIENT)
        objective.seed = self._seed + self.updates  # Each update has its own dropout masks.
        loss, gradient = objective.loss_and_gradient(batch, self._weights)
        objective.seed = self._seed
        with np.errstate(all="ignore"):
            self._weights = objective.constrained(self._weights - float(rate) * gradient)
        return loss

    def loss(self) -> float:
        sample = self._sample(self.count if self.is_full_batch else _SCORED_EXAMPLES)
        return self._objective.loss(self._charge(sample, LOSS), self._weights)

    def squared_gradient(self, examples: int) -> float:
        sample = self._charge(self._sample(examples), GRADIENT)
        gradient = self._objective.gradient(sample, self._weights)
        return float(np.square(gradient, dtype=np.float64).sum())

    def largest_curvature(self, examples: int) -> float:
        sample = self._sample(examples)
        estimate = self._tracker.measure(
            sample, tolerance=_TOLERANCE, max_products=_MAX_PRODUCTS, weights=self._weights
        )
        self._charge(sample, PRODUCT * estimate.products)
        return estimate.largest

    def curvature_along_move(self, examples: int) -> float:
        sample = self._charge(self._sample(examples), PRODUCT)
        return self._objective.curvature_along(sample, self._kept, self._weights)

    def compare(self, kept_loss: float) -> Comparison:
        return Comparison([kept_loss], [self.loss()])

    def compare_afresh(self, kept_loss: float) -> Comparison:
        return self.compare(kept_loss)

    def keep(self) -> None:
        self._kept = self._weights

    def go_back(self) -> None:
        self._weights = self._kept

    def _endless_batches(self) -> Iterator[Chunks]:
        """Arrays are shuffled for each epoch, as in `fit`. A dataset has its own order."""
        data = self._data
        if self.is_full_batch and data.parts:
            yield from itertools.repeat(data)
        generator = np.random.default_rng(self._seed)
        while True:
            if data.parts:
                data = dataclasses.replace(data, order=generator.permutation(self.count))
            for batch in data:
                yield Chunks([batch], are_batches=True)

    def _sample(self, examples: int) -> Chunks:
        if examples >= self.count:
            return self._data
        if examples not in self._samples:
            self._samples[examples] = self._data.sample(examples, self._seed)
        return self._samples[examples]

    def _charge(self, chunks: Chunks, cost: float) -> Chunks:
        self.cost += cost * chunks.count / self._batch_size
        return chunks
