"""Hessian-vector products that this package's Lanczos and SciPy's `eigsh` need during training."""

from collections.abc import Iterator

import keras
import numpy as np
from scipy.sparse import linalg

import tf_fractal
from benchmarks import common
from tf_fractal.curvature.estimate import CurvatureTracker
from tf_fractal.data.chunks import Chunks, given_chunks
from tf_fractal.evaluation.objective import Objective
from tf_fractal.steps.lanczos import Vector

TOLERANCE, MEASUREMENTS = 0.01, 8


class Arpack:
    """`eigsh`, warm-started from its last eigenvector."""

    def __init__(self, objective: Objective, chunks: Chunks, basis_size: int) -> None:
        self._objective, self._chunks, self._basis_size = objective, chunks, basis_size
        self._vector = np.random.default_rng(0).normal(size=objective.size)

    def measure(self) -> tuple[float, int]:
        self._products = 0
        operator = linalg.LinearOperator(
            (self._objective.size,) * 2, self._product, dtype="float32"
        )
        values, vectors = linalg.eigsh(
            operator, 1, which="LA", v0=self._vector, ncv=self._basis_size, tol=TOLERANCE
        )
        self._vector = vectors[:, 0]
        return float(values[0]), self._products

    def _product(self, vector: Vector) -> Vector:
        self._products += 1
        return self._objective.product(self._chunks, vector.astype("float32"))


def rows(name: str, hidden: list[int]) -> Iterator[list[str]]:
    keras.utils.set_random_seed(0)
    data = common.mnist(4096)
    optimizer = keras.optimizers.SGD(tf_fractal.FractalSchedule(0.1))
    model = common.compiled(common.classifier((784,), hidden), optimizer)
    objective, chunks = Objective(model), given_chunks(*data)
    ours = CurvatureTracker(objective)
    rivals = [Arpack(objective, chunks, size) for size in (4, 20)]
    results = []
    for _ in range(MEASUREMENTS):
        truth = CurvatureTracker(objective).measure(chunks, tolerance=1e-5, max_products=200)
        estimate = ours.measure(chunks, tolerance=TOLERANCE, max_products=100)
        found = [(estimate.largest, estimate.products), *(rival.measure() for rival in rivals)]
        results.append([(products, abs(value / truth.largest - 1)) for value, products in found])
        common.fit(model, common.batches(data, 4096), 16)
    solvers = ["Lanczos", "`eigsh`, ncv=4", "`eigsh`, ncv=20 (its default)"]
    for solver, values in zip(solvers, np.swapaxes(results, 0, 1), strict=True):
        yield [name, solver, f"{values[:, 0].mean():.1f}", f"{values[:, 1].max():.2%}"]


if __name__ == "__main__":
    common.print_table(
        ["Model", "Solver", "Mean products", "Worst error"],
        [*rows("logistic", []), *rows("784-64-10 ReLU", [64])],
    )
