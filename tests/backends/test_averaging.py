"""With AutoFractal, others see the model that stopping now would give, on any back end."""

import keras
import numpy as np
import pytest
from keras import layers, ops
from keras.callbacks import LambdaCallback, ModelCheckpoint

from tests.helpers import resetter
from tf_fractal import AutoFractal, PreconditionedSGD

RNG = np.random.default_rng(0)
X = RNG.normal(3, 2, (640, 4)).astype("float32")
Y = np.float32(np.abs(X[:, :1] - 3) + X[:, 1:2] + RNG.normal(0, 1, (640, 1)))


@pytest.fixture(scope="module")
def fresh():
    """Gives a function that returns the one traced model, as it was at first."""
    keras.utils.set_random_seed(0)
    frozen = layers.BatchNormalization(trainable=False)
    stack = [frozen, layers.Dense(16), layers.BatchNormalization(), layers.ReLU(), layers.Dense(1)]
    model = keras.Sequential([keras.Input((4,)), *stack])
    model.compile(PreconditionedSGD(), "mse")
    return resetter(model)


def fit(model, *callbacks, **options):
    return model.fit(X, Y, 64, 5, 0, list(callbacks), shuffle=False, **options).history


class Look(keras.callbacks.Callback):
    def on_train_begin(self, logs=None):
        self.seen = []

    def on_train_batch_end(self, batch, logs=None):
        self.seen.append(np.concatenate([w.numpy().ravel() for w in self.model.trainable_weights]))


def loss_on_true_statistics(weights):
    *_, kernel, bias, gamma, beta, _, _, head, offset = weights
    hidden = X / np.sqrt(1.001) @ kernel + bias
    hidden = gamma * (hidden - hidden.mean(0)) / np.sqrt(hidden.var(0) + 1e-3) + beta
    return np.mean((np.maximum(hidden, 0) @ head + offset - Y) ** 2)


@pytest.mark.parametrize("order", [1, -1])
def test_validation_and_checkpoints_get_statistics_that_belong_to_the_weights(
    order, fresh, tmp_path
):
    model = fresh()
    auto = AutoFractal()
    seen = []
    look = LambdaCallback(on_epoch_end=lambda *_: seen.append(model.get_weights()))
    path = str(tmp_path / "best.weights.h5")
    best = ModelCheckpoint(path, save_best_only=True, save_weights_only=True)
    logs = fit(model, *[auto, look, best][::order], validation_data=(X, Y))
    losses = logs["val_loss"]
    assert losses == pytest.approx(list(map(loss_on_true_statistics, seen)), rel=0.1)
    np.testing.assert_equal(model.get_weights(), seen[-1])
    np.testing.assert_equal(seen[-1][2:4], [np.zeros(4), np.ones(4)])
    model.load_weights(path)
    assert np.mean((ops.convert_to_numpy(model(X)) - Y) ** 2) == pytest.approx(
        min(losses), rel=1e-4
    )
    assert auto.extra_passes == pytest.approx((5 * 8 + 2) / 10)  # 512 rows, and 2 steps to prepare


def test_on_many_examples_the_statistics_cost_under_a_twentieth_of_the_run(fresh):
    model = fresh()
    auto = AutoFractal()
    model.fit(np.tile(X, (40, 1)), np.tile(Y, (40, 1)), 128, 3, 0, [auto], validation_data=(X, Y))
    assert 0.025 * 3 <= auto.extra_passes < 0.05 * 3


def test_an_epoch_ends_on_the_average_and_training_goes_on_from_its_own_weights(fresh, monkeypatch):
    def weights_after_each_step(**options):
        look = Look()
        fit(fresh(), AutoFractal(), look, **options)
        return np.array(look.seen)

    shown = weights_after_each_step(validation_data=(X, Y))
    monkeypatch.setattr(PreconditionedSGD, "show_average", lambda *_, **__: None)
    own = weights_after_each_step()
    mean = 0
    for done, (ours, theirs) in enumerate(zip(shown, own, strict=True), 1):
        mean += (theirs - mean) / max(1, done / 8)
        np.testing.assert_allclose(ours, theirs if done % 10 else mean, atol=1e-3)
    assert np.abs(shown - own)[29].max() > 0.01
