"""The paper's experiments on a quadratic: orderings, noise, rounding, m, and two rivals."""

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

SIZE, LOW, HIGH, LENGTH = 100, 0.2, 2.2, 32
NOISE_VARIANCE = 0.0005


class Quadratic:
    """½xᵀAx + bᵀx, where A is the path graph's Laplacian moved to the spectrum [low, HIGH]."""

    def __init__(self, low: float = LOW) -> None:
        differences = np.diff(np.eye(SIZE), axis=0)
        laplacian = differences.T @ differences
        self.matrix = laplacian * (HIGH - low) / np.linalg.eigvalsh(laplacian)[-1] + low * np.eye(
            SIZE
        )
        self.linear = np.random.default_rng(0).standard_normal(SIZE)
        self.optimum = np.linalg.solve(self.matrix, -self.linear)

    def descend(self, steps: Floats, variance: float = 0.0, dtype: str = "float64") -> Floats:
        """Returns the distance to the optimum before each step, and after the last."""
        generator = np.random.default_rng(1)
        matrix, linear = self.matrix.astype(dtype), self.linear.astype(dtype)
        points = [np.zeros(SIZE, dtype)]
        for step in steps.astype(dtype):
            noise = generator.normal(0, variance**0.5, SIZE).astype(dtype)
            points.append(points[-1] - step * (matrix @ points[-1] + linear) + noise)
        return np.linalg.norm(np.array(points) - self.optimum, axis=1)

    def line_search(self, start: Floats, count: int) -> Floats:
        points = [start]
        for _ in range(count):
            gradient = self.matrix @ points[-1] + self.linear
            step = gradient @ gradient / (gradient @ self.matrix @ gradient)
            points.append(points[-1] - step * gradient)
        return np.linalg.norm(np.array(points) - self.optimum, axis=1)


def orderings(path: pathlib.Path) -> None:
    orders = {
        "ascending": tf_fractal.ascending_steps(LOW, HIGH, LENGTH),
        "descending": tf_fractal.descending_steps(LOW, HIGH, LENGTH),
        "fractal": tf_fractal.fractal_steps(LOW, HIGH, LENGTH),
        "reversed": tf_fractal.fractal_steps(LOW, HIGH, LENGTH, reverse=True),
        "constant 0.9": np.full(LENGTH, 0.9),
    }
    cases = {
        "no noise": (0.0, "float64"),
        "noise": (NOISE_VARIANCE, "float64"),
        "float32": (0.0, "float32"),
    }
    problem, (figure, axes) = Quadratic(), plots.panels(1, 3)
    print(f"Distance to the optimum after {LENGTH} steps, and the farthest on the way")
    print(f"{'':14}" + "".join(f"{case:>10}" for case in [*cases, "farthest"]))
    for name, steps in orders.items():
        curves = [problem.descend(steps, *case) for case in cases.values()]
        values = [*(curve[-1] for curve in curves), curves[0].max()]
        print(f"{name:14}" + "".join(f"{value:10.1e}" for value in values))
        for ax, case, curve in zip(axes, cases, curves, strict=True):
            ax.semilogy(curve, label=name)
            ax.set(title=case, xlabel="step", ylabel="distance to the optimum")
    axes[0].legend(fontsize=8)
    plots.save(figure, path)


def overestimates(path: pathlib.Path, smallest: float = 0.01) -> None:
    problem, (figure, ax) = Quadratic(smallest), plots.panels(1, 1)
    lows = np.geomspace(smallest, HIGH, 25)
    table = []
    for low in lows:
        steps = tf_fractal.fractal_steps(low, HIGH, LENGTH)
        curve, worst = problem.descend(steps), theory.worst_case(steps, smallest, HIGH)
        bound = theory.overestimate_bound(low, HIGH, LENGTH, smallest)
        table.append([curve[-1] / curve[0], worst.factor, bound, worst.excursion])
    labels = ["error left", "worst case", "bound", "excursion"]
    print(f"Raising m above λ_min = {smallest} trades speed for stability")
    print(f"{'m':>8}" + "".join(f"{label:>12}" for label in labels))
    for low, row in zip(lows[::6], table[::6], strict=True):
        print(f"{low:8.3f}" + "".join(f"{value:12.3g}" for value in row))
    ax.loglog(lows, table, label=labels)
    ax.set(xlabel="m", ylabel="relative to the first error", title=f"λ_min = {smallest}")
    ax.legend(fontsize=8)
    plots.save(figure, path)


def rivals(path: pathlib.Path) -> None:
    problem, (figure, ax) = Quadratic(), plots.panels(1, 1)
    values, vectors = np.linalg.eigh(problem.matrix)
    # Equal gradient in the two extreme directions makes line search repeat one step size.
    worst_start = problem.optimum + vectors[:, 0] / values[0] + vectors[:, -1] / values[-1]
    tailored = tf_fractal.conjugate_gradient_steps(problem.matrix, problem.linear, LENGTH)
    curves = {
        "best constant rate": problem.descend(np.full(LENGTH, 2 / (LOW + HIGH))),
        "line search": problem.line_search(np.zeros(SIZE), LENGTH),
        "line search, worst start": problem.line_search(worst_start, LENGTH),
        "reversed fractal": problem.descend(tf_fractal.fractal_steps(LOW, HIGH, LENGTH, True)),
        "conjugate-gradient steps": problem.descend(tailored),
    }
    print(f"Share of the error left after {LENGTH} steps")
    for name, curve in curves.items():
        print(f"{name:26}{curve[-1] / curve[0]:9.1e}")
        ax.semilogy(curve / curve[0], label=name)
    ax.set(xlabel="step", ylabel="share of the error left")
    ax.legend(fontsize=8)
    plots.save(figure, path)


def main(folder: str) -> None:
    workdir = plots.make_workdir(folder)
    for experiment in (orderings, overestimates, rivals):
        experiment(workdir / f"{experiment.__name__}.png")


if __name__ == "__main__":
    flag = plots.define_workdir("quadratic")
    app.run(lambda _: main(flag.value))
