"""How well `AutoFractal` trains, beside L-BFGS and on a task that is hard to get right."""

import keras
import numpy as np
import pytest
from keras import layers

from benchmarks.convex_problems import problems
from benchmarks.preconditioned_convex import lbfgs, ours
from tests.helpers import in_batches, train
from tf_fractal import AutoFractal, PreconditionedSGD


@pytest.mark.parametrize("problem", list(problems())[1::3], ids=lambda problem: problem.name)
def test_it_needs_no_more_passes_than_lbfgs(problem):
    optimum = problem.optimum()
    assert ours(problem, optimum)[0] <= min(40, lbfgs(problem, optimum)[0])


def test_q_learning_by_many_short_fits_converges():
    """On a 6 × 6 grid, with a reward in the far corner. Each `fit` has targets frozen for it."""
    cells = np.indices((6, 6)).reshape(2, -1).T
    generator = np.random.default_rng(0)
    after = np.clip(cells[:, None] + [[0, 1], [1, 0], [0, -1], [-1, 0]], 0, 5) @ [6, 1]
    x = np.eye(36, dtype="float32")
    stack = [layers.Dense(64, "relu"), layers.Dense(64, "relu"), layers.Dense(4)]
    model = keras.Sequential([keras.Input((36,)), *stack])
    auto = AutoFractal()
    best = np.zeros((36, 4))
    model.compile(PreconditionedSGD(), "mse", steps_per_execution=100)

    def backed_up(values):
        return np.float32(np.where(after == 35, 1, 0.9 * np.max(values, 1)[after]))

    for _ in range(30):
        rows = generator.integers(0, 36, 3200)
        best = backed_up(best)
        train(model, in_batches(x[rows], backed_up(model(x))[rows], 32), auto)
    assert np.abs(model(x) - best).mean() < 0.001
