"""A Keras model as the tuner sees it, with a tally of what the measurements cost."""

from typing import Any

import keras
import numpy as np

from tf_fractal.auto.source import Source
from tf_fractal.auto.tally import GRADIENT, LOSS, PRODUCT, Tally
from tf_fractal.curvature.data import Chunks
from tf_fractal.curvature.estimate import CurvatureTracker
from tf_fractal.curvature.objective import Objective
from tf_fractal.fit.optimizers import loss_scale_variables
from tf_fractal.fit.snapshot import Snapshot
from tf_fractal.steps.lanczos import Vector

_TOLERANCE, _MAX_PRODUCTS = 0.05, 12
# Under noise the curvature only sets the steps' spread, so it may cost this share of training.
_NOISY_BUDGET, _NOISY_PRODUCTS = 0.25, 3


class ModelLandscape:
    def __init__(self, model: keras.Model, source: Source, tally: Tally) -> None:
        self.model, self._tally = model, tally
        self.objective = Objective(model, source.chunks(), seed=source.seed, team=source.team)
        self._given = self.objective.chunks  # as cut or mixed for this model
        self._tracker = CurvatureTracker(self.objective)
        self._curvature: float | None = None
        self._credit = 0.0
        self.use(source)

    def use(self, source: Source) -> None:
        self._source, self._version = source, source.version
        self._samples: dict[int, Chunks] = {}
        self.objective.summed_over = source.batch if source.given is None else source.given.count

    def release(self) -> None:
        self._samples, self.objective.chunks = {}, self._source.chunks()

    @property
    def count(self) -> int:
        return self._source.count

    def trained_on(self, examples: float) -> None:
        self._credit += _NOISY_BUDGET * examples

    def kept_loss_on_new_data(self) -> float | None:
        """Returns the kept weights' loss if the data has changed since it was last asked."""
        self._source.refresh()
        if self._version == self._source.version:
            return None
        self._version, self._samples = self._source.version, {}
        return self.loss(self._kept_vector())

    def loss(self, weights: Vector | None = None) -> float:
        self._charge(self._chunks(), LOSS)
        return self.objective.loss(weights)

    def squared_gradient(self, examples: int) -> float:
        gradient = self.objective.gradient(self._charge(self._sample(examples), GRADIENT))
        return float(np.square(gradient, dtype=np.float64).sum())

    def largest_curvature(self, examples: int) -> float:
        is_follow_up = self._source.sample.varies and self._curvature is not None
        if is_follow_up and self._credit < 0:
            return self._curvature or 0.0
        sample, most = self._sample(examples), _NOISY_PRODUCTS if is_follow_up else _MAX_PRODUCTS
        estimate = self._tracker.measure(tolerance=_TOLERANCE, max_products=most, sample=sample)
        self._charge(sample, PRODUCT * estimate.products)
        if self._source.sample.varies:
            self._credit = min(self._credit, 0.0)
            self._credit -= PRODUCT * estimate.products * self.objective.examples(sample)
        self._curvature = estimate.largest
        return estimate.largest

    def curvature_along_move(self, examples: int) -> float:
        move = self.objective.weights().astype(np.float64) - self._kept_vector()
        if not move.any():
            return 0.0
        direction = (move / np.linalg.norm(move)).astype(self.objective.dtype)
        image = self.objective.product(direction, self._charge(self._sample(examples), PRODUCT))
        return float(np.nan_to_num(direction @ image, posinf=0.0))

    def keep(self) -> None:
        self._kept = Snapshot(self._weights())
        self._kept_scale = Snapshot(loss_scale_variables(self.model))

    def go_back(self) -> None:
        self._kept.restore()
        self._kept_scale.restore()

    def get_state(self) -> dict[str, Any]:
        return {
            "passes": self._tally.passes,
            "kept": self._kept.values,
            "loss_scale": self._kept_scale.values,
            "eigenvector": self._tracker.vector,
            "measurements": self._tracker.measurements,
            "curvature": [self._curvature, self._credit],
            "is_current": self._version == self._source.version,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self._kept = Snapshot(self._weights(), state["kept"])
        self._kept_scale = Snapshot(loss_scale_variables(self.model), state.get("loss_scale"))
        self._tracker.vector = state["eigenvector"]
        self._tracker.measurements = state["measurements"]
        self._curvature, self._credit = state.get("curvature", (None, 0.0))
        is_current = state.get("is_current", self._source.given is not None)
        self._version = self._source.version - (not is_current)

    def _weights(self) -> list[keras.Variable]:
        return self.model.trainable_weights + self.model.non_trainable_weights

    def _kept_vector(self) -> Vector:
        kept = self._kept.values[: len(self.model.trainable_weights)]
        return np.concatenate([np.ravel(value) for value in kept], dtype=self.objective.dtype)

    def _chunks(self) -> Chunks:
        source = self._source
        self.objective.chunks = source.chunks() if source.given is None else self._given
        return self.objective.chunks

    def _sample(self, examples: int) -> Chunks:
        chunks, source = self._chunks(), self._source
        if examples >= self.count:
            return chunks
        if examples not in self._samples:
            share = examples if chunks.is_common else -(-examples // source.team.workers)
            self._samples[examples] = chunks.sample(share, source.seed)
        return self._samples[examples]

    def _charge(self, chunks: Chunks, cost: float) -> Chunks:
        self._tally.charge(cost, self.objective.examples(chunks))
        return chunks
