"""A Keras model as the tuner sees it."""

from typing import Any

import keras
import numpy as np

from tf_fractal.auto.measured_data import GRADIENT, LOSS, PRODUCT, Source
from tf_fractal.curvature.estimate import CurvatureTracker
from tf_fractal.data.chunks import Chunks
from tf_fractal.evaluation.objective import Objective, prepared
from tf_fractal.fit.checkpoint import Checkpoint, Comparison
from tf_fractal.fit.optimizers import loss_scale_variables
from tf_fractal.fit.snapshot import Snapshot

_TOLERANCE, _MAX_PRODUCTS = 0.05, 12
# Under noise the curvature only sets the steps' spread, so it may cost this share of training.
_NOISY_BUDGET, _NOISY_PRODUCTS = 0.25, 3


class ModelLandscape:
    def __init__(self, model: keras.Model, source: Source) -> None:
        self._model = model
        self.objective = Objective(model, seed=source.seed, workers=source.workers)
        self._tracker = CurvatureTracker(self.objective)
        self._curvature: float | None = None
        self._credit = 0.0
        self.checkpoint = Checkpoint(Snapshot(()), self._score)

    def use(self, source: Source) -> None:
        self._source, self._version = source, source.version
        self._samples: dict[int, Chunks] = {}
        chunks = prepared(self._model, source.chunks(), seed=source.seed)
        self._given = None if source.given is None else chunks
        self.objective.summed_over = source.batch if source.given is None else source.given.count

    def release(self) -> None:
        self._samples = {}

    @property
    def count(self) -> int:
        return self._source.count

    @property
    def may_lag(self) -> bool:
        return self._source.may_lag

    def trained_on(self, examples: float) -> None:
        self._credit += _NOISY_BUDGET * examples

    def kept_loss_on_new_data(self) -> float | None:
        """Returns the kept weights' loss if the data has changed since it was last asked."""
        self._source.refresh()
        if self._version == self._source.version:
            return None
        self._version, self._samples = self._source.version, {}
        return self.loss(self.checkpoint.state)

    def loss(self, weights: Snapshot | None = None) -> float:
        vector = None if weights is None else self.objective.weights(weights.values)
        return self.objective.loss(self._charge(self._chunks(), LOSS), vector)

    def compare(self, kept_loss: float) -> Comparison:
        return self.checkpoint.compare(saved_loss=kept_loss)

    def compare_afresh(self, kept_loss: float) -> Comparison:
        self._source.refresh(force=True)
        if self._version == self._source.version:
            return self.compare(kept_loss)
        self._version = self._source.version
        self._samples = {}
        return self.checkpoint.compare()

    def squared_gradient(self, examples: int) -> float:
        gradient = self.objective.gradient(self._charge(self._sample(examples), GRADIENT))
        return float(np.square(gradient, dtype=np.float64).sum())

    def largest_curvature(self, examples: int) -> float:
        is_follow_up = self._source.sample.varies and self._curvature is not None
        if is_follow_up and self._credit < 0:
            return self._curvature or 0.0
        sample, most = self._sample(examples), _NOISY_PRODUCTS if is_follow_up else _MAX_PRODUCTS
        estimate = self._tracker.measure(sample, tolerance=_TOLERANCE, max_products=most)
        self._charge(sample, PRODUCT * estimate.products)
        if self._source.sample.varies:
            self._credit = min(self._credit, 0.0)
            self._credit -= PRODUCT * estimate.products * self.objective.examples(sample)
        self._curvature = estimate.largest
        return estimate.largest

    def curvature_along_move(self, examples: int) -> float:
        kept = self.objective.weights(self.checkpoint.state.values)
        sample = self._charge(self._sample(examples), PRODUCT)
        return self.objective.curvature_along(sample, kept, self.objective.weights())

    def keep(self) -> None:
        self.checkpoint.state = Snapshot(self._weights() + loss_scale_variables(self._model))

    def go_back(self) -> None:
        self.checkpoint.restore()

    def get_state(self) -> dict[str, Any]:
        values = self.checkpoint.state.values
        count = len(self._weights())
        return {
            "kept": values[:count],
            "loss_scale": values[count:],
            "eigenvector": self._tracker.vector,
            "measurements": self._tracker.measurements,
            "curvature": [self._curvature, self._credit],
            "is_current": self._version == self._source.version,
        }

    def set_state(self, state: dict[str, Any], has_same_data: bool) -> None:
        scale = Snapshot(loss_scale_variables(self._model), state.get("loss_scale"))
        variables = self._weights() + scale.variables
        self.checkpoint.state = Snapshot(variables, [*state["kept"], *scale.values])
        self._tracker.vector = state["eigenvector"]
        self._tracker.measurements = state["measurements"]
        self._curvature, self._credit = state.get("curvature", (None, 0.0))
        is_current = has_same_data and state.get("is_current", True)
        self._version = self._source.version - (not is_current)

    def _weights(self) -> list[keras.Variable]:
        return self._model.trainable_weights + self._model.non_trainable_weights

    def _score(self, weights: Snapshot | None, batches: int) -> list[float]:
        """The whole sample counts as one batch."""
        return [self.loss(weights)]

    def _chunks(self) -> Chunks:
        return (self._source.given and self._given) or self._source.chunks()

    def _sample(self, examples: int) -> Chunks:
        chunks, source = self._chunks(), self._source
        if examples >= self.count:
            return chunks
        if examples not in self._samples:
            share = examples if chunks.is_common else -(-examples // source.workers.count)
            self._samples[examples] = chunks.sample(share, source.seed)
        return self._samples[examples]

    def _charge(self, chunks: Chunks, cost: float) -> Chunks:
        self._source.charge(cost, self.objective.examples(chunks))
        return chunks
