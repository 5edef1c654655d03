"""Computes the worst case of each family of steps, over the same range of curvatures.

It also draws one cycle of each, in `docs/images/families.png`.

Usage: python -m benchmarks.families
"""

import numpy as np
from matplotlib.figure import Figure

import tf_fractal
from benchmarks import common, markdown
from tf_fractal.checks import Floats

_MIN_CURVATURE = 0.01
_MAX_CURVATURE = 1.0
_LENGTH = 32
_BY_CURVATURES = (_MIN_CURVATURE, _MAX_CURVATURE, _LENGTH)
_BY_STEPS = (1 / _MAX_CURVATURE, 1 / _MIN_CURVATURE, _LENGTH)
_FAMILIES = {
    "fractal": tf_fractal.fractal_steps(*_BY_CURVATURES),
    "reversed fractal": tf_fractal.fractal_steps(*_BY_CURVATURES, reverse=True),
    "descending": tf_fractal.descending_steps(*_BY_CURVATURES),
    "ascending": tf_fractal.ascending_steps(*_BY_CURVATURES),
    "random": tf_fractal.random_steps(*_BY_CURVATURES),
    "triangular": tf_fractal.triangular_steps(*_BY_STEPS),
    "spiky": tf_fractal.spiky_steps(*_BY_STEPS),
    "strongly convex silver": tf_fractal.strongly_convex_silver_steps(*_BY_CURVATURES),
    "fourth kind": tf_fractal.fourth_kind_steps(_MAX_CURVATURE, _LENGTH),
    "composed": tf_fractal.composed_steps(_MAX_CURVATURE, _LENGTH),
    "anytime": tf_fractal.anytime_steps(_MAX_CURVATURE, _LENGTH),
    "best constant": np.full(_LENGTH, 2 / (_MIN_CURVATURE + _MAX_CURVATURE)),
}


def worst_loss(steps: Floats) -> float:
    """Returns the worst final loss on a quadratic from distance 1, however small its curvature."""
    curvatures = np.geomspace(1e-6, _MAX_CURVATURE, 100_000)
    distances = np.prod(1 - np.outer(steps, curvatures), axis=0)
    return np.max(curvatures * distances**2 / 2)


def row(name: str, steps: Floats) -> list[str]:
    """Returns a family's name, its mean step and its worst cases."""
    worst = tf_fractal.theory.worst_case(steps, _MIN_CURVATURE, _MAX_CURVATURE)
    values = steps.mean(), worst.factor, worst.excursion, worst.noise_gain, worst_loss(steps)
    return [name, *(f"{value:.3g}" for value in values)]


def draw() -> Figure:
    """Returns a chart of each family's steps, with a dotted line at the largest stable rate."""
    figure = Figure(figsize=(9, 7), layout="constrained")
    axes = figure.subplots(4, 3, sharex=True, sharey=True)
    for ax, (name, steps) in zip(axes.flat, _FAMILIES.items(), strict=True):
        tf_fractal.plot_schedule(tf_fractal.CyclicSchedule(1.0, steps), ax, num_updates=_LENGTH)
        ax.axhline(2 / _MAX_CURVATURE, color="gray", linestyle="dotted")
        ax.set_title(name, fontsize=10)
        ax.label_outer()
    return figure


if __name__ == "__main__":
    header = ["Steps", "Mean step", "`factor`", "`excursion`", "`noise_gain`", "Loss, with no m"]
    markdown.print_table(header, (row(name, steps) for name, steps in _FAMILIES.items()))
    draw().savefig(common.IMAGES / "families.png", dpi=100)
