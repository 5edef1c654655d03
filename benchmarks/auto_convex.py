"""AutoFractal against the best constant rate on convex problems, at equal gradient passes."""

import math
from collections.abc import Iterator

import numpy as np

import tf_fractal
from benchmarks import ablations, common
from benchmarks.convex_problems import Problem, problems

BUDGETS = (300, 3000)
ROUNDING = 2e-7  # of the optimal loss: what float32 can tell apart


def auto_loss(problem: Problem, updates: int, scale: float = 1.0) -> tuple[float, int]:
    model, auto = problem.model(scale), tf_fractal.AutoFractal()
    common.fit(model, common.batches((problem.x, problem.y), len(problem.x)), updates, auto)
    loss, _ = problem.loss_and_gradient(np.vstack(model.get_weights()).astype("float64"))
    return loss, math.ceil(updates + auto.extra_passes)


def best_constant_loss(problem: Problem, passes: int) -> float:
    """The best of 16 rates, from a quarter of the initial stability limit to 45 times it."""
    losses = []
    for rate in 1.98 / problem.largest_curvature() * 2 ** (np.arange(-4, 12) / 2):
        weights = np.zeros(problem.shape)
        with np.errstate(all="ignore"):
            for _ in range(passes):
                weights -= rate * problem.loss_and_gradient(weights)[1]
            losses.append(problem.loss_and_gradient(weights)[0])
    return float(np.nanmin(losses))


def rows() -> Iterator[list[object]]:
    for problem in problems():
        optimum = problem.optimum()
        for updates in BUDGETS:
            loss, passes = auto_loss(problem, updates)
            ours, theirs = loss - optimum, best_constant_loss(problem, passes) - optimum
            scaled = [auto_loss(problem, updates, scale)[0] - optimum for scale in (1e4, 1e-4)]
            with ablations.FOURTH_KIND():
                fourth_kind = auto_loss(problem, updates)[0] - optimum
            floor = ROUNDING * optimum
            found = (theirs, ours, fourth_kind, *scaled)
            gaps = [f"{gap:.1e}" if gap > floor else "rounding" for gap in found]
            gain = f"{'over ' if ours <= floor else ''}{theirs / max(ours, floor):,.1f}"
            yield [problem.name, passes, *gaps, gain]
            if theirs > 10 * ours:  # Only the hard problems get the longer budget.
                break


if __name__ == "__main__":
    header = [
        "Best constant",
        "AutoFractal",
        "Fourth-kind",
        "Loss × 10⁴",
        "Loss × 10⁻⁴",
        "Times closer",
    ]
    common.print_table(["Problem", "Passes", *header], rows())
