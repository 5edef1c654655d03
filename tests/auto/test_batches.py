"""AutoFractal with no data: it judges the problem that `fit` trains on, whatever its form."""

import warnings

import keras
import numpy as np
import pytest
from keras import layers
from keras.optimizers import SGD

from tests.helpers import in_batches, train
from tf_fractal import AutoFractal, PreconditionedSGD
from tf_fractal.curvature.layers import fixed_batch_size

X = np.random.default_rng(0).normal(size=(512, 4)).astype("float32")
Y = X.sum(1, keepdims=True)
either = pytest.mark.parametrize("optimizer", [SGD, PreconditionedSGD])


def linear(optimizer, loss="mse", **options):
    keras.utils.set_random_seed(0)
    model = keras.Sequential([layers.Dense(1)])
    model.compile(optimizer(), loss, **options)
    return model


def error(model):
    return np.abs(model.get_weights()[0] - 1).max()


@pytest.mark.parametrize("given", [False, True])
def test_class_weights_count(given):
    generator = np.random.default_rng(1)
    x = generator.normal(size=(2000, 4)).astype("float32")
    y = (generator.random(2000) < 0.03).astype("int32")
    x[:, 0] += 2 * y
    model = linear(SGD, keras.losses.BinaryCrossentropy(from_logits=True))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        auto = AutoFractal(x, y) if given else AutoFractal()
        train(model, in_batches(x, y, 200), auto, epochs=4, class_weight={0: 1, 1: 30})
    assert np.mean(model(x[y == 1]).numpy() > 0) > 0.7
    assert sum("weighs its examples" in str(each.message) for each in caught) == given


def test_given_data_that_one_fit_turned_down_serves_the_next():
    model, auto = linear(SGD), AutoFractal(X, y := Y + X[:, :1] ** 2)
    with pytest.warns(UserWarning, match="weighs its examples"):
        train(model, in_batches(X, y, 64, np.ones(512, "float32")), auto)
    model.set_weights([0 * weight for weight in model.get_weights()])
    train(model, in_batches(X, y, 64), auto)
    assert auto.decisions[-1].loss == pytest.approx(np.mean((model(X) - y) ** 2), rel=1e-5)


def test_a_state_taken_after_fit_goes_on_without_its_batches():
    y, model = Y + X[:, :1] ** 2, linear(SGD)
    train(model, data := in_batches(X, y, 16), auto := AutoFractal(), epochs=2)
    (resumed := AutoFractal()).set_state(auto.get_state())
    train(model, data, resumed, epochs=2)
    # The loss of one batch, in place of a sample's, would range from under 1 to over 4.
    losses = [decision.loss for decision in resumed.decisions]
    assert max(losses) < 1.5 * min(losses)


def test_validation_rows_play_no_part():
    y, model = np.concatenate([Y[:384], -10 * Y[384:]]), linear(SGD)
    with pytest.warns(UserWarning, match="validation_split"):
        options = {"validation_split": 0.25, "epochs": 4, "verbose": 0}
        model.fit(X, y, 32, callbacks=[AutoFractal(X, y)], **options)
    assert error(model) < 0.1  # The best fit to all the rows is off by 2.7.


def test_sorted_arrays_with_batch_normalisation(digits):
    x, y = (part[np.argsort(digits[1])] for part in digits)
    stack = [layers.Dense(32, "relu"), layers.BatchNormalization(momentum=0.9), layers.Dense(10)]
    model = keras.Sequential(stack)
    model.compile(SGD(), keras.losses.SparseCategoricalCrossentropy(from_logits=True))
    model.fit(x, y, 64, epochs=3, verbose=0, callbacks=[AutoFractal(x, y, batch_size=256)])
    assert np.mean(model(x).numpy().argmax(1) == y) > 0.9


def test_a_sequential_with_no_input_layer_is_not_bound_to_its_first_batch():
    model = linear(SGD)
    model(X[:8])
    assert fixed_batch_size(model) is None
