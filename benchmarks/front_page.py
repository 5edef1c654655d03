"""Draws the README's chart: a fractal cycle, and its gain on a ridge regression of real digits.

Usage: python -m benchmarks.front_page
"""

import numpy as np
from matplotlib.figure import Figure
from sklearn import datasets

import tf_fractal
from benchmarks import common
from tf_fractal.checks import Floats

_PENALTY = 0.02
_CYCLE_LENGTH = 32
_CYCLES = 4


def ridge_regression() -> tuple[Floats, Floats]:
    """Returns the problem's Hessian and its optimal weights."""
    pixels, labels = datasets.load_digits(return_X_y=True)
    x = pixels / 16
    y = np.eye(10)[labels]
    hessian = x.T @ x / len(x) + _PENALTY * np.eye(x.shape[1])
    return hessian, np.linalg.solve(hessian, x.T @ y / len(x))


def excess_losses(hessian: Floats, optimum: Floats, cycle: Floats) -> list[float]:
    """Returns the loss above the optimum before each update and after the last, from zero."""
    errors = [-optimum]
    for rate in np.tile(cycle, _CYCLES):
        errors.append(errors[-1] - rate * hessian @ errors[-1])
    return [np.vdot(error, hessian @ error) / 2 for error in errors]


def draw() -> Figure:
    """Returns the rates and the losses of a fractal cycle, beside the best constant rate's."""
    hessian, optimum = ridge_regression()
    smallest, *_, largest = np.linalg.eigvalsh(hessian)
    constants = [np.full(_CYCLE_LENGTH, rate) for rate in np.linspace(1, 2, 101) / largest]
    constant = min(constants, key=lambda cycle: excess_losses(hessian, optimum, cycle)[-1])
    fractal = tf_fractal.fractal_steps(smallest, largest, _CYCLE_LENGTH, reverse=True)

    figure = Figure(figsize=(9, 2.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    lines = [("best constant rate", constant, "gray"), ("FractalSchedule", fractal, "C0")]
    for name, cycle, color in lines:
        left.semilogy(range(1, _CYCLE_LENGTH + 1), cycle, ".-", color=color, linewidth=0.8)
        right.semilogy(excess_losses(hessian, optimum, cycle), color=color, label=name)
    left.set(title="One cycle of rates", xlabel="update", ylabel="learning rate")
    right.set(title="Plain SGD, ridge regression, full batch", xlabel="update")
    right.set_ylabel("loss above the optimum")
    right.legend()
    return figure


if __name__ == "__main__":
    draw().savefig(common.IMAGES / "front_page.png", dpi=100)
