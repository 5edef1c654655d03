"""Measures how near AutoFractal on plain SGD gets to the optimum of small convex problems.

The rival is the best constant rate, given as many gradient passes. Further columns use fourth-kind
steps, or multiply the loss by a large or a small factor.

Usage: python -m benchmarks.auto_convex
"""

import math
from collections.abc import Iterator

import numpy as np

import tf_fractal
from benchmarks import ablations, common, markdown
from benchmarks.convex_problems import Problem, problems

_BUDGETS = (300, 3000)  # updates
_RESOLUTION = 2e-7  # The share of the optimal loss that float32 can resolve.
_CLEAR_GAIN = 10


def auto_loss(problem: Problem, updates: int, scale: float = 1.0) -> tuple[float, int]:
    """Returns AutoFractal's final loss, unscaled, and the passes that it took with measurements."""
    model = problem.model(scale)
    auto = tf_fractal.AutoFractal()
    common.fit(model, problem.full_batches(), updates, auto)
    return problem.loss(np.vstack(model.get_weights())), math.ceil(updates + auto.extra_passes)


def best_constant_loss(problem: Problem, passes: int) -> float:
    """Returns the best loss of 16 rates, from a quarter of the first stable rate to 45 times it."""
    stable_rate = 1.98 / problem.largest_curvature()
    losses = []
    for rate in stable_rate * 2 ** (np.arange(-4, 12) / 2):
        weights = np.zeros(problem.shape)
        with np.errstate(all="ignore"):
            for _ in range(passes):
                _, gradient = problem.loss_and_gradient(weights)
                weights -= rate * gradient
            losses.append(problem.loss(weights))
    return float(np.nanmin(losses))


def rows(problem: Problem) -> Iterator[list[object]]:
    """Yields a row for the short budget, and one for the long unless the gain is already clear."""
    optimum = problem.optimum()
    resolution = _RESOLUTION * optimum

    def auto_gap(updates: int, scale: float = 1.0) -> float:
        loss, _ = auto_loss(problem, updates, scale)
        return loss - optimum

    for updates in _BUDGETS:
        loss, passes = auto_loss(problem, updates)
        ours = loss - optimum
        constant = best_constant_loss(problem, passes) - optimum
        scaled = [auto_gap(updates, scale) for scale in (1e4, 1e-4)]
        with ablations.fourth_kind():
            fourth_kind = auto_gap(updates)
        gaps = [constant, ours, fourth_kind, *scaled]
        cells = [f"{gap:.1e}" if gap > resolution else "rounding" for gap in gaps]
        gain = f"{constant / max(ours, resolution):,.1f}"
        if ours <= resolution:
            gain = f"over {gain}"
        yield [problem.name, passes, *cells, gain]
        if constant > _CLEAR_GAIN * ours:
            break


def main() -> None:
    """Prints each method's loss above the optimum."""
    header = ["Problem", "Passes", "Best constant", "AutoFractal", "Fourth-kind"]
    header += ["Loss × 10⁴", "Loss × 10⁻⁴", "Times closer"]
    markdown.print_table(header, (row for problem in problems() for row in rows(problem)))


if __name__ == "__main__":
    main()
