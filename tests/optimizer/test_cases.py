"""Ordinary inputs on which an optimizer goes wrong if it guesses at the model, or has no bound."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

from tests.helpers import in_batches, train
from tests.optimizer.models import Comparison, split, tabular_data, tabular_layers
from tf_fractal import PreconditionedSGD

X, UNSCALED, Y = tabular_data()


@pytest.fixture(scope="module")
def comparison():
    return Comparison(tabular_layers)


@pytest.mark.slow
def test_targets_with_a_far_offset_are_reached(comparison):
    ours, adam = comparison.losses(*split(UNSCALED, Y + 2000))
    assert ours < 0.01 * adam


@pytest.mark.slow
def test_a_feature_that_is_almost_zero_in_training_gets_no_huge_weight(comparison):
    x = X.copy()
    x[:3008, -1] *= 1e-7
    x[3008:, -1] *= 0.1
    ours, adam = comparison.losses(*split(x, Y))
    assert ours < 1.1 * adam


@pytest.mark.slow
def test_one_huge_example_spoils_nothing(comparison):
    x = X.copy()
    x[7] = 1e6
    ours, adam = comparison.losses(*split(x, Y))
    assert ours < 1.1 * adam
    assert ours < 0.05


@pytest.mark.slow
def test_tiny_targets_are_reached(comparison):
    y = 1e-4 * Y
    ours, adam = comparison.losses(*split(X, y))
    assert ours < 0.1 * adam
    assert ours < 0.1 * y.var()


@pytest.mark.slow
@pytest.mark.parametrize("momentum", [pytest.param(0.99, marks=pytest.mark.exhaustive), 0.9])
def test_a_short_run_ends_on_weights_that_match_the_batch_norms_statistics(momentum):
    dense = layers.Dense(64)
    norm = layers.BatchNormalization(momentum=momentum)
    model = keras.Sequential([keras.Input((10,)), dense, norm, layers.ReLU(), layers.Dense(1)])
    model.compile(PreconditionedSGD(), "mse")
    data, _ = split(X + 10, Y, epochs=2)
    train(model, data)
    means = np.mean(dense(X[:3008] + 10), 0) * (1 - momentum ** len(data))
    assert np.linalg.norm(norm.moving_mean.numpy() - means) < 0.03 * np.linalg.norm(means)


@pytest.mark.slow
def test_the_order_of_the_variables_changes_nothing():
    def final_weights(order):
        keras.utils.set_random_seed(0)
        model = keras.Sequential(tabular_layers())
        scalar = keras.Variable(1.0)
        optimizer = PreconditionedSGD()
        weights = [scalar, *model.trainable_weights][::order]
        data, _ = split(UNSCALED, 80 * Y + 200)
        for x, y in data.take(30):
            with tf.GradientTape() as tape:
                loss = tf.reduce_mean((scalar * model(x) - y) ** 2)
            optimizer.apply(tape.gradient(loss, weights), weights)
        return np.concatenate([np.ravel(weight) for weight in weights[::order]])

    np.testing.assert_allclose(final_weights(1), final_weights(-1), rtol=1e-5, atol=1e-7)


@pytest.mark.slow
def test_the_end_of_fit_leaves_a_float8_layers_scales_alone():
    model = keras.Sequential([keras.Input((10,)), layers.Dense(16), layers.Dense(1)])
    model.layers[0].quantize("float8")
    model.compile(PreconditionedSGD(), "mse")
    scales = [weight for weight in model.weights if weight.overwrite_with_gradient]
    at_epoch_end = []
    record = keras.callbacks.LambdaCallback(
        on_epoch_end=lambda *_: at_epoch_end.extend(map(np.array, scales))
    )
    assert train(model, in_batches(X, Y, 100), record)["loss"][0] < 2 * Y.var()
    assert len(at_epoch_end) == 6
    np.testing.assert_equal(list(map(np.array, scales)), at_epoch_end)
