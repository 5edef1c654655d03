"""Measures the passes and seconds that PreconditionedSGD needs to solve linear models.

The rivals are Newton's method and L-BFGS. Further columns each change one part of our method.

Usage: python -m benchmarks.preconditioned_convex
"""

import functools
import math
import time
import warnings
from typing import Any, NamedTuple

import keras
import numpy as np
from scipy import optimize
from sklearn import linear_model

import tf_fractal
from benchmarks import ablations, common, markdown, profiling
from benchmarks.convex_problems import Problem, problems

_GOAL = 1e-6  # The loss above the optimum. Where the optimum is above 1, it is a share of that.
_BUDGET = 1000  # passes
_MOST_NEWTON_ITERATIONS = 99


class Cost(NamedTuple):
    """The passes over the data that reached the goal, or infinity, and their seconds."""

    passes: float
    seconds: float


def _is_solved(loss: float, optimum: float) -> bool:
    return loss - optimum < _GOAL * max(1.0, optimum)


def ours(problem: Problem, optimum: float) -> Cost:
    """Returns our cost. The seconds include tracing, but not the checks against the goal."""
    model = problem.model(optimizer=tf_fractal.PreconditionedSGD())
    auto = tf_fractal.AutoFractal()
    passes_to_goal = math.inf
    checking_seconds = 0.0

    def check(batch: int, logs: Any) -> None:
        nonlocal passes_to_goal, checking_seconds
        start = time.perf_counter()
        passes = batch + 1 + auto.extra_passes
        if _is_solved(problem.loss(np.vstack(model.get_weights())), optimum):
            passes_to_goal = min(passes_to_goal, passes)
        model.stop_training = passes_to_goal < math.inf or passes > _BUDGET
        checking_seconds += time.perf_counter() - start

    checker = keras.callbacks.LambdaCallback(on_train_batch_end=check)
    batches = problem.full_batches()
    seconds = profiling.seconds_of(lambda: common.fit(model, batches, _BUDGET, auto, checker))
    return Cost(passes_to_goal, seconds - checking_seconds)


def lbfgs(problem: Problem, optimum: float) -> Cost:
    """Returns the cost of SciPy's L-BFGS, in float64 and with its default memory of 10."""
    losses = []
    times = []

    def objective(flat: Any) -> tuple[float, Any]:
        loss, gradient = problem.loss_and_gradient(flat.reshape(problem.shape))
        losses.append(loss)
        times.append(time.perf_counter())
        return loss, gradient.ravel()

    options = {"maxfun": _BUDGET, "ftol": 0, "gtol": 0}
    start = time.perf_counter()
    zeros = np.zeros(problem.shape).ravel()
    optimize.minimize(objective, zeros, jac=True, method="L-BFGS-B", options=options)
    for passes, loss in enumerate(losses[: _BUDGET + 1]):
        if _is_solved(loss, optimum):
            return Cost(passes, times[passes] - start)
    return Cost(math.inf, math.inf)


def newton_cholesky(problem: Problem, optimum: float) -> Cost:
    """Returns the fewest iterations of scikit-learn's solver that suffice, and their seconds."""
    # A column of ones stands for the bias, which these problems penalize like any weight.
    features = np.column_stack([problem.x, np.ones(len(problem.x))]).astype("float64")
    for iterations in range(1, _MOST_NEWTON_ITERATIONS + 1):
        solver = _newton_solver(problem, iterations)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # It warns that it was stopped early.
            seconds = profiling.seconds_of(functools.partial(solver.fit, features, problem.y))
        weights = np.atleast_2d(solver.coef_).T
        if problem.classes == 2:
            weights = np.hstack([-weights, weights]) / 2
        if _is_solved(problem.loss(weights), optimum):
            return Cost(iterations, seconds)
    return Cost(math.inf, math.inf)


def _newton_solver(problem: Problem, iterations: int) -> Any:
    options = {
        "solver": "newton-cholesky",
        "fit_intercept": False,
        "tol": 1e-12,
        "max_iter": iterations,
    }
    if not problem.classes:
        return linear_model.TweedieRegressor(power=0, alpha=0, **options)
    strength = 2 * problem.l2 * len(problem.x)
    if problem.classes == 2:  # The solver keeps only the difference of the two classes' weights.
        return linear_model.LogisticRegression(C=2 / strength, **options)
    return linear_model.LogisticRegression(C=1 / strength, **options)


def _cell(cost: Cost, show_seconds: bool = True) -> str:
    if cost.passes > _BUDGET:
        return f"over {_BUDGET}"
    if show_seconds:
        return f"{cost.passes:.0f} ({cost.seconds:.2g} s)"
    return f"{cost.passes:.0f}"


def row(problem: Problem) -> list[str]:
    """Returns the problem's name, each method's cost, and our passes under each ablation."""
    optimum = problem.optimum()
    cells = [_cell(method(problem, optimum)) for method in (newton_cholesky, lbfgs, ours)]
    for ablation in ablations.CONVEX.values():
        with ablation():
            cells.append(_cell(ours(problem, optimum), show_seconds=False))
    return [problem.name, *cells]


if __name__ == "__main__":
    header = ["Problem", "`newton-cholesky`", "L-BFGS", "As shipped", *ablations.CONVEX]
    markdown.print_table(header, map(row, problems()))
