"""The drawn jobs, and the harness against `fit`."""

import json

import numpy as np
import pytest

from benchmarks.jobs import job, report, rivals
from benchmarks.jobs.measure import ALONE, QUICK_COMPILING
from tests.helpers import finish, start_python

HARNESS = """
import json, keras, numpy as np, tf_fractal
from benchmarks.jobs import job
from benchmarks.tasks import harness
from tf_fractal.optimizer.clock import TrainingPlan
from tf_fractal.optimizer.settings import Settings
drawn, found = job(3), []
compiled = harness.Harness(drawn)
variables = compiled.model.trainable_variables
rates = np.full(drawn.updates, 0.001, "float32")
ways = {
    "adam": (harness.keras_method(keras.optimizers.Adam(), variables), rates),
    tf_fractal.PreconditionedSGD(): (harness.our_method(variables), (Settings(), TrainingPlan())),
}
for optimizer, (method, settings) in ways.items():
    model = drawn.compiled(optimizer)
    for variable, value in zip(model.variables, drawn.start(1)):
        variable.assign(value)
    found.append([compiled.runner(method)(settings, 1)[-1], drawn.curve(model, 1)[-1]])
print(json.dumps(found))
"""


def test_a_seed_gives_one_job_within_the_stated_limits(real_data):
    first, again = job(3), job(3)
    assert first.name == again.name != job(2).name
    np.testing.assert_equal((first.train, first.start(0)), (again.train, again.start(0)))
    assert 50 <= first.updates <= 5000 and first.looks[-1] == first.epochs


@pytest.mark.slow
def test_the_harness_ends_where_fit_does(real_data):
    adam, ours = json.loads(
        finish(start_python("-c", HARNESS, KERAS_BACKEND="jax", XLA_FLAGS=QUICK_COMPILING))[0]
    )
    assert adam[0] == pytest.approx(adam[1], rel=1e-5) and ours[0] == pytest.approx(
        ours[1], rel=1e-3
    )


@pytest.mark.parametrize("best", [1e-5, 0.008, 0.5])
def test_the_search_finds_the_best_rate_also_from_among_runs_that_diverge(best):
    found = rivals.best_rate(lambda rate: np.log(rate / best) ** 2 if rate < 9 * best else np.inf)
    assert best / 1.5 < found < 1.5 * best


def test_a_job_counts_by_its_median_seed_at_the_end_and_at_its_best():
    results = [{ALONE: {"curves": [[1, 4], [3, 2], [9, 8]]}}]
    assert report.losses(results, ALONE) == [4] and report.losses(results, ALONE, "best") == [2]
    assert report.mean_ratio(np.array([0.25, 1.0])) == "0.500 ± 0.347"
