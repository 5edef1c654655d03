"""Plain SGD on a copy of a model's weights, on which `suggest_schedule` tries its rates."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator

import keras
import numpy as np
from numpy.typing import NDArray

from tf_fractal.auto.measured_data import GRADIENT, LOSS, PRODUCT
from tf_fractal.curvature.estimate import CurvatureTracker
from tf_fractal.data.batch import Batch, as_tensors
from tf_fractal.data.chunks import Chunks
from tf_fractal.evaluation.objective import Objective
from tf_fractal.fit.checkpoint import Comparison
from tf_fractal.steps.lanczos import Vector

_CURVATURE_TOLERANCE = 0.05
_MAX_PRODUCTS = 12  # with the Hessian, for one measurement
_SCORED_EXAMPLES = 8192  # With mini-batches, the loss is measured on at most this many.
# A sharp short batch is looked for among this many examples, in at most this many batches.
_SEARCHED_EXAMPLES = 512
_SEARCHED_BATCHES = 64


class Rehearsal:
    """Trains a copy of a model's weights, and measures it as a `TunableObjective`.

    The copy is one flat vector, and the model itself does not change.

    Args:
        model: A built and compiled model.
        data: The training data, of which each chunk is one update's batch.
        seed: Fixes the order of the examples, the samples and the dropout masks.

    Attributes:
        count: The number of examples in the data.
        is_full_batch: Whether the data is a single batch.
        dtype: The dtype of the weights.
        updates: The number of updates made so far, in all trials.
        cost: The work of those updates and of the measurements, in updates.
    """

    may_lag = False  # Its samples are drawn from all of the data.

    def __init__(self, model: keras.Model, data: Chunks, seed: int) -> None:
        self.count = data.count
        self.is_full_batch = len(data.sizes) == 1
        self.updates = 0
        self.cost = 0.0

        self._seed = seed
        self._batch_size = data.sizes[0]
        self._data = dataclasses.replace(data, are_batches=True)
        if self.is_full_batch and data.parts:  # The one batch then goes to the device only once.
            on_device = Batch(*as_tensors(tuple(data.parts[0])))
            self._data = dataclasses.replace(self._data, parts=[on_device])
        self._samples: dict[int, Chunks] = {}

        self._objective = Objective(model, seed=seed)
        self._objective.summed_over = self._batch_size
        self._tracker = CurvatureTracker(self._objective)
        self.dtype = self._objective.dtype
        self._initial_weights = self._objective.weights()
        self._kept_weights = self._initial_weights
        self._weights = self._initial_weights
        self._batches = self._endless_batches()

    @property
    def short_batch_curvature(self) -> float:
        """The largest curvature at first on the short batch that ends an epoch of arrays, or 0."""
        curvature, _ = self._sharp_short_batch
        return curvature

    def start_over(self) -> None:
        """Goes back to the model's own weights. The order of the batches goes on."""
        self._weights = self._initial_weights

    def step(self, rate: float) -> float:
        """Makes one update, and returns the loss that its batch had before it."""
        objective = self._objective
        self.updates += 1
        batch = next(self._batches)
        self._add_cost(batch, GRADIENT)
        objective.seed = self._seed + self.updates  # Each update has its own dropout masks.
        loss, gradient = objective.loss_and_gradient(batch, self._weights)
        objective.seed = self._seed
        rate *= self._summed_share(batch)
        with np.errstate(all="ignore"):  # A trial is allowed to diverge.
            self._weights = objective.constrained(self._weights - float(rate) * gradient)
        return loss

    def loss(self) -> float:
        """Returns the loss at the current weights."""
        examples = self.count if self.is_full_batch else _SCORED_EXAMPLES
        sample = self._sample(examples)
        self._add_cost(sample, LOSS)
        return self._objective.loss(sample, self._weights)

    def squared_gradient(self, examples: int) -> float:
        """Returns the squared norm of the gradient at the current weights."""
        sample = self._sample(examples)
        self._add_cost(sample, GRADIENT)
        gradient = self._objective.gradient(sample, self._weights)
        return float(np.square(gradient, dtype=np.float64).sum())

    def largest_curvature(self, examples: int) -> float:
        """Returns the largest eigenvalue of the Hessian at the current weights."""
        return self._measure(self._tracker, self._sample(examples), self._weights)

    def curvature_along_move(self, examples: int) -> float:
        """Returns the curvature along the line from the kept weights to the current ones."""
        sample = self._sample(examples)
        self._add_cost(sample, PRODUCT)
        return self._objective.curvature_along(sample, self._kept_weights, self._weights)

    def compare(self, kept_loss: float) -> Comparison:
        """Scores the current weights on the data that gave the kept ones `kept_loss`."""
        return Comparison([kept_loss], [self.loss()])

    def compare_on_new_sample(self, kept_loss: float) -> Comparison:
        """Does the same as `compare`, since the sample never changes."""
        return self.compare(kept_loss)

    def keep(self) -> None:
        """Saves the current weights as the kept ones."""
        self._kept_weights = self._weights

    def go_back(self) -> None:
        """Restores the kept weights."""
        self._weights = self._kept_weights

    def _endless_batches(self) -> Iterator[Chunks]:
        """Returns endless batches. As in `fit`, arrays are shuffled and datasets are not."""
        if not self._data.parts:
            epochs: Iterator[Chunks] = itertools.repeat(self._data)
        elif self.is_full_batch:
            return itertools.repeat(self._data)
        else:
            epochs = self._shuffled_epochs()
        return (Chunks([batch], are_batches=True) for epoch in epochs for batch in epoch)

    def _shuffled_epochs(self) -> Iterator[Chunks]:
        """Yields the arrays in ever new orders, which all end on the same short batch, if any.

        A batch of a few examples is far sharper than a full one. `fit` may repeat one order in
        every epoch, and the overshoot on that batch then compounds. So the trials assume that.
        """
        generator = np.random.default_rng(self._seed)
        _, short_batch = self._sharp_short_batch
        others = np.setdiff1d(np.arange(self.count), short_batch)
        while True:
            order = np.concatenate([generator.permutation(others), short_batch])
            yield dataclasses.replace(self._data, order=order)

    @functools.cached_property  # It waits until the tuner has checked that the loss is finite.
    def _sharp_short_batch(self) -> tuple[float, NDArray[np.int64]]:
        """The curvature and the indices of the sharpest of some random short batches."""
        size = self.count % self._batch_size
        if size == 0 or not self._data.parts:
            return 0.0, np.arange(0)
        examples = min(self.count, max(size, _SEARCHED_EXAMPLES))
        shape = (min(examples // size, _SEARCHED_BATCHES), size)
        candidates = np.random.default_rng(self._seed).choice(self.count, shape, replace=False)
        curvatures = []
        for indices in candidates:
            batch = Chunks([self._data.parts[0].take(indices)], are_batches=True)
            tracker = CurvatureTracker(self._objective)
            curvature = self._measure(tracker, batch, self._initial_weights)
            curvatures.append(curvature * self._summed_share(batch))
        return max(curvatures), candidates[np.argmax(curvatures)]

    def _summed_share(self, batch: Chunks) -> float:
        """Returns `fit`'s loss over the objective's, which scales any sum up to a full batch's."""
        if self._objective.is_summed:
            return batch.count / self._batch_size
        return 1.0

    def _measure(self, tracker: CurvatureTracker, data: Chunks, weights: Vector) -> float:
        """Returns the largest curvature on `data` at `weights`, and adds its cost."""
        estimate = tracker.measure(
            data, tolerance=_CURVATURE_TOLERANCE, max_products=_MAX_PRODUCTS, weights=weights
        )
        self._add_cost(data, PRODUCT * estimate.products)
        return estimate.largest

    def _sample(self, examples: int) -> Chunks:
        """Returns at most so many examples, which are the same ones at each call."""
        if examples >= self.count:
            return self._data
        if examples not in self._samples:
            self._samples[examples] = self._data.sample(examples, self._seed)
        return self._samples[examples]

    def _add_cost(self, data: Chunks, gradients: float) -> None:
        """Adds to `cost` the work of so many gradients on `data`."""
        self.cost += gradients * data.count / self._batch_size
