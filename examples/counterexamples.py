"""Three cases in which the guarantees of fractal steps do not hold, each with a plot.

They are the paper's: a convex loss that is not quadratic, a cycle with a single large step, and a
loss that only one sequence of rates can descend.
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

WINDOW = 0.05  # how far from the lock's passcode a rate may be


def log_cosh(path: pathlib.Path) -> None:
    """Shows that the bound for quadratics fails on f(x) = log cosh x + 0.01x².

    That function is convex, and its curvature stays well inside the cycle's bounds.
    """
    cycle = (0.01, 5.0, 32)  # m, M and T
    points = [2.0]
    for step in tf_fractal.fractal_steps(*cycle):
        x = points[-1]
        gradient = np.tanh(x) + 0.02 * x
        points.append(x - step * gradient)
    bound = points[0] * theory.contraction(*cycle)
    print(f"log cosh: ends at x = {points[-1]:.4f}; a quadratic would end within {bound:.4f}")

    figure, ax = plots.new_figure()
    ax.semilogy(np.abs(points), "o-", markersize=3, label="fractal steps")
    ax.axhline(bound, color="black", linestyle="dashed", label="a quadratic's bound at the end")
    ax.set(xlabel="step", ylabel="|x|", title="log cosh x + 0.01x²")
    ax.legend(fontsize=8)
    plots.save(figure, path)


def spiky(path: pathlib.Path, large_step: float = 100.0, length: int = 11) -> None:
    """Shows that one large step among steps of 1 is unstable where a fractal cycle is not."""
    min_curvature = 1 / large_step
    cycles = {
        "spiky": tf_fractal.spiky_steps(1.0, large_step, length),
        "fractal": tf_fractal.fractal_steps(min_curvature, 1.0, length),
    }
    curvatures = np.geomspace(min_curvature, 1.0, 500)
    figure, ax = plots.new_figure()
    for name, steps in cycles.items():
        worst_factor = theory.worst_case_factor(steps, min_curvature, 1.0)
        print(f"{name}: a cycle multiplies the worst error by {worst_factor:.3f}")
        errors = np.prod(1 - np.outer(curvatures, steps), axis=1)
        ax.semilogx(curvatures, np.abs(errors), label=name)
    ax.axhline(1, color="black", linewidth=0.5)
    ax.set(xlabel="curvature", ylabel="error after one cycle")
    ax.legend()
    plots.save(figure, path)


def smooth_step(u: Floats) -> tuple[Floats, Floats]:
    """Returns the value and slope of a smooth rise from 0 at u ≤ 0 to 1 at u ≥ 1."""
    u = np.clip(u, 0, 1)
    value = u**3 * (10 - 15 * u + 6 * u**2)
    slope = 30 * u**2 * (1 - u) ** 2
    return value, slope


def lock(x: Floats, passcode: Floats) -> tuple[float, Floats]:
    """Returns the value and gradient of a function that only the rates in `passcode` descend.

    Each coordinate has a *tilt*, with slope −1 at zero, which is flat from half a window on. It
    also has a *gate*, which is 1 around the coordinate's entry of the passcode and 0 elsewhere. A
    coordinate's tilt counts only while the gates of all earlier ones are open.
    """
    offsets = (x - passcode) / WINDOW
    closed, closed_slopes = smooth_step(2 * np.abs(offsets) - 1)
    gates = 1 - closed
    gate_slopes = -closed_slopes * 2 * np.sign(offsets) / WINDOW

    faded, faded_slopes = smooth_step(2 * np.abs(x) / WINDOW)
    tilts = -x * (1 - faded)
    tilt_slopes = faded - 1 + faded_slopes * 2 * np.abs(x) / WINDOW

    # From the last coordinate back: f_t = tilt_t + gate_t · (f_{t+1} − 1).
    value = 0.0
    gradient = np.zeros(len(x))
    for t in reversed(range(len(x))):
        gradient *= gates[t]
        gradient[t] = tilt_slopes[t] + gate_slopes[t] * (value - 1)
        value = tilts[t] + gates[t] * (value - 1)
    return float(value), gradient


def descend_lock(steps: Floats, passcode: Floats) -> list[float]:
    """Runs gradient descent on the lock from zero, and returns its value at each point."""
    x = np.zeros(len(passcode))
    value, gradient = lock(x, passcode)
    values = [value]
    for step in steps:
        x = x - step * gradient
        value, gradient = lock(x, passcode)
        values.append(value)
    return values


def combination_lock(path: pathlib.Path, length: int = 8) -> None:
    """Shows that no one schedule suits every loss that is not convex."""
    min_rate = 0.5
    max_rate = 3.0
    passcode = np.random.default_rng(0).uniform(min_rate, max_rate, length)
    one_wrong = passcode.copy()
    one_wrong[4] += 2 * WINDOW
    attempts = {
        "the passcode": passcode,
        "fifth rate off by 0.1": one_wrong,
        "constant": np.full(length, passcode[0]),
        "fractal": tf_fractal.fractal_steps(1 / max_rate, 1 / min_rate, length),
    }
    figure, ax = plots.new_figure()
    for name, steps in attempts.items():
        values = descend_lock(steps, passcode)
        print(f"lock, {name}: ends at {round(values[-1])}; the bottom is {-length}")
        ax.plot(values, "o-", markersize=3, label=name)
    ax.set(xlabel="step", ylabel="f", title="combination lock")
    ax.legend(fontsize=8)
    plots.save(figure, path)


def main(directory: str) -> None:
    """Runs the three experiments, and saves their plots in `directory`."""
    workdir = plots.make_workdir(directory)
    log_cosh(workdir / "log_cosh.png")
    spiky(workdir / "spiky.png")
    combination_lock(workdir / "combination_lock.png")


if __name__ == "__main__":
    workdir_flag = plots.define_workdir("counterexamples")
    app.run(lambda _: main(workdir_flag.value))
