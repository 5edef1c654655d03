"""Gradient passes to the optimum of convex problems: PreconditionedSGD, its parts, and L-BFGS."""

import math
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np
from scipy import optimize

import tf_fractal
from benchmarks import ablations, common
from benchmarks.convex_problems import Problem, problems

GOAL, BUDGET = 1e-6, 1000  # The goal is a share of the optimal loss, where that is above 1.


def excess(problem: Problem, model: keras.Model, optimum: float) -> float:
    weights = np.vstack(model.get_weights()).astype("float64")
    return (problem.loss_and_gradient(weights)[0] - optimum) / max(1.0, optimum)


def our_passes(problem: Problem, optimum: float) -> float:
    model, auto = problem.model(optimizer=tf_fractal.PreconditionedSGD()), tf_fractal.AutoFractal()
    found = [math.inf]

    def look(batch: int, logs: Any) -> None:
        passes = batch + 1 + auto.extra_passes
        if excess(problem, model, optimum) < GOAL:
            found.append(passes)
        model.stop_training = len(found) > 1 or passes > BUDGET

    watch = keras.callbacks.LambdaCallback(on_train_batch_end=look)
    common.fit(model, common.batches((problem.x, problem.y), len(problem.x)), BUDGET, auto, watch)
    return min(found)


def lbfgs_passes(problem: Problem, optimum: float) -> float:
    """SciPy's, in float64, with its default memory of 10."""
    losses = []

    def objective(flat: Any) -> tuple[float, Any]:
        loss, gradient = problem.loss_and_gradient(flat.reshape(problem.shape))
        losses.append(loss)
        return loss, gradient.ravel()

    options = {"maxfun": BUDGET, "ftol": 0, "gtol": 0}
    start = np.zeros(problem.shape).ravel()
    optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=options)
    near = np.flatnonzero(np.array(losses[: BUDGET + 1]) - optimum < GOAL * max(1.0, optimum))
    return float(near[0]) if len(near) else math.inf


def rows() -> Iterator[list[str]]:
    for problem in problems():
        optimum = problem.optimum()
        passes = [lbfgs_passes(problem, optimum)]
        for ablation in ablations.CONVEX.values():
            with ablation():
                passes.append(our_passes(problem, optimum))
        yield [problem.name, *(f"{n:.0f}" if n <= BUDGET else f"over {BUDGET}" for n in passes)]


if __name__ == "__main__":
    common.print_table(["Problem", "L-BFGS", *ablations.CONVEX], rows())
