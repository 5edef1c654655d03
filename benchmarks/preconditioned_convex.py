"""Passes and seconds to the optimum of linear models: PreconditionedSGD, its parts, and rivals."""

import functools
import math
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import keras
import numpy as np
from scipy import optimize
from sklearn import linear_model

import tf_fractal
from benchmarks import ablations, common
from benchmarks.convex_problems import Problem, problems

GOAL, BUDGET = 1e-6, 1000  # The goal is a share of the optimal loss, where that is above 1.


def is_solved(problem: Problem, weights: Any, optimum: float) -> bool:
    loss = problem.loss_and_gradient(np.asarray(weights, "float64"))[0]
    return loss - optimum < GOAL * max(1.0, optimum)


def ours(problem: Problem, optimum: float) -> tuple[float, float]:
    """Returns the passes, and the seconds of `fit` with its tracing, but not with these checks."""
    model = problem.model(optimizer=tf_fractal.PreconditionedSGD())
    auto = tf_fractal.AutoFractal()
    found = [math.inf]
    checking = []

    def look(batch: int, logs: Any) -> None:
        start = time.perf_counter()
        passes = batch + 1 + auto.extra_passes
        if is_solved(problem, np.vstack(model.get_weights()), optimum):
            found.append(passes)
        model.stop_training = len(found) > 1 or passes > BUDGET
        checking.append(time.perf_counter() - start)

    watch = keras.callbacks.LambdaCallback(on_train_batch_end=look)
    data = common.batches((problem.x, problem.y), len(problem.x))
    seconds = timed(lambda: common.fit(model, data, BUDGET, auto, watch))
    return min(found), seconds - sum(checking)


def lbfgs(problem: Problem, optimum: float) -> tuple[float, float]:
    """SciPy's, in float64, with its default memory of 10."""
    losses = []
    times = []

    def objective(flat: Any) -> tuple[float, Any]:
        loss, gradient = problem.loss_and_gradient(flat.reshape(problem.shape))
        losses.append(loss)
        times.append(time.perf_counter())
        return loss, gradient.ravel()

    options = {"maxfun": BUDGET, "ftol": 0, "gtol": 0}
    start = time.perf_counter()
    zeros = np.zeros(problem.shape).ravel()
    optimize.minimize(objective, zeros, jac=True, method="L-BFGS-B", options=options)
    near = np.flatnonzero(np.array(losses[: BUDGET + 1]) - optimum < GOAL * max(1.0, optimum))
    if not len(near):
        return math.inf, math.inf
    return float(near[0]), times[near[0]] - start


def newton_cholesky(problem: Problem, optimum: float) -> tuple[float, float]:
    """Returns the fewest iterations of scikit-learn's solver that suffice, and their seconds."""
    # A column of ones stands for the bias, which these problems penalise like any weight.
    features = np.column_stack([problem.x, np.ones(len(problem.x))]).astype("float64")
    options = {"solver": "newton-cholesky", "fit_intercept": False, "tol": 1e-12}
    strength = 2 * problem.l2 * len(features)
    for iterations in range(1, 100):
        if problem.classes == 2:  # It keeps the difference of the two classes' weights.
            solver = linear_model.LogisticRegression(C=2 / strength, **options)
        elif problem.classes:
            solver = linear_model.LogisticRegression(C=1 / strength, **options)
        else:
            solver = linear_model.TweedieRegressor(power=0, alpha=0, **options)
        solver.set_params(max_iter=iterations)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # It has been told to stop early.
            seconds = timed(functools.partial(solver.fit, features, problem.y))
        weights = np.atleast_2d(solver.coef_).T
        if problem.classes == 2:
            weights = np.hstack([-weights, weights]) / 2
        if is_solved(problem, weights, optimum):
            return iterations, seconds
    return math.inf, math.inf


def timed(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def cell(passes: float, seconds: float | None = None) -> str:
    if passes > BUDGET:
        return f"over {BUDGET}"
    return f"{passes:.0f}" if seconds is None else f"{passes:.0f} ({seconds:.2g} s)"


def rows() -> Iterator[list[str]]:
    for problem in problems():
        optimum = problem.optimum()
        cells = [cell(*method(problem, optimum)) for method in (newton_cholesky, lbfgs, ours)]
        for ablation in ablations.CONVEX.values():
            with ablation():
                cells.append(cell(ours(problem, optimum)[0]))
        yield [problem.name, *cells]


if __name__ == "__main__":
    header = ["Problem", "`newton-cholesky`", "L-BFGS", "As shipped", *ablations.CONVEX]
    common.print_table(header, rows())
