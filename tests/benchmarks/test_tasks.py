"""The randomly sampled tasks, the two ways to run them, and the report on them."""

import json

import keras
import numpy as np
import pytest

from benchmarks import markdown, store
from benchmarks.jobs import measure, report
from benchmarks.methods import ALONE
from benchmarks.rivals import tuning
from benchmarks.tasks import Batching, Runner, Task
from benchmarks.tasks.large_batch import large_batch_task
from benchmarks.tasks.runner import initial_values
from benchmarks.tasks.small import small_task
from benchmarks.tasks.wide import wide_task
from tests.helpers import finish, start_python

HARNESS_AND_FIT = """
import json
import sys

import keras
import numpy as np

import tf_fractal
from benchmarks.tasks import Runner, harness
from benchmarks.tasks.small import small_task
from tf_fractal.optimizer.clock import TrainingPlan
from tf_fractal.optimizer.settings import Settings

task = small_task(3)
compiled = harness.Harness(task)
if sys.argv[1] == "Adam":
    optimizer = keras.optimizers.Adam()
    curve = compiled.keras_curves(keras.optimizers.Adam())
    settings = np.full(task.updates, 0.001, "float32")
else:
    optimizer = tf_fractal.PreconditionedSGD()
    curve = compiled.curves(harness.preconditioned_sgd(compiled.model.trainable_variables))
    settings = (Settings(), TrainingPlan())
in_harness = curve(settings, 1)[-1]
in_fit = Runner(task, optimizer).run(1, validate=True).loss
print(json.dumps([in_harness, in_fit]))
"""


def test_a_seed_gives_one_task_within_the_stated_limits(real_data):
    first = small_task(3)
    again = small_task(3)
    assert first.name == again.name != small_task(2).name
    np.testing.assert_equal(first.train, again.train)
    np.testing.assert_equal(initial_values(first, 0), initial_values(again, 0))
    assert 50 <= first.updates <= 5000
    assert first.validation_epochs[-1] == first.epochs


def test_a_published_seed_gives_the_task_whose_results_are_stored(real_data):
    assert small_task(1430).name == store.load(measure.ADAM_FILE)["1430"]["name"]
    assert f"{wide_task(0).name} | Adam()" in store.load("wide_rivals")
    assert large_batch_task(2001).name in store.load("large_batch_rivals")


@pytest.mark.parametrize("batching", Batching)
def test_a_runner_makes_the_stated_updates_and_starts_each_run_afresh(batching):
    x = np.random.default_rng(0).normal(size=(10, 2)).astype("float32")
    task = Task(
        name="a line",
        train=(x, x[:, :1]),
        held_out=None,
        network=lambda: keras.Sequential([keras.Input((2,)), keras.layers.Dense(1)]),
        losses=[keras.losses.MeanSquaredError()],
        batch_size=4,
        epochs=2,
        batching=batching,
    )
    runner = Runner(task, keras.optimizers.SGD(momentum=0.9))
    first, other, again = (runner.run(seed).loss for seed in (1, 2, 1))
    assert first == again != other
    assert runner.model.optimizer.iterations.numpy() == task.updates


@pytest.mark.exhaustive
@pytest.mark.parametrize(("optimizer", "tolerance"), [("PreconditionedSGD", 1e-3), ("Adam", 1e-5)])
def test_the_harness_ends_where_fit_does(optimizer, tolerance, real_data):
    environment = {"KERAS_BACKEND": "jax", "XLA_FLAGS": measure.QUICK_COMPILING}
    output, _ = finish(start_python("-c", HARNESS_AND_FIT, optimizer, **environment))
    in_harness, in_fit = json.loads(output)
    assert in_harness == pytest.approx(in_fit, rel=tolerance)


@pytest.mark.parametrize("best", [1e-5, 0.008, 0.5])
def test_the_search_finds_the_best_rate_even_if_the_first_runs_diverge(best):
    def loss(rate):
        return np.log(rate / best) ** 2 if rate < 9 * best else np.inf

    assert best / 1.5 < tuning.best_rate(loss) < 1.5 * best


def test_a_task_counts_by_its_median_seed_at_the_end_and_at_its_best():
    results = [{ALONE: {"curves": [[1, 4], [3, 2], [9, 8]]}}]
    assert report.losses(results, ALONE) == [4]
    assert report.losses(results, ALONE, "best") == [2]


def test_ratios_are_summarized_by_their_geometric_mean_and_its_standard_error():
    assert markdown.geometric_mean(np.array([0.25, 1.0])) == "0.500 ± 0.347"
