"""The README's picture: a fractal cycle, and what it gains on a ridge regression of real digits."""

import numpy as np
from matplotlib.figure import Figure
from sklearn import datasets

import tf_fractal
from benchmarks import common
from tf_fractal.checks import Floats

PENALTY, LENGTH, CYCLES = 0.02, 32, 4


def draw() -> Figure:
    pixels, labels = datasets.load_digits(return_X_y=True)
    x, y = pixels / 16, np.eye(10)[labels]
    hessian = x.T @ x / len(x) + PENALTY * np.eye(x.shape[1])
    best, (low, *_, high) = np.linalg.solve(hessian, x.T @ y / len(x)), np.linalg.eigvalsh(hessian)

    def excess(cycle: Floats) -> list[float]:
        errors = [-best]
        for rate in np.tile(cycle, CYCLES):
            errors.append(errors[-1] - rate * hessian @ errors[-1])
        return [np.vdot(error, hessian @ error) / 2 for error in errors]

    constants = (np.full(LENGTH, rate) for rate in np.linspace(1, 2, 101) / high)
    cycles = {
        "best constant rate": min(constants, key=lambda cycle: excess(cycle)[-1]),
        "FractalSchedule": tf_fractal.fractal_steps(low, high, LENGTH, reverse=True),
    }
    figure = Figure(figsize=(9, 2.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    for (name, cycle), colour in zip(cycles.items(), ("gray", "C0"), strict=True):
        left.semilogy(range(1, LENGTH + 1), cycle, ".-", color=colour, linewidth=0.8)
        right.semilogy(excess(cycle), color=colour, label=name)
    left.set(title="One cycle of rates", xlabel="update", ylabel="learning rate")
    right.set(title="Plain SGD, ridge regression, full batch", xlabel="update")
    right.set_ylabel("loss above the optimum")
    right.legend()
    return figure


if __name__ == "__main__":
    draw().savefig(common.IMAGES / "front_page.png", dpi=100)
