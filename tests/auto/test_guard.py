"""What AutoFractal adds to PreconditionedSGD on a network."""

import gc
import shutil
import weakref

import keras
import numpy as np
import pytest
from keras import layers
from keras.callbacks import LambdaCallback

from tests.helpers import in_batches, train
from tf_fractal import AutoFractal, PreconditionedSGD
from tf_fractal.auto.guard import Guard

X = np.random.default_rng(0).normal(size=(512, 4)).astype("float32")
Y = np.abs(X[:, :1]) + X[:, 1:2] * X[:, 2:3] + X[:, 3:]
DATA = in_batches(X, Y, 32)


def network(optimizer=None, **options):
    keras.utils.set_random_seed(0)
    model = keras.Sequential([keras.Input((4,)), layers.Dense(32, "relu"), layers.Dense(1)])
    model.compile(optimizer or PreconditionedSGD(), "mse", **options)
    return model


def flat(model):
    return np.concatenate([weight.ravel() for weight in model.get_weights()])


def unexplained(model):
    return float(np.mean((model(X) - Y) ** 2) / Y.var())


def test_the_steps_come_down_to_nothing_at_the_end_of_the_run():
    model = network()
    seen = []
    look = LambdaCallback(on_train_batch_end=lambda batch, logs: seen.append(flat(model)))
    train(model, DATA, AutoFractal(), look, epochs=6)
    steps = np.linalg.norm(np.diff(seen, axis=0), axis=1)
    assert steps[-2] < 0.05 * np.median(steps[:32])  # The last look is at the average.
    np.testing.assert_array_equal(flat(model), seen[-1])


@pytest.mark.parametrize("factor", [30.0, np.nan])
def test_ruined_weights_are_taken_back(factor):
    def ruin(epoch, logs):
        if epoch == 5:
            model.set_weights([factor * weight for weight in model.get_weights()])

    model = network()
    auto = AutoFractal()
    train(model, DATA, auto, LambdaCallback(ruin), epochs=16)
    assert [decision.outcome for decision in auto.decisions].count("rejected") == 1
    assert unexplained(model) < 0.02


def test_data_that_gets_harder_is_no_reason_to_go_back():
    noise = np.random.default_rng(1).normal(0, 5, Y.shape).astype("float32")
    data = DATA.repeat(4).concatenate(in_batches(X, Y + noise, 32).repeat(4))
    auto = AutoFractal()
    train(network(), data, auto)
    assert {decision.outcome for decision in auto.decisions} == {"accepted"}
    assert auto.decisions[-1].loss > 10 * auto.decisions[1].loss


def test_a_bad_example_is_warned_of_and_costs_only_its_own_update():
    model = network()
    y = Y.copy()
    y[100] = np.nan
    with pytest.warns(RuntimeWarning, match="targets hold NaN or infinity in row 4 of the batch"):
        auto = AutoFractal()
        train(model, in_batches(X, y, 32), auto, epochs=12)
    assert {decision.outcome for decision in auto.decisions} == {"accepted"}
    assert unexplained(model) < 0.03


@pytest.mark.slow
def test_a_bad_example_that_spoils_batch_statistics_is_taken_back():
    x = X.copy()
    x[100] = np.nan
    stack = [layers.Dense(32), layers.BatchNormalization(), layers.ReLU(), layers.Dense(1)]
    model = keras.Sequential([keras.Input((4,)), *stack])
    model.compile(PreconditionedSGD(), "mse")
    with pytest.warns(RuntimeWarning, match="inputs hold NaN or infinity in row 4 of the batch"):
        train(model, in_batches(x, Y, 32), AutoFractal(), epochs=12)
    assert unexplained(model) < 0.2


@pytest.mark.exhaustive
def test_backup_and_restore_ends_as_an_unbroken_run(mirrored, tmp_path):
    def copy_backup(epoch, logs):
        if epoch == 2:
            shutil.copytree(tmp_path / "unbroken", tmp_path / "resumed")

    def run(name, *callbacks):
        with mirrored.scope():
            model = network()
        backup = keras.callbacks.BackupAndRestore(tmp_path / name)
        logs = train(model, DATA.take(8), backup, AutoFractal(), *callbacks, epochs=4)
        return flat(model), len(logs["loss"])

    unbroken, _ = run("unbroken", LambdaCallback(copy_backup))
    resumed, epochs = run("resumed")
    assert epochs == 2
    np.testing.assert_allclose(resumed, unbroken, atol=1e-5)


def test_a_weight_that_turns_infinite_in_the_last_step_is_taken_back():
    def ruin(batch, logs):
        if batch == 15:
            model.layers[1].bias.assign([np.inf])

    model = network()
    train(model, DATA, AutoFractal(), LambdaCallback(on_train_batch_end=ruin))
    assert np.isfinite(flat(model)).all()


def test_a_run_that_resumes_after_a_backoff_keeps_it_and_eases_it():
    model = network()
    auto = AutoFractal()
    train(model, DATA, AutoFractal())
    model.optimizer.set_plan(backoff=0.5, total_steps=160.0, remaining_steps=144.0)
    train(model, DATA, auto, initial_epoch=1, epochs=10)
    backoffs = [1 / decision.plan.max_curvature for decision in auto.decisions]
    assert backoffs[:3] == pytest.approx([0.5, 0.625, 0.78125]) and backoffs[-1] == 1


def test_its_copies_of_the_weights_are_freed_when_fit_ends(monkeypatch):
    guards = []
    start = Guard.start

    def recording_start(guard, is_resumed):
        guards.append(weakref.ref(guard))
        start(guard, is_resumed)

    monkeypatch.setattr(Guard, "start", recording_start)
    auto = AutoFractal()
    gc.disable()  # A reference cycle would keep them until the next collection.
    try:
        train(network(), DATA.take(2), auto)
        assert [guard() for guard in guards] == [None]
    finally:
        gc.enable()
