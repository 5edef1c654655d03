"""`suggest_schedule`, judged by what its rates do to the weights."""

import itertools
import json
import random

import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from keras import layers, optimizers

import tf_fractal
from tests.helpers import fit_full, in_batches, quadratic, train, wide_regression
from tf_fractal import SuggestedSchedule, suggest_schedule
from tf_fractal.auto import rehearsal, suggest, tuner
from tf_fractal.evaluation.objective import Objective

CROSS_ENTROPY = keras.losses.SparseCategoricalCrossentropy(from_logits=True)


def relu_network(*extra):
    hidden = [layers.Dense(64, "relu"), *extra, layers.Dense(32, "relu")]
    model = keras.Sequential([keras.Input((64,)), *hidden, layers.Dense(10)])
    model.compile("sgd", CROSS_ENTROPY)
    return model


def test_the_cycles_follow_a_curvature_that_rises(digits):
    x, y = (part[:500] for part in digits)
    model = relu_network()
    first_curvature = tf_fractal.estimate_curvature(model, x, y).largest
    schedule = suggest_schedule(model, x, y, total_steps=128)
    assert max(plan.max_curvature for plan in schedule.plans) > 5 * first_curvature

    model.compile(optimizers.SGD(schedule), CROSS_ENTROPY)
    fit_full(model, x, y, 128, tf_fractal.InstabilityMonitor(on_divergence="raise"))
    assert model.evaluate(x, y, 500, verbose=0) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["batches", "dataset", "dropout"])
def test_under_noise_the_rate_warms_up_holds_and_decays(noise, digits):
    x, y = (part[:384] for part in digits)
    if noise == "dropout":
        model = relu_network(layers.Dropout(0.2))
        batches = in_batches(x, y, 384)
    else:
        model = relu_network()
        batches = in_batches(x, y, 128)
    data = (batches,) if noise == "dataset" else (x, y)
    batch_size = 128 if noise == "batches" else None
    schedule = suggest_schedule(model, *data, total_steps=96, batch_size=batch_size)
    rates = schedule.rates(96)
    assert (np.diff(rates[:25]) >= 0).all()
    assert (rates[24:75] == rates.max()).all()
    assert rates[-1] < 0.2 * rates.max()
    assert "noisy" in str(schedule)
    model.compile(optimizers.SGD(schedule), CROSS_ENTROPY)
    train(model, batches.repeat(), steps_per_epoch=96)
    assert model.evaluate(x, y, 384, verbose=0) < 0.2


def test_a_suggestion_is_seeded_and_leaves_everything_untouched(digits):
    model = relu_network(layers.BatchNormalization(), layers.Dropout(0.1))
    x, y = (part[:64].copy() for part in digits)

    def state():
        variables = model.variables + model.metrics_variables + model.optimizer.variables
        arrays = [x, y, np.random.get_state()[1], *(variable.numpy() for variable in variables)]
        return [array.tolist() for array in arrays], random.getstate()

    before = state()
    first, again = (suggest_schedule(model, x, y, total_steps=12, batch_size=32) for _ in range(2))
    assert state() == before
    assert first.get_config() == again.get_config()


def test_a_suggestion_is_saved_with_its_reasons_and_its_cost(tmp_path, capsys, monkeypatch):
    products = []
    product = Objective.product

    def counted_product(*arguments):
        products.append(1)
        return product(*arguments)

    monkeypatch.setattr(Objective, "product", counted_product)
    model, x, y = quadratic(np.geomspace(0.01, 1, 6), "sgd")
    schedule = suggest_schedule(model, x, y, total_steps=40)
    cycles = len(schedule.plans) - 1
    # 36 updates, one gradient for a start, and a loss for that start and for each cycle
    assert schedule.trial_cost == 36 + 1 + (1 + cycles) / 2 + 2 * len(products)

    model.compile(optimizers.SGD(schedule), "mse")
    model.save(tmp_path / "model.keras")
    config = keras.saving.load_model(tmp_path / "model.keras").optimizer.get_config()
    loaded = optimizers.schedules.deserialize(json.loads(json.dumps(config["learning_rate"])))
    np.testing.assert_array_equal(loaded.rates(50), schedule.rates(50))
    loaded.summary()
    printed = " ".join(capsys.readouterr().out.split())
    assert f"as much as {schedule.trial_cost:.0f} updates" in printed
    assert f"largest rate {schedule.rates(40).max():.6g}" in printed


def test_a_run_longer_than_the_longest_trial_goes_on_at_a_stable_rate(monkeypatch):
    monkeypatch.setattr(suggest, "_MAX_TRIAL_UPDATES", 40)
    model, x, y = quadratic([0.001, 0.1, 2.0], "sgd")
    schedule = suggest_schedule(model, x, y, total_steps=2**20)
    rates = schedule.rates(2**20)
    assert schedule.trial_cost < 100
    assert np.ptp(rates[40:]) == 0
    assert 0.25 < rates[-1] <= 0.5


@pytest.mark.parametrize("total_steps", [1, 2, 5])
@pytest.mark.parametrize("batch_size", [None, 1])
def test_a_tiny_run_lowers_the_loss(total_steps, batch_size):
    curvatures = np.array([0.5, 1.0])
    model, x, y = quadratic(curvatures, "sgd")
    schedule = suggest_schedule(model, x, y, total_steps=total_steps, batch_size=batch_size)
    errors = np.prod(1 - np.outer(schedule.rates(total_steps), curvatures), axis=0)
    assert np.abs(errors).max() < 1


@pytest.mark.parametrize("batch_size", [None, 8])
def test_a_summed_loss_gets_rates_that_are_lower_by_the_batch_size(batch_size):
    x = np.random.default_rng(0).normal(size=(32, 3)).astype("float32")
    rates = []
    for reduction in ("sum_over_batch_size", "sum"):
        model = keras.Sequential([keras.Input((3,)), layers.Dense(1, kernel_initializer="zeros")])
        model.compile("sgd", keras.losses.MeanSquaredError(reduction))
        schedule = suggest_schedule(model, x, abs(x[:, :1]), total_steps=12, batch_size=batch_size)
        rates.append(schedule.rates(12))
    np.testing.assert_allclose(rates[1] * (batch_size or 32), rates[0], rtol=1e-3)


def zero_regression(width, reduction="sum_over_batch_size"):
    dense = layers.Dense(1, use_bias=False, kernel_initializer="zeros")
    model = keras.Sequential([keras.Input((width,)), dense])
    model.compile("sgd", keras.losses.MeanSquaredError(reduction))
    return model


@pytest.mark.parametrize("examples", [257, 1025])
def test_no_example_makes_the_run_diverge_if_it_ends_every_epoch_alone(examples):
    x, y, _ = wide_regression(examples)
    schedule = suggest_schedule(zero_regression(50), x, y, total_steps=90, batch_size=128)
    assert "only 1 of 128 examples" in " ".join(schedule.reasons)

    by_norm = np.argsort(np.linalg.norm(x, axis=1))
    for last in by_norm[[0, examples // 2, -2, -1]]:
        batches = [*np.delete(np.arange(examples), last).reshape(-1, 128), [last]]
        weights = np.zeros((50, 1))
        for rate, batch in zip(schedule.rates(90), itertools.cycle(batches), strict=False):
            weights -= rate * 2 * x[batch].T @ (x[batch] @ weights - y[batch]) / len(batch)
        assert np.mean((x @ weights - y) ** 2) < 0.5 * np.mean(y**2)


@pytest.mark.parametrize("reduction", ["sum_over_batch_size", "sum"])
def test_the_rehearsal_steps_as_fit_does_on_a_short_batch(reduction):
    x = np.ones((5, 1), "float32")
    model = zero_regression(1, reduction)
    trial = rehearsal.Rehearsal(model, suggest._training_batches(x, x, None, 4), seed=0)
    first_loss = trial.loss()
    trial.step(0.01)
    trial.step(0.01)
    model.fit(x, x, 4, verbose=0)  # The rate of "sgd" is 0.01.
    assert trial.loss() / first_loss == pytest.approx(np.mean((model(x) - x) ** 2), rel=1e-5)
    assert trial.short_batch_curvature == pytest.approx(2)


def test_a_trial_that_blows_up_to_a_finite_loss_counts_as_diverged():
    model, x, y = quadratic([1.0], "sgd")
    trial = rehearsal.Rehearsal(model, suggest._training_batches(x, y, None, None), seed=0)
    assert suggest._trapezoid_loss(trial, 1.0, first_loss=0.5, peak=4.0, updates=8) == np.inf
    assert 1 < trial.loss() < np.inf


def test_the_long_trials_go_on_down_for_as_long_as_they_diverge():
    def loss_at(rate):
        return np.inf if rate > 0.01 else 0.1

    rate, loss = suggest._lower_until_good(loss_at, 1.0, 0.1, first_loss=1.0, lowest_rate=1e-3)
    assert 0.007 < rate <= 0.01
    assert loss == 0.1


def test_the_rehearsal_obeys_constraints():
    dense = layers.Dense(
        1, use_bias=False, kernel_initializer="ones", kernel_constraint=keras.constraints.NonNeg()
    )
    model = keras.Sequential([keras.Input((1,)), dense])
    model.compile("sgd", "mse")
    schedule = suggest_schedule(model, np.ones((2, 1)), np.full((2, 1), -3.0), total_steps=20)
    assert "took the loss to 9." in schedule.reasons[2]


@given(st.integers(-6, 6), st.sampled_from([np.inf, 2.3]), st.integers(0, 99))
def test_the_search_is_not_fooled_by_rates_that_all_ruin_the_network(power, ruined, seed):
    generator = np.random.default_rng(seed)

    def loss_at(rate):
        if rate > 2.0**power:
            return ruined * generator.uniform(1, 1.01)
        return 2 / (1 + 8 * rate / 2.0**power)

    losses = suggest._search_rates(loss_at, 1.0)
    assert min(losses, key=losses.get) == 2.0**power


@given(st.floats(1e-6, 1), st.floats(1e-6, 10), st.integers(1, 500))
def test_the_stairs_cover_the_run_and_stay_below_the_peak(first_rate, peak, updates):
    plans = suggest._trapezoid(first_rate, peak, updates)
    rates = SuggestedSchedule(1.0, plans, total_steps=updates).rates(updates)
    assert sum(plan.updates for plan in plans) == updates
    assert rates[0] == pytest.approx(min(first_rate, peak / 8))
    assert rates.max() <= peak * (1 + 1e-9)


X = np.ones((4, 1), "float32")


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ((X, X), {"total_steps": 0}, "total_steps"),
        ((X, X), {"total_steps": 2**20 + 1}, "total_steps"),
        ((X, X), {"total_steps": 8.0}, "total_steps"),
        ((X, X), {"batch_size": 0}, "batch_size"),
        ((X, X), {"seed": -1}, "seed"),
        ((X, X[:3]), {}, "one length"),
        ((X * np.nan, X), {}, "must be finite"),
        ((X * np.nan, X), {"batch_size": 3}, "must be finite"),
        ((tf.data.Dataset.from_tensors((X, X)),), {"batch_size": 2}, "must be None"),
    ],
)
def test_bad_input_is_named(data, options, message):
    model, _, _ = quadratic([1.0], "sgd")
    with pytest.raises((ValueError, TypeError), match=message):
        suggest_schedule(model, *data, **{"total_steps": 8, **options})


def test_a_nan_that_the_first_sample_misses_is_named(monkeypatch):
    monkeypatch.setattr(rehearsal, "_SCORED_EXAMPLES", 2)
    monkeypatch.setattr(tuner, "_FIRST_SAMPLE", 2)
    x = np.ones((64, 1), "float32")
    x[5] = np.nan
    with pytest.raises(ValueError, match="no rate is to blame"):
        suggest_schedule(quadratic([1.0], "sgd")[0], x, x, total_steps=8, batch_size=32)


def test_an_optimizer_that_the_schedule_does_not_suit_is_named():
    with pytest.raises(ValueError, match="compiled"):
        suggest_schedule(keras.Sequential([layers.Dense(1)]), X, X, total_steps=8)
    with pytest.raises(ValueError, match="gradient_accumulation_steps=2"):
        suggest_schedule(
            *quadratic([1.0], optimizers.SGD(gradient_accumulation_steps=2)), total_steps=8
        )
    with pytest.warns(UserWarning, match="compiled with Adam") as caught:
        suggest_schedule(*quadratic([1.0], "adam"), total_steps=8)
    assert __file__ in [warning.filename for warning in caught]


def test_a_custom_step_is_warned_of():
    class Custom(keras.Sequential):
        def train_step(self, data):
            return super().train_step(data)

    model = Custom([keras.Input((1,)), layers.Dense(1)])
    model.compile("sgd", "mse")
    with pytest.warns(UserWarning, match="its own `train_step`"):
        assert "`batch_size=4`" in str(suggest_schedule(model, X, X, total_steps=8))
