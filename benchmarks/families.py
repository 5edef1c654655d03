"""Each family of steps, drawn, and its computed worst case over the same curvatures."""

import numpy as np
from matplotlib.figure import Figure

import tf_fractal
from benchmarks import common
from tf_fractal.checks import Floats

LOW, HIGH, LENGTH = 0.01, 1.0, 32
BOUNDS = (LOW, HIGH, LENGTH)
FAMILIES = {
    "fractal": tf_fractal.fractal_steps(*BOUNDS),
    "reversed fractal": tf_fractal.fractal_steps(*BOUNDS, reverse=True),
    "descending": tf_fractal.descending_steps(*BOUNDS),
    "ascending": tf_fractal.ascending_steps(*BOUNDS),
    "random": tf_fractal.random_steps(*BOUNDS),
    "triangular": tf_fractal.triangular_steps(1 / HIGH, 1 / LOW, LENGTH),
    "spiky": tf_fractal.spiky_steps(1 / HIGH, 1 / LOW, LENGTH),
    "strongly convex silver": tf_fractal.strongly_convex_silver_steps(*BOUNDS),
    "fourth kind": tf_fractal.fourth_kind_steps(HIGH, LENGTH),
    "composed": tf_fractal.composed_steps(HIGH, LENGTH),
    "anytime": tf_fractal.anytime_steps(HIGH, LENGTH),
    "best constant": np.full(LENGTH, 2 / (LOW + HIGH)),
}


def row(name: str, steps: Floats) -> list[str]:
    worst = tf_fractal.theory.worst_case(steps, LOW, HIGH)
    curvatures = np.geomspace(1e-6, HIGH, 100_000)
    loss = np.max(curvatures * np.prod(1 - np.outer(steps, curvatures), axis=0) ** 2 / 2)
    values = steps.mean(), worst.factor, worst.excursion, worst.noise_gain, loss
    return [name, *(f"{value:.3g}" for value in values)]


def draw() -> Figure:
    figure = Figure(figsize=(9, 7), layout="constrained")
    axes = figure.subplots(4, 3, sharex=True, sharey=True)
    for ax, (name, steps) in zip(axes.flat, FAMILIES.items(), strict=True):
        tf_fractal.plot_schedule(tf_fractal.CyclicSchedule(1.0, steps), ax, num_updates=LENGTH)
        ax.axhline(2 / HIGH, color="gray", linestyle="dotted")
        ax.set_title(name, fontsize=10)
        ax.label_outer()
    return figure


if __name__ == "__main__":
    header = ["Steps", "Mean step", "`factor`", "`excursion`", "`noise_gain`", "Loss, with no m"]
    common.print_table(header, (row(*family) for family in FAMILIES.items()))
    draw().savefig(common.IMAGES / "families.png", dpi=100)
