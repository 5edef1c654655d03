"""A Keras model's training loss, as the tuner sees it during `fit`."""

import math
from typing import Any

import keras
import numpy as np

from tf_fractal.auto.measured_data import GRADIENT, LOSS, PRODUCT, MeasuredData
from tf_fractal.curvature.estimate import CurvatureTracker
from tf_fractal.data.chunks import Chunks
from tf_fractal.evaluation.objective import Objective, prepare
from tf_fractal.fit.checkpoint import Checkpoint, Comparison
from tf_fractal.fit.optimizers import loss_scale_variables
from tf_fractal.fit.snapshot import Snapshot
from tf_fractal.workers import workers_of

_TOLERANCE = 0.05
_MOST_PRODUCTS = 12
# Under noise the curvature only sets the steps' spread, so it may cost this share of training.
_NOISY_BUDGET = 0.25
_MOST_NOISY_PRODUCTS = 3


class ModelObjective:
    """Answers a `Tuner`'s questions about a model, and books what each answer costs.

    Attributes:
        checkpoint: The weights that the tuner last accepted.
    """

    def __init__(self, model: keras.Model, seed: int) -> None:
        self.checkpoint = Checkpoint(Snapshot(()), self._score)
        self._model = model
        self._objective = Objective(model, seed=seed, workers=workers_of(model))
        self._tracker = CurvatureTracker(self._objective)
        self._curvature: float | None = None
        self._credit = 0.0  # the gradients, of one example each, that noisy measuring may spend
        self._samples: dict[int, Chunks] = {}  # by their size

    def use(self, data: MeasuredData) -> None:
        """Switches to the data of a new `fit`."""
        self._data = data
        self._take_up_new_data()
        chunks = prepare(self._model, data.chunks(), seed=data.seed)
        self._given = None if data.given is None else chunks
        self._objective.summed_over = data.batch_size if data.given is None else data.given.count

    def release(self) -> None:
        """Lets go of the training data."""
        self._samples = {}

    @property
    def dtype(self) -> str:
        """The type in which losses are computed."""
        return self._objective.dtype

    @property
    def summed_over(self) -> float | None:
        """The examples that a measured loss adds up, or None if the loss is a mean."""
        return self._objective.summed_over if self._objective.is_summed else None

    @property
    def count(self) -> int:
        """The examples in one pass over the training data."""
        return self._data.count

    @property
    def may_lag(self) -> bool:
        """Whether the sample may miss a part of the data that training has since come to."""
        return self._data.may_lag

    def trained_on(self, examples: float) -> None:
        """Earns the right to spend a share of an update's cost on measuring."""
        self._credit += _NOISY_BUDGET * examples

    def loss(self, weights: Snapshot | None = None) -> float:
        """Returns the loss of some weights, or of the present ones."""
        vector = None if weights is None else self._objective.weights(weights.values)
        chunks = self._chunks()
        self._charge(chunks, LOSS)
        return self._objective.loss(chunks, vector)

    def kept_loss_on_new_data(self) -> float | None:
        """Returns the kept weights' loss, if the data has changed since it was last asked."""
        self._data.refresh()
        if self._version == self._data.version:
            return None
        self._take_up_new_data()
        return self.loss(self.checkpoint.state)

    def compare(self, kept_loss: float) -> Comparison:
        """Scores the present weights on the data that gave the kept ones `kept_loss`."""
        return self.checkpoint.compare(saved_loss=kept_loss)

    def compare_on_new_sample(self, kept_loss: float) -> Comparison:
        """Scores both sets of weights on a sample that the latest batches may be in."""
        self._data.refresh(force=True)
        if self._version == self._data.version:
            return self.compare(kept_loss)
        self._take_up_new_data()
        return self.checkpoint.compare()

    def squared_gradient(self, examples: int) -> float:
        """Returns the gradient's squared norm, on up to so many examples."""
        sample = self._sample(examples)
        self._charge(sample, GRADIENT)
        return float(np.square(self._objective.gradient(sample), dtype=np.float64).sum())

    def largest_curvature(self, examples: int) -> float:
        """Returns the Hessian's largest eigenvalue, or the last one found if credit has run out."""
        is_noisy = self._data.sample.varies
        most_products = _MOST_PRODUCTS
        if is_noisy and self._curvature is not None:
            if self._credit < 0:
                return self._curvature
            most_products = _MOST_NOISY_PRODUCTS
        sample = self._sample(examples)
        estimate = self._tracker.measure(sample, tolerance=_TOLERANCE, max_products=most_products)
        self._charge(sample, PRODUCT * estimate.products)
        if is_noisy:
            self._credit = min(self._credit, 0.0)
            self._credit -= PRODUCT * estimate.products * self._objective.examples(sample)
        self._curvature = estimate.largest
        return estimate.largest

    def curvature_along_move(self, examples: int) -> float:
        """Returns the curvature along the line from the kept weights to the present ones."""
        kept = self._objective.weights(self.checkpoint.state.values)
        sample = self._sample(examples)
        self._charge(sample, PRODUCT)
        return self._objective.curvature_along(sample, kept, self._objective.weights())

    def keep(self) -> None:
        """Makes the present weights the kept ones."""
        self.checkpoint.state = Snapshot(self._weights() + loss_scale_variables(self._model))

    def go_back(self) -> None:
        """Gives the model the kept weights."""
        self.checkpoint.restore()

    def get_state(self) -> dict[str, Any]:
        """Returns the kept weights, and what it knows of the curvature."""
        values = self.checkpoint.state.values
        count = len(self._weights())
        return {
            "kept": values[:count],
            "loss_scale": values[count:],
            "eigenvector": self._tracker.vector,
            "measurements": self._tracker.measurements,
            "curvature": [self._curvature, self._credit],
            "is_current": self._version == self._data.version,
        }

    def set_state(self, state: dict[str, Any], has_same_data: bool) -> None:
        """Takes back what `get_state` returned.

        Args:
            state: That state.
            has_same_data: Whether the data to measure on was restored with it.
        """
        loss_scale = Snapshot(loss_scale_variables(self._model), state.get("loss_scale"))
        self.checkpoint.state = Snapshot(
            self._weights() + loss_scale.variables, [*state["kept"], *loss_scale.values]
        )
        self._tracker.vector = state["eigenvector"]
        self._tracker.measurements = state["measurements"]
        self._curvature, self._credit = state.get("curvature", (None, 0.0))
        self._version = self._data.version
        if not (has_same_data and state.get("is_current", True)):
            self._version -= 1  # So the kept weights are scored again.

    def _take_up_new_data(self) -> None:
        self._version = self._data.version
        self._samples = {}

    def _weights(self) -> list[keras.Variable]:
        return self._model.trainable_weights + self._model.non_trainable_weights

    def _score(self, weights: Snapshot | None, batches: int) -> list[float]:
        """Returns one loss, since the whole sample counts as one batch."""
        return [self.loss(weights)]

    def _chunks(self) -> Chunks:
        if self._given is not None and self._data.given is not None:
            return self._given
        return self._data.chunks()

    def _sample(self, examples: int) -> Chunks:
        """Returns about so many examples, on all workers together."""
        chunks = self._chunks()
        if examples >= self.count:
            return chunks
        if examples not in self._samples:
            own = examples
            if not chunks.is_replicated:
                own = math.ceil(examples / self._data.workers.count)
            self._samples[examples] = chunks.sample(own, self._data.seed)
        return self._samples[examples]

    def _charge(self, chunks: Chunks, cost: float) -> None:
        self._data.charge(cost, self._objective.examples(chunks))
