"""Where the guarantees end: a loss that is not quadratic, a spiky cycle, and a lock."""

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

WINDOW = 0.05  # how far from the passcode a rate may be


def log_cosh(path: pathlib.Path) -> None:
    """f(x) = log cosh x + 0.01x² is convex, with curvature well inside [m, M]."""
    bounds, points = (0.01, 5.0, 32), [2.0]
    for step in tf_fractal.fractal_steps(*bounds):
        points.append(points[-1] - step * (np.tanh(points[-1]) + 0.02 * points[-1]))
    bound = points[0] * theory.contraction(*bounds)
    print(f"log cosh: ends at x = {points[-1]:.4f}; a quadratic would end within {bound:.4f}")
    figure, ax = plots.panels(1, 1)
    ax.semilogy(np.abs(points), "o-", markersize=3, label="fractal steps")
    ax.axhline(bound, color="black", linestyle="dashed", label="a quadratic's bound at the end")
    ax.set(xlabel="step", ylabel="|x|", title="log cosh x + 0.01x²")
    ax.legend(fontsize=8)
    plots.save(figure, path)


def spiky(path: pathlib.Path, large: float = 100.0, length: int = 11) -> None:
    """One large step and ten small ones, on curvatures between their reciprocals."""
    cycles = {
        "spiky": tf_fractal.spiky_steps(1.0, large, length),
        "fractal": tf_fractal.fractal_steps(1 / large, 1.0, length),
    }
    curvatures = np.geomspace(1 / large, 1.0, 500)
    figure, ax = plots.panels(1, 1)
    for name, steps in cycles.items():
        factor = theory.worst_case_factor(steps, 1 / large, 1.0)
        print(f"{name}: a cycle multiplies the worst error by {factor:.3f}")
        ax.semilogx(
            curvatures, np.abs(np.prod(1 - np.outer(curvatures, steps), axis=1)), label=name
        )
    ax.axhline(1, color="black", linewidth=0.5)
    ax.set(xlabel="curvature", ylabel="error after one cycle")
    ax.legend()
    plots.save(figure, path)


def _ramp(u: Floats) -> tuple[Floats, Floats]:
    """Returns a smooth rise from 0 at u ≤ 0 to 1 at u ≥ 1, and its slope."""
    u = np.clip(u, 0, 1)
    return u**3 * (10 - 15 * u + 6 * u**2), 30 * u**2 * (1 - u) ** 2


def lock(x: Floats, passcode: Floats) -> tuple[float, Floats]:
    """Returns the value and gradient of a function that only `passcode` descends to the bottom.

    Coordinate t has slope −1 at zero and is flat from half a window on. Its slope counts only
    while every earlier coordinate sits in the window around its own entry of the passcode.
    """
    offsets = (x - passcode) / WINDOW
    closed, closing = _ramp(2 * np.abs(offsets) - 1)
    gates, gate_slopes = 1 - closed, -closing * 2 * np.sign(offsets) / WINDOW
    spent, spending = _ramp(2 * np.abs(x) / WINDOW)
    tilts, tilt_slopes = -x * (1 - spent), spent - 1 + spending * 2 * np.abs(x) / WINDOW
    # From the last coordinate back: f_t = tilt_t + gate_t · (f_{t+1} − 1).
    value, gradient = 0.0, np.zeros(len(x))
    for t in reversed(range(len(x))):
        gradient *= gates[t]
        gradient[t] = tilt_slopes[t] + gate_slopes[t] * (value - 1)
        value = tilts[t] + gates[t] * (value - 1)
    return float(value), gradient


def combination_lock(path: pathlib.Path) -> None:
    passcode = np.random.default_rng(0).uniform(0.5, 3.0, 8)
    one_wrong = passcode + 2 * WINDOW * (np.arange(len(passcode)) == 4)
    attempts = {
        "the passcode": passcode,
        "fifth rate off by 0.1": one_wrong,
        "constant": np.full(len(passcode), passcode[0]),
        "fractal": tf_fractal.fractal_steps(1 / 3.0, 1 / 0.5, len(passcode)),
    }
    figure, ax = plots.panels(1, 1)
    for name, steps in attempts.items():
        points = [np.zeros(len(passcode))]
        for step in steps:
            points.append(points[-1] - step * lock(points[-1], passcode)[1])
        values = [lock(point, passcode)[0] for point in points]
        print(f"lock, {name}: ends at {values[-1] + 0:.0f}; the bottom is {-len(passcode)}")
        ax.plot(values, "o-", markersize=3, label=name)
    ax.set(xlabel="step", ylabel="f", title="combination lock")
    ax.legend(fontsize=8)
    plots.save(figure, path)


def main(folder: str) -> None:
    workdir = plots.make_workdir(folder)
    for experiment in (log_cosh, spiky, combination_lock):
        experiment(workdir / f"{experiment.__name__}.png")


if __name__ == "__main__":
    flag = plots.define_workdir("counterexamples")
    app.run(lambda _: main(flag.value))
