"""Estimates the largest eigenvalue of a loss's Hessian, by the Lanczos method."""

import dataclasses
from typing import Any

import keras
import numpy as np

from tf_fractal import checks
from tf_fractal.data.chunks import Chunks, given_chunks
from tf_fractal.evaluation.objective import Objective, prepare
from tf_fractal.steps.lanczos import Vector, largest_eigenpair
from tf_fractal.threads import one_blas_thread

# A random start can look converged by chance for its first few products.
_MIN_PRODUCTS_COLD = 4
_MIN_PRODUCTS_WARM = 2
# Noise in a warm start lets a direction that has since become sharper be found.
_WARM_START_NOISE = 0.1
# The Lanczos basis takes about this much memory, within these limits on its vectors.
_BASIS_BYTES = 2**29
_MIN_BASIS_SIZE = 4
_MAX_BASIS_SIZE = 32


@dataclasses.dataclass(frozen=True)
class CurvatureEstimate:
    """Holds the result of `estimate_curvature`.

    Attributes:
        largest: The largest signed eigenvalue of the Hessian. If the estimate has not converged,
            it is too low.
        converged: Whether `residual` came within the tolerance.
        products: The number of Hessian-vector products taken. Each costs two gradient passes.
        residual: A bound on the distance from `largest` to an eigenvalue.
        finite_differences: Whether an operation had no second derivative, so that the products
            came from differences of gradients.

    Examples:
        The loss (3w − y)² has a second derivative of 18:

        >>> import keras
        >>> import numpy as np
        >>> import tf_fractal
        >>> model = keras.Sequential([keras.layers.Dense(1, use_bias=False)])
        >>> model.compile(loss="mse")
        >>> estimate = tf_fractal.estimate_curvature(model, np.array([[3.0]]), np.array([[1.0]]))
        >>> round(estimate.largest, 3), estimate.converged, estimate.products
        (18.0, True, 1)
    """

    largest: float
    converged: bool
    products: int
    residual: float
    finite_differences: bool


class CurvatureTracker:
    """Measures the largest curvature repeatedly, each time starting from the last eigenvector.

    Attributes:
        vector: The top eigenvector at the last measurement, if there was one.
        measurements: The number of measurements so far, which seeds the next one's noise.
    """

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self.vector: Vector | None = None
        self.measurements = 0

    @one_blas_thread()
    def measure(
        self, chunks: Chunks, *, tolerance: float, max_products: int, weights: Vector | None = None
    ) -> CurvatureEstimate:
        """Returns the largest curvature of the loss over `chunks`.

        Args:
            chunks: The data.
            tolerance: Stop when the residual is this fraction of the value.
            max_products: Stop after this many Hessian-vector products.
            weights: Where to measure; by default, at the model's own weights.

        Raises:
            FloatingPointError: If the curvature is not finite.
        """
        objective = self._objective
        if weights is None:
            weights = objective.weights()
        start = self._starting_vector()
        self.measurements += 1
        min_products = _MIN_PRODUCTS_COLD if self.vector is None else _MIN_PRODUCTS_WARM
        basis_size = np.clip(_BASIS_BYTES // start.nbytes, _MIN_BASIS_SIZE, _MAX_BASIS_SIZE)
        try:
            pair = largest_eigenpair(
                lambda vector: objective.product(chunks, vector, weights),
                start,
                tolerance=tolerance,
                max_products=max_products,
                min_products=min_products,
                basis_size=int(basis_size),
            )
        except FloatingPointError:
            raise FloatingPointError(
                "The curvature is not finite. Check the data and the weights for NaN and infinity."
            ) from None
        self.vector = pair.vector
        return CurvatureEstimate(
            largest=pair.value,
            converged=pair.converged,
            products=pair.products,
            residual=pair.residual,
            finite_differences=objective.uses_differences,
        )

    def _starting_vector(self) -> Vector:
        """Returns the last eigenvector with a little noise, or only noise if there is none."""
        objective = self._objective
        generator = np.random.default_rng([objective.seed, self.measurements])
        noise = generator.standard_normal(objective.size, np.float32).astype(objective.dtype)
        if self.vector is None:
            return noise
        return self.vector + noise * (_WARM_START_NOISE / float(np.linalg.norm(noise)))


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

    Gradient descent is stable at rates below `2 / largest`, though the curvature can rise as
    training goes on. The model's weights, statistics, metrics and random state stay as they are.

    Args:
        model: A compiled model, on any back end. It must not wrap a `torch.nn.Module`.
        x: Inputs, or a finite dataset of batches as `fit` takes them. A dataset should give the
            same examples on every pass.
        y: Targets, unless `x` is a dataset.
        sample_weight: Sample weights as in `fit`, unless `x` is a dataset.
        batch_size: The most examples to evaluate at once. By default a dataset keeps its batches,
            and arrays are cut into chunks of about a million input values.
        training: Whether to use batch statistics and dropout, as a training step does. The
            dropout masks are fixed.
        tolerance: Stop when the residual is this fraction of the value.
        max_products: Stop after this many Hessian-vector products.
        seed: Fixes the starting vector and the dropout masks.

    Returns:
        A `CurvatureEstimate`, whose `largest` is the eigenvalue.

    Raises:
        TypeError: If an argument is of the wrong type.
        ValueError: If the model is not compiled or has no trainable weights, if the data is empty
            or endless, or if a number is out of range.
        FloatingPointError: If the curvature is not finite, as when the data holds NaN.

    Examples:
        The Hessian of this linear model's mean squared error has the eigenvalues 1 and 4, so
        gradient descent on it is stable at rates below 0.5:

        >>> import keras
        >>> import numpy as np
        >>> import tf_fractal
        >>> x = np.array([[1.0, 0.0], [0.0, 2.0]])
        >>> y = np.array([[1.0], [1.0]])
        >>> model = keras.Sequential([keras.layers.Dense(1, use_bias=False)])
        >>> model.compile(loss="mse")
        >>> estimate = tf_fractal.estimate_curvature(model, x, y)
        >>> round(estimate.largest, 3)
        4.0
        >>> round(2 / estimate.largest, 3)
        0.5
    """
    tolerance = checks.positive("tolerance", tolerance)
    max_products = checks.integer("max_products", max_products)
    training = checks.boolean("training", training)
    seed = checks.integer("seed", seed, 0)
    chunks = given_chunks(x, y, sample_weight, batch_size=batch_size)
    chunks = prepare(model, chunks, training, seed)
    tracker = CurvatureTracker(Objective(model, training=training, seed=seed))
    return tracker.measure(chunks, tolerance=tolerance, max_products=max_products)
