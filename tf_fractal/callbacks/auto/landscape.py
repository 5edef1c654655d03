"""A Keras model as the tuner sees it, with a tally of what the measurements cost."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tf_fractal.curvature.chunks import Chunks
from tf_fractal.curvature.estimate import CurvatureTracker
from tf_fractal.curvature.objective import Objective
from tf_fractal.hooks.snapshot import Snapshot

_LOSS_COST, _GRADIENT_COST, _PRODUCT_COST = 0.5, 1.0, 2.0
_TOLERANCE, _MAX_PRODUCTS = 0.05, 12


class ModelLandscape:
    def __init__(self, model: keras.Model, chunks: Chunks, seed: int) -> None:
        self.model = model
        self.objective = Objective(model, chunks, seed=seed)
        self.count = chunks.count
        self.passes = 0.0
        self._tracker = CurvatureTracker(self.objective)
        self._samples: dict[int, Chunks] = {}

    def loss(self) -> float:
        self.passes += _LOSS_COST
        return self._agreed(self.objective.loss())

    def squared_gradient(self, examples: int) -> float:
        gradient = self.objective.gradient(self._charge(examples, _GRADIENT_COST))
        return self._agreed(float(np.square(gradient, dtype=np.float64).sum()))

    def largest_curvature(self, examples: int) -> float:
        estimate = self._tracker.measure(
            tolerance=_TOLERANCE, max_products=_MAX_PRODUCTS, sample=self._sample(examples)
        )
        self._charge(examples, _PRODUCT_COST * estimate.products)
        return self._agreed(estimate.largest)

    def curvature_along_move(self, examples: int) -> float:
        now = Snapshot(self.model.trainable_weights).values
        moves = [(new - old).ravel() for new, old in zip(now, self._kept.values, strict=False)]
        move = np.concatenate(moves).astype(np.float64)
        if not move.any():
            return self._agreed(0.0)
        direction = (move / np.linalg.norm(move)).astype(self.objective.dtype)
        image = self.objective.product(direction, self._charge(examples, _PRODUCT_COST))
        return self._agreed(float(np.nan_to_num(direction @ image, posinf=0.0)))

    def keep(self) -> None:
        self._kept = Snapshot(self._weights())

    def go_back(self) -> None:
        self._kept.restore()

    def get_state(self) -> dict[str, Any]:
        return {
            "passes": self.passes,
            "kept": self._kept.values,
            "eigenvector": self._tracker.vector,
            "measurements": self._tracker.measurements,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self._kept = Snapshot(self._weights(), state["kept"])
        self.passes = state["passes"]
        self._tracker.vector = state["eigenvector"]
        self._tracker.measurements = state["measurements"]

    def _weights(self) -> list[keras.Variable]:
        return self.model.trainable_weights + self.model.non_trainable_weights

    def _sample(self, examples: int) -> Chunks:
        if examples not in self._samples:
            chunks = self.objective.chunks
            whole = examples >= self.count
            self._samples[examples] = (
                chunks if whole else chunks.sample(examples, self.objective.seed)
            )
        return self._samples[examples]

    def _charge(self, examples: int, cost: float) -> Chunks:
        sample = self._sample(examples)
        self.passes += cost * sample.count / self.count
        return sample

    def _agreed(self, value: float) -> float:
        """Averages over the workers, whose rounding may differ, so that all decide alike."""
        strategy = self.model.distribute_strategy
        if not isinstance(strategy, tf.distribute.MultiWorkerMirroredStrategy):
            return value
        values = strategy.experimental_distribute_values_from_function(
            lambda _: tf.constant(value, tf.float64)
        )
        return float(strategy.reduce("MEAN", values, axis=None))
