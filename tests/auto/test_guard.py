"""What AutoFractal adds to PreconditionedSGD on a network."""

import shutil

import keras
import numpy as np
import pytest
from keras import layers
from keras.callbacks import LambdaCallback

from tests.helpers import in_batches, train
from tf_fractal import AutoFractal, PreconditionedSGD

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
    model, seen = network(), []
    look = LambdaCallback(on_train_batch_end=lambda batch, logs: seen.append(flat(model)))
    train(model, DATA, AutoFractal(), look, epochs=6)
    steps = np.linalg.norm(np.diff(seen, axis=0), axis=1)
    assert steps[-1] < 0.05 * np.median(steps[:32])
    np.testing.assert_array_equal(flat(model), seen[-1])


@pytest.mark.parametrize("factor", [30.0, np.nan])
def test_ruined_weights_are_taken_back(factor):
    def ruin(epoch, logs):
        if epoch == 5:
            model.set_weights([factor * weight for weight in model.get_weights()])

    train(model := network(), DATA, auto := AutoFractal(), LambdaCallback(ruin), epochs=16)
    assert [decision.outcome for decision in auto.decisions].count("rejected") == 1
    assert unexplained(model) < 0.02


def test_data_that_gets_harder_is_no_reason_to_go_back():
    noise = np.random.default_rng(1).normal(0, 5, Y.shape).astype("float32")
    data = DATA.repeat(4).concatenate(in_batches(X, Y + noise, 32).repeat(4))
    train(network(), data, auto := AutoFractal())
    assert {decision.outcome for decision in auto.decisions} == {"accepted"}
    assert auto.decisions[-1].loss > 10 * auto.decisions[1].loss


def test_a_bad_row_is_warned_of_and_leaves_finite_weights():
    model, y = network(), Y.copy()
    y[100] = np.nan
    with pytest.warns(RuntimeWarning, match="not finite even at healthy weights"):
        train(model, in_batches(X, y, 32), AutoFractal(), epochs=12)
    assert unexplained(model) < 0.1


def test_a_trained_model_is_not_wrecked():
    rate = keras.optimizers.schedules.CosineDecay(0.03, 800)
    model = network(keras.optimizers.Adam(rate), steps_per_execution=800)
    train(model, DATA.repeat(), steps_per_epoch=800)
    before, weights = unexplained(model), model.get_weights()
    for batches in (1, 48):
        model.set_weights(weights)
        model.compile(PreconditionedSGD(), "mse")
        train(model, DATA.repeat(), AutoFractal(), steps_per_epoch=batches)
        assert unexplained(model) < 1.1 * before < 0.02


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

    (unbroken, _), (resumed, epochs) = run("unbroken", LambdaCallback(copy_backup)), run("resumed")
    assert epochs == 2
    np.testing.assert_allclose(resumed, unbroken, atol=1e-5)
