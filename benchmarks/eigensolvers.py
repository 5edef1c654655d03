"""Measures the Hessian-vector products that our Lanczos iteration and SciPy's `eigsh` need.

Each solver tracks the largest eigenvalue as a model trains, starting from its last eigenvector.

Usage: python -m benchmarks.eigensolvers
"""

from collections.abc import Iterator

import keras
import numpy as np
from scipy.sparse import linalg

import tf_fractal
from benchmarks import common, markdown
from tf_fractal.curvature.estimate import CurvatureTracker
from tf_fractal.data.chunks import Chunks, given_chunks
from tf_fractal.evaluation.objective import Objective
from tf_fractal.steps.lanczos import Vector

_TOLERANCE = 0.01
_MEASUREMENTS = 8
_UPDATES_BETWEEN = 16
_EXAMPLES = 4096


class Arpack:
    """Runs `eigsh`, each time from the eigenvector that it found last."""

    def __init__(self, objective: Objective, chunks: Chunks, basis_size: int) -> None:
        self._objective = objective
        self._chunks = chunks
        self._basis_size = basis_size
        self._vector = np.random.default_rng(0).normal(size=objective.size)
        self._products = 0

    def measure(self) -> tuple[float, int]:
        """Returns the largest eigenvalue, and the number of products that it took."""
        self._products = 0
        size = self._objective.size
        operator = linalg.LinearOperator((size, size), self._product, dtype="float32")
        values, vectors = linalg.eigsh(
            operator, 1, which="LA", v0=self._vector, ncv=self._basis_size, tol=_TOLERANCE
        )
        self._vector = vectors[:, 0]
        return float(values[0]), self._products

    def _product(self, vector: Vector) -> Vector:
        self._products += 1
        return self._objective.product(self._chunks, vector.astype("float32"))


def rows(name: str, hidden: list[int]) -> Iterator[list[str]]:
    """Yields each solver's mean products and worst error, on a model with these hidden widths."""
    keras.utils.set_random_seed(0)
    data = common.mnist(_EXAMPLES)
    optimizer = keras.optimizers.SGD(tf_fractal.FractalSchedule(0.1))
    model = common.compiled(common.classifier((784,), hidden), optimizer)
    objective = Objective(model)
    chunks = given_chunks(*data)
    tracker = CurvatureTracker(objective)

    def lanczos() -> tuple[float, int]:
        estimate = tracker.measure(chunks, tolerance=_TOLERANCE, max_products=100)
        return estimate.largest, estimate.products

    solvers = {
        "Lanczos": lanczos,
        "`eigsh`, ncv=4": Arpack(objective, chunks, 4).measure,
        "`eigsh`, ncv=20 (its default)": Arpack(objective, chunks, 20).measure,
    }
    products: dict[str, list[int]] = {solver: [] for solver in solvers}
    errors: dict[str, list[float]] = {solver: [] for solver in solvers}
    for _ in range(_MEASUREMENTS):
        reference = CurvatureTracker(objective).measure(chunks, tolerance=1e-5, max_products=200)
        for solver, measure in solvers.items():
            largest, count = measure()
            products[solver].append(count)
            errors[solver].append(abs(largest / reference.largest - 1))
        common.fit(model, common.batches(data, _EXAMPLES), _UPDATES_BETWEEN)
    for solver in solvers:
        yield [name, solver, f"{np.mean(products[solver]):.1f}", f"{max(errors[solver]):.2%}"]


if __name__ == "__main__":
    markdown.print_table(
        ["Model", "Solver", "Mean products", "Worst error"],
        [*rows("logistic", []), *rows("784-64-10 ReLU", [64])],
    )
