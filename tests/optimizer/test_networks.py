"""PreconditionedSGD trains any model, in any units, for any length of run."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

from tests.helpers import IS_OLD_KERAS, in_batches, train
from tests.optimizer import models
from tests.optimizer.models import CROSS_ENTROPY, held_out_loss, with_and_without_callback
from tf_fractal import AutoFractal, InstabilityMonitor, PreconditionedSGD

slow = pytest.mark.slow
exhaustive = pytest.mark.exhaustive

RNG = np.random.default_rng(0)
X = RNG.normal(size=(512, 4)).astype("float32")
Y = (np.abs(X[:, :1]) + X[:, 1:2] * X[:, 2:3] + X[:, 3:]).astype("float32")
STANDARD = np.random.default_rng(0).normal(size=(6000, 8))
UNSCALED = np.float32((STANDARD + 2) * np.geomspace(0.1, 1000, 8))
SUM = np.float32(STANDARD.sum(1) + abs(STANDARD[:, 0]) + RNG.normal(0, 0.2, 6000))[:, None]


def regressor(loss="mse", penalty=None, **options):
    keras.utils.set_random_seed(0)
    hidden = layers.Dense(32, "relu", kernel_regularizer=penalty)
    model = keras.Sequential([keras.Input((4,)), hidden, layers.Dense(1)])
    model.compile(PreconditionedSGD(), loss, **options)
    return model


def unexplained(model, x=X, y=Y):
    """Returns the share of the targets' variance that the model does not explain."""
    errors = model(x).numpy().astype("float64") - y
    return float(np.mean(errors**2) / y.var(dtype="float64"))


def unexplained_after_fit(model, x=X, y=Y):
    train(model, in_batches(x, y, 32), epochs=12)
    return unexplained(model, x, y)


@pytest.fixture(scope="module")
def usual_error():
    error = unexplained_after_fit(regressor())
    assert error < 0.03
    return error


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"loss_weights": [1e6]}, id="large loss", marks=exhaustive),
        pytest.param({"loss_weights": [1e-8]}, id="small loss"),
        pytest.param(
            {"loss": keras.losses.MeanSquaredError(reduction="sum")}, id="sum", marks=exhaustive
        ),
    ],
)
def test_the_units_of_the_loss_change_nothing(usual_error, options):
    assert unexplained_after_fit(regressor(**options)) == pytest.approx(usual_error, rel=0.25)


@slow
def test_a_penalty_on_a_tiny_features_weights_does_not_swamp_the_rest():
    x = np.float32(X * [1, 1, 1, 1e-5])
    model = regressor(penalty=keras.regularizers.L2(1e-3))
    assert unexplained_after_fit(model, x, Y - X[:, 3:]) < 0.1
    assert sum(model.losses) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        models.Tied,
        pytest.param(models.attention, marks=exhaustive),
        pytest.param(models.convolutions, marks=exhaustive),
        pytest.param(models.recurrent, marks=exhaustive),
    ],
)
def test_every_kind_of_layer_trains_stably_and_only_trainable_weights_move(build, digits):
    x = digits[0].reshape(-1, 8, 8)
    y = digits[1]
    model = build()
    model(x[:1])
    before = [weight.numpy() for weight in model.weights]
    model.compile(PreconditionedSGD(), CROSS_ENTROPY)
    monitor = InstabilityMonitor(on_divergence="raise")
    logs = train(model, in_batches(x[:1408], y[:1408], 32), AutoFractal(), monitor, epochs=2)
    assert logs["loss"][1] < logs["loss"][0]
    assert monitor.events == []
    trainable = {id(weight) for weight in model.trainable_weights}
    for weight, old in zip(model.weights, before, strict=True):
        # The softmax cancels a key's bias, so its true gradient is zero.
        if "moving" not in weight.name and not weight.path.endswith("key/bias"):
            has_moved = not np.array_equal(weight.numpy(), old)
            assert has_moved == (id(weight) in trainable), weight.path


@exhaustive
def test_outputs_that_are_multiplied_together_still_learn():
    towers = keras.Input((2,)), keras.Input((2,))
    model = keras.Model(towers, layers.Dot(1)([layers.Dense(4)(tower) for tower in towers]))
    model.compile(PreconditionedSGD(), "mse")
    assert unexplained_after_fit(model, (X[:, :2], X[:, 2:]), X[:, 1:2] * X[:, 2:3]) < 0.01


@with_and_without_callback(alone=exhaustive, auto=slow)
def test_a_run_of_unknown_length_stops_early_on_its_best_weights(callbacks):
    def endless():
        generator = np.random.default_rng(0)
        while True:
            examples = generator.integers(0, 512, 32)
            yield X[examples], Y[examples]

    model = regressor()
    stop = keras.callbacks.EarlyStopping(patience=1, min_delta=0.01, restore_best_weights=True)
    options = {"steps_per_epoch": 64, "epochs": 1000, "validation_data": in_batches(X, Y, 512)}
    logs = train(model, endless(), stop, *callbacks(), **options)
    assert len(logs["loss"]) < 10
    assert unexplained(model) < 0.05
    assert unexplained(model) * Y.var() == pytest.approx(logs["val_loss"][stop.best_epoch], 1e-3)


@with_and_without_callback(alone=exhaustive, auto=slow)
def test_short_fits_add_up(callbacks):
    model = regressor()
    reused = callbacks()
    for _ in range(6):
        train(model, in_batches(X, Y, 32), *reused, epochs=2)
    assert unexplained(model) < 0.04


@slow
def test_sparse_inputs_are_learnt():
    generator = np.random.default_rng(1)
    x = (generator.random((256, 300)) < 0.05).astype("float32")
    y = x[:, :30].sum(1, keepdims=True)
    model = keras.Sequential([keras.Input((300,), sparse=True), layers.Dense(8), layers.Dense(1)])
    model.compile(PreconditionedSGD(), "mse")
    logs = train(model, in_batches(tf.sparse.from_dense(x), y, 32), AutoFractal(), epochs=12)
    assert logs["loss"][-1] < 0.4 * y.var()


@exhaustive
def test_an_input_too_wide_for_a_square_factor_is_learnt():
    generator = np.random.default_rng(1)
    y = Y[:128]
    x = generator.random((128, 50_000), "float32") + y * generator.random(50_000, "float32")
    model = keras.Sequential([keras.Input((50_000,)), layers.Dense(8), layers.Dense(1)])
    model.compile(PreconditionedSGD(), "mse")
    train(model, in_batches(x, y, 32), AutoFractal(), epochs=8)
    assert unexplained(model, x, y) < 0.2


@slow
def test_unfreezing_needs_a_new_optimizer_and_freezing_does_not():
    model = regressor()
    auto = AutoFractal()
    data = in_batches(X, Y, 32)
    train(model, data, auto)
    model.layers[0].trainable = False
    before = model.get_weights()[0]
    model.compile(model.optimizer, "mse")
    train(model, data, epochs=2)
    model.compile(PreconditionedSGD(), "mse")
    train(model, data, auto)
    np.testing.assert_array_equal(model.get_weights()[0], before)

    model.layers[0].trainable = True
    model.compile(model.optimizer, "mse")
    if IS_OLD_KERAS:  # Keras 3.12 fails as it writes its own message, under any optimizer.
        raises = pytest.raises(NotImplementedError, match="numpy")
    else:
        raises = pytest.raises(ValueError, match="originally built with")
    with raises:
        train(model, data, auto)


class Nameless(layers.Layer):
    """A dense layer that does not name its variables."""

    def __init__(self, units, **options):
        super().__init__(**options)
        self.units = units

    def build(self, shape):
        self.w = self.add_weight((shape[-1], self.units), "glorot_uniform")
        self.b = self.add_weight((self.units,), "zeros")

    def call(self, x):
        return x @ self.w + self.b


@pytest.mark.slow
def test_variables_with_no_names_train_as_a_dense_layers_do():
    named, nameless = (
        keras.Sequential([keras.Input((8,)), layer(16), layers.ReLU(), layer(1)])
        for layer in (layers.Dense, Nameless)
    )
    start = named.get_weights()
    nameless.set_weights(start)
    for model in (named, nameless):
        model.compile(PreconditionedSGD(), "mse")
        train(model, in_batches(UNSCALED[:256], SUM[:256], 32))
    for ours, theirs, first in zip(nameless.get_weights(), named.get_weights(), start, strict=True):
        assert np.abs(ours - theirs).max() < 0.01 * np.abs(theirs - first).max()


@slow
def test_a_constant_feature_that_a_norm_cancels_gets_no_huge_weight():
    x = np.c_[STANDARD, np.full(6000, -0.02)].astype("float32")
    x[5000:, -1] = 1
    stack = [layers.Dense(16), layers.BatchNormalization(momentum=0.9), layers.ReLU()]
    assert held_out_loss([*stack, layers.Dense(1)], "mse", x, SUM, epochs=2) < 0.2 * SUM.var()


@exhaustive
def test_a_rare_feature_that_was_standardized_gets_no_huge_weight():
    is_present = np.random.default_rng(0).random((6000, 12)) < 0.001
    x = np.c_[STANDARD, (is_present - 0.001) / 0.001**0.5].astype("float32")
    hidden = layers.Dense(16, "relu")
    head = layers.Dense(1)
    held_out_loss([hidden, head], "mse", x, SUM, epochs=3)
    assert np.median(np.abs(head(hidden(x)) - SUM)) < 0.3
    assert np.abs(hidden.kernel).max() < 5


@exhaustive
def test_weights_that_start_tiny_learn(digits):
    stack = [
        layers.Dense(units, activation, kernel_initializer=keras.initializers.RandomNormal(0, 1e-3))
        for units, activation in [(32, "relu"), (32, "relu"), (10, None)]
    ]
    assert held_out_loss(stack, CROSS_ENTROPY, *digits) < 0.7


@exhaustive
def test_logistic_regression_on_full_batches_never_rises_above_its_first_loss(digits):
    penalty = keras.regularizers.L2(5e-5)
    dense = layers.Dense(10, kernel_initializer="zeros", kernel_regularizer=penalty)
    model = keras.Sequential([keras.Input((64,)), dense])
    model.compile(PreconditionedSGD(), CROSS_ENTROPY)
    losses = [model.train_on_batch(digits[0][:1280], digits[1][:1280]) for _ in range(120)]
    assert max(losses[1:]) < losses[0]
    assert losses[-1] < 0.15
