"""The largest eigenvalue of a loss's Hessian."""

import dataclasses
from typing import Any

import keras
import numpy as np

from tf_fractal import checks
from tf_fractal.data.chunks import Chunks, given_chunks
from tf_fractal.evaluation.objective import Objective, prepared
from tf_fractal.steps.lanczos import Vector, largest_eigenpair
from tf_fractal.threads import one_blas_thread

# A random start can look converged by chance for its first few products.
_MIN_PRODUCTS_COLD, _MIN_PRODUCTS_WARM = 4, 2
# Noise in a warm start lets a direction that has since become sharper be found.
_WARM_NOISE = 0.1
_BASIS_BYTES = 2**29


@dataclasses.dataclass(frozen=True)
class CurvatureEstimate:
    """The result of `estimate_curvature`.

    Attributes:
        largest: The largest signed eigenvalue. If not converged, it is too low.
        converged: Whether `residual` came within the tolerance.
        products: The Hessian-vector products it took; each costs two gradient passes.
        residual: An eigenvalue lies at most this far from `largest`.
        finite_differences: Whether an op had no second derivative, so that the products came
            from differences of gradients.
    """

    largest: float
    converged: bool
    products: int
    residual: float
    finite_differences: bool


class CurvatureTracker:
    """Measures again and again as the weights move, starting from the last top eigenvector."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self.vector: Vector | None = None
        self.measurements = 0

    @one_blas_thread()
    def measure(
        self, chunks: Chunks, *, tolerance: float, max_products: int, weights: Vector | None = None
    ) -> CurvatureEstimate:
        """Measures at `weights`, or at the model's own."""
        objective = self._objective
        if weights is None:
            weights = objective.weights()
        generator = np.random.default_rng([objective.seed, self.measurements])
        self.measurements += 1
        start = generator.standard_normal(objective.size, np.float32).astype(objective.dtype)
        if self.vector is not None:
            start = self.vector + start * (_WARM_NOISE / float(np.linalg.norm(start)))
        try:
            pair = largest_eigenpair(
                lambda vector: objective.product(chunks, vector, weights),
                start,
                tolerance=tolerance,
                max_products=max_products,
                min_products=_MIN_PRODUCTS_COLD if self.vector is None else _MIN_PRODUCTS_WARM,
                basis_size=int(np.clip(_BASIS_BYTES // start.nbytes, 4, 32)),
            )
        except FloatingPointError:
            raise FloatingPointError(
                "The curvature is not finite. Check the data and the weights for NaN and infinity."
            ) from None
        self.vector = pair.vector
        return CurvatureEstimate(
            pair.value, pair.converged, pair.products, pair.residual, objective.uses_differences
        )


def estimate_curvature(
    model: keras.Model,
    x: Any,
    y: Any = None,
    *,
    sample_weight: Any = None,
    batch_size: int | None = None,
    training: bool = True,
    tolerance: float = 1e-3,
    max_products: int = 100,
    seed: int = 0,
) -> CurvatureEstimate:
    """Finds the largest eigenvalue of the compiled loss's Hessian, regularisers included.

    Gradient descent is stable at rates below `2 / largest`. The model is left as it was.

    Args:
        model: A compiled model.
        x: Inputs, or a finite dataset of batches as `fit` takes them.
        y: Targets.
        sample_weight: Weights, as in `fit`.
        batch_size: The most examples to hold at once. By default a dataset keeps its batches,
            and arrays are cut into chunks of about a million input values.
        training: Use batch statistics and fixed dropout masks, as the training step does.
        tolerance: Stop when the residual is this fraction of the value.
        max_products: Stop after this many Hessian-vector products.
        seed: Fixes the starting vector and the dropout masks.
    """
    tolerance = checks.positive("tolerance", tolerance)
    max_products = checks.integer("max_products", max_products)
    training, seed = checks.boolean("training", training), checks.integer("seed", seed, 0)
    chunks = given_chunks(x, y, sample_weight, batch_size=batch_size)
    chunks = prepared(model, chunks, training, seed)
    tracker = CurvatureTracker(Objective(model, training=training, seed=seed))
    return tracker.measure(chunks, tolerance=tolerance, max_products=max_products)
