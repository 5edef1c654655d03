"""The paper's three experiments on a quadratic, each with a table and a plot.

They show what the order of the steps does under noise and rounding, what too high a smallest
curvature costs, and how fractal steps compare with line search and conjugate gradient.
"""

import pathlib
import sys

sys.path.insert(0, str(pathlib.Path(__file__).resolve().parent.parent))

from examples import plots  # isort: skip

import numpy as np
from absl import app
from numpy.typing import NDArray

import tf_fractal
from tf_fractal import theory

Floats = NDArray[np.float64]

DIMENSIONS = 100
MIN_CURVATURE = 0.2
MAX_CURVATURE = 2.2
LENGTH = 32
NOISE_VARIANCE = 0.0005


class Quadratic:
    """The loss ½xᵀAx + bᵀx, whose curvatures run from `min_curvature` to `MAX_CURVATURE`.

    Attributes:
        hessian: A, the Laplacian of a path graph, scaled and shifted.
        linear_term: b, a standard normal vector.
        optimum: The x at which the loss is lowest.
    """

    def __init__(self, min_curvature: float = MIN_CURVATURE) -> None:
        identity = np.eye(DIMENSIONS)
        differences = np.diff(identity, axis=0)
        laplacian = differences.T @ differences
        largest_eigenvalue = np.linalg.eigvalsh(laplacian)[-1]
        scaled = laplacian * (MAX_CURVATURE - min_curvature) / largest_eigenvalue
        self.hessian = scaled + min_curvature * identity
        self.linear_term = np.random.default_rng(0).standard_normal(DIMENSIONS)
        self.optimum = np.linalg.solve(self.hessian, -self.linear_term)

    def descend(self, steps: Floats, variance: float = 0.0, dtype: str = "float64") -> Floats:
        """Runs gradient descent from zero, and returns each point's distance to the optimum.

        Args:
            steps: The learning rates.
            variance: The variance of the noise that is added to each coordinate at each step.
            dtype: The precision to compute in.
        """
        generator = np.random.default_rng(1)
        hessian = self.hessian.astype(dtype)
        linear_term = self.linear_term.astype(dtype)
        points = [np.zeros(DIMENSIONS, dtype)]
        for step in steps.astype(dtype):
            x = points[-1]
            gradient = hessian @ x + linear_term
            noise = generator.normal(0, variance**0.5, DIMENSIONS).astype(dtype)
            points.append(x - step * gradient + noise)
        return self._distances(points)

    def line_search(self, start: Floats, count: int) -> Floats:
        """Takes `count` steps of exact line search, and returns the distances to the optimum."""
        points = [start]
        for _ in range(count):
            x = points[-1]
            gradient = self.hessian @ x + self.linear_term
            step = gradient @ gradient / (gradient @ self.hessian @ gradient)
            points.append(x - step * gradient)
        return self._distances(points)

    def _distances(self, points: list[Floats]) -> Floats:
        return np.linalg.norm(np.array(points) - self.optimum, axis=1)


def orderings(path: pathlib.Path) -> None:
    """Compares orders of the same steps, in exact arithmetic, under noise and in float32."""
    cycle = (MIN_CURVATURE, MAX_CURVATURE, LENGTH)
    orders = {
        "ascending": tf_fractal.ascending_steps(*cycle),
        "descending": tf_fractal.descending_steps(*cycle),
        "fractal": tf_fractal.fractal_steps(*cycle),
        "reversed": tf_fractal.fractal_steps(*cycle, reverse=True),
        "constant 0.9": np.full(LENGTH, 0.9),
    }
    conditions = {
        "no noise": (0.0, "float64"),
        "noise": (NOISE_VARIANCE, "float64"),
        "float32": (0.0, "float32"),
    }
    problem = Quadratic()
    figure, axes = plots.new_figure(panels=len(conditions))
    print(f"Distance to the optimum after {LENGTH} steps, and the farthest on the way")
    print(f"{'':14}" + "".join(f"{heading:>10}" for heading in [*conditions, "farthest"]))
    for name, steps in orders.items():
        curves = [problem.descend(steps, *condition) for condition in conditions.values()]
        last_distances = [curve[-1] for curve in curves]
        farthest = curves[0].max()
        print(f"{name:14}" + "".join(f"{value:10.1e}" for value in [*last_distances, farthest]))
        for ax, title, curve in zip(axes, conditions, curves, strict=True):
            ax.semilogy(curve, label=name)
            ax.set(title=title, xlabel="step", ylabel="distance to the optimum")
    axes[0].legend(fontsize=8)
    plots.save(figure, path)


def overestimates(path: pathlib.Path, true_min_curvature: float = 0.01) -> None:
    """Shows that a cycle whose m is above the true smallest curvature is slower but steadier."""
    problem = Quadratic(true_min_curvature)
    guesses = np.geomspace(true_min_curvature, MAX_CURVATURE, 25)
    labels = ["error left", "worst case", "bound", "excursion"]
    results = []
    for guess in guesses:
        steps = tf_fractal.fractal_steps(guess, MAX_CURVATURE, LENGTH)
        distances = problem.descend(steps)
        worst = theory.worst_case(steps, true_min_curvature, MAX_CURVATURE)
        bound = theory.overestimate_bound(guess, MAX_CURVATURE, LENGTH, true_min_curvature)
        results.append([distances[-1] / distances[0], worst.factor, bound, worst.excursion])

    print(f"Raising m above λ_min = {true_min_curvature} trades speed for stability")
    print(f"{'m':>8}" + "".join(f"{label:>12}" for label in labels))
    for guess, row in zip(guesses[::6], results[::6], strict=True):
        print(f"{guess:8.3f}" + "".join(f"{value:12.3g}" for value in row))

    figure, ax = plots.new_figure()
    ax.loglog(guesses, results, label=labels)
    ax.set(xlabel="m", ylabel="relative to the first error", title=f"λ_min = {true_min_curvature}")
    ax.legend(fontsize=8)
    plots.save(figure, path)


def rivals(path: pathlib.Path) -> None:
    """Compares fractal steps with a constant rate, line search and conjugate gradient."""
    problem = Quadratic()
    curvatures, directions = np.linalg.eigh(problem.hessian)
    # Equal gradient in the two extreme directions makes line search repeat one step size.
    flat_offset = directions[:, 0] / curvatures[0]
    sharp_offset = directions[:, -1] / curvatures[-1]
    worst_start = problem.optimum + flat_offset + sharp_offset

    constant = np.full(LENGTH, 2 / (MIN_CURVATURE + MAX_CURVATURE))
    fractal = tf_fractal.fractal_steps(MIN_CURVATURE, MAX_CURVATURE, LENGTH, reverse=True)
    conjugate = tf_fractal.conjugate_gradient_steps(problem.hessian, problem.linear_term, LENGTH)
    curves = {
        "best constant rate": problem.descend(constant),
        "line search": problem.line_search(np.zeros(DIMENSIONS), LENGTH),
        "line search, worst start": problem.line_search(worst_start, LENGTH),
        "reversed fractal": problem.descend(fractal),
        "conjugate-gradient steps": problem.descend(conjugate),
    }

    figure, ax = plots.new_figure()
    print(f"Share of the error left after {LENGTH} steps")
    for name, distances in curves.items():
        shares = distances / distances[0]
        print(f"{name:26}{shares[-1]:9.1e}")
        ax.semilogy(shares, label=name)
    ax.set(xlabel="step", ylabel="share of the error left")
    ax.legend(fontsize=8)
    plots.save(figure, path)


def main(directory: str) -> None:
    """Runs the three experiments, and saves their plots in `directory`."""
    workdir = plots.make_workdir(directory)
    orderings(workdir / "orderings.png")
    overestimates(workdir / "overestimates.png")
    rivals(workdir / "rivals.png")


if __name__ == "__main__":
    workdir_flag = plots.define_workdir("quadratic")
    app.run(lambda _: main(workdir_flag.value))
