"""AutoFractal with no data: it judges the problem that `fit` trains on, whatever its form."""

import warnings

import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from keras import layers
from keras.optimizers import SGD

from tests.helpers import Moves, fit_full, in_batches, slope_model, train, wide_regression
from tf_fractal import AutoFractal, PreconditionedSGD
from tf_fractal.model_layers import fixed_batch_size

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
    y = Y + X[:, :1] ** 2
    model = linear(SGD)
    auto = AutoFractal(X, y)
    with pytest.warns(UserWarning, match="weighs its examples"):
        train(model, in_batches(X, y, 64, np.ones(512, "float32")), auto)
    model.set_weights([0 * weight for weight in model.get_weights()])
    train(model, in_batches(X, y, 64), auto)
    assert auto.decisions[-1].loss == pytest.approx(np.mean((model(X) - y) ** 2), rel=1e-5)


def test_a_state_taken_after_fit_goes_on_without_its_batches():
    y = Y + X[:, :1] ** 2
    model = linear(SGD)
    data = in_batches(X, y, 16)
    auto = AutoFractal()
    train(model, data, auto, epochs=2)
    resumed = AutoFractal()
    resumed.set_state(auto.get_state())
    train(model, data, resumed, epochs=2)
    # The loss of one batch, in place of a sample's, would range from under 1 to over 4.
    losses = [decision.loss for decision in resumed.decisions]
    assert max(losses) < 1.5 * min(losses)


def test_a_last_batch_of_one_example_does_not_hold_training_back():
    x, y, least_loss = wide_regression(257)
    model = linear(SGD)
    train(model, in_batches(x, y, 128), AutoFractal(), epochs=30)
    assert np.mean((model(x) - y) ** 2) < 2 * least_loss


@pytest.mark.parametrize("reduction", ["sum_over_batch_size", "sum"])
def test_an_example_of_a_short_batch_moves_the_weights_no_further_than_any_other(reduction):
    moves = []
    for examples in (16, 9):
        model = slope_model(SGD())
        model.compile(SGD(), keras.losses.MeanSquaredError(reduction))
        x = np.ones((examples, 1), "float32")
        y = 1 + 0.1 * (np.arange(examples, dtype="float32")[:, None] // 8)  # one for each batch
        recorder = Moves()
        train(model, in_batches(x, y, 8), AutoFractal(), recorder, epochs=8)
        moves.append(np.array(recorder.values[:2]))
    np.testing.assert_allclose(moves[1] / moves[0], [1, 1 / 8], rtol=1e-3)


def test_validation_examples_play_no_part():
    y = np.concatenate([Y[:384], -10 * Y[384:]])
    model = linear(SGD)
    with pytest.warns(UserWarning, match="validation_split"):
        options = {"validation_split": 0.25, "epochs": 4, "verbose": 0}
        model.fit(X, y, 32, callbacks=[AutoFractal(X, y)], **options)
    assert error(model) < 0.1  # The best fit to all the rows is off by 2.7.


@pytest.mark.slow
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


@either
@pytest.mark.slow
def test_a_new_loss_on_the_same_optimizer_judges(optimizer):
    model = linear(optimizer)
    auto = AutoFractal()
    fit_full(model, X, Y, 20, auto)
    model.compile(model.optimizer, lambda y, prediction: (prediction + y) ** 2)
    fit_full(model, X, Y, 20, auto)
    np.testing.assert_allclose(model.get_weights()[0], -1, atol=1e-3)


@pytest.mark.slow
def test_a_summed_loss_on_two_replicas_is_as_on_one(mirrored):
    losses = []
    for strategy in (tf.distribute.get_strategy(), mirrored):
        with strategy.scope():
            model = linear(SGD, keras.losses.MeanSquaredError(reduction="sum"))
        auto = AutoFractal()
        fit_full(model, X * np.float32([1, 2, 3, 4]), Y + X[:, :1] ** 2, 12, auto)
        losses.append([decision.loss for decision in auto.decisions][:2])
    np.testing.assert_allclose(losses[1], losses[0], rtol=1e-3)


@pytest.mark.slow
def test_pandas():
    frame = pd.DataFrame(X.astype("float64")).assign(flag=X[:, 0] > 0)
    for x, y in ((frame, pd.Series(Y[:, 0] + frame.flag)), (frame[0], frame[0])):
        model = linear(SGD)
        model.fit(x, y, 16, verbose=0, callbacks=[AutoFractal(x, y)])
        assert error(model) < 0.2


class Batches(keras.utils.PyDataset):
    def __len__(self):
        return 16

    def __getitem__(self, index):
        return X[index::16], Y[index::16]


@pytest.mark.slow
@pytest.mark.parametrize("given", [False, True])
def test_a_py_dataset(given):
    auto = AutoFractal(Batches()) if given else AutoFractal()
    model = linear(SGD)
    train(model, Batches(), auto, epochs=4)
    assert error(model) < 0.05


@pytest.mark.slow
@either
def test_it_consumes_no_batch_and_takes_several_in_an_execution(optimizer):
    class Counting(keras.Sequential):
        def train_step(self, data):
            total.assign_add(tf.reduce_sum(data[2]))
            return super().train_step(data)

    total = tf.Variable(0.0)
    model = Counting([layers.Dense(1)])
    model.compile(optimizer(), "mse", steps_per_execution=4)
    numbers = 1 + np.arange(512, dtype="float32") / 512
    train(model, in_batches(X, Y, 30, numbers), AutoFractal(), epochs=6)  # Its gains start low.
    assert float(total) == pytest.approx(6 * numbers.sum(), rel=1e-5) and error(model) < 0.01


@pytest.mark.exhaustive
def test_named_inputs_two_outputs_masks_and_batches_that_vary_in_shape():
    def endless():
        while True:
            words = generator.integers(0, 5, (generator.integers(8, 24), generator.integers(3, 9)))
            words[:, 0] = 1
            side = generator.normal(size=(len(words), 2)).astype("float32")
            mean = words.sum(1, keepdims=True) / (words > 0).sum(1, keepdims=True)
            yield {"words": words, "side": side}, (mean.astype("float32"), side[:, :1])

    generator = np.random.default_rng(0)
    inputs = {
        "words": keras.Input((None,), dtype="int32", name="words"),
        "side": keras.Input((2,), name="side"),
    }
    pooled = layers.GlobalAveragePooling1D()(
        layers.Embedding(5, 4, mask_zero=True)(inputs["words"])
    )
    model = keras.Model(inputs, (layers.Dense(1)(pooled), layers.Dense(1)(inputs["side"])))
    model.compile(SGD(), ["mse", "mse"])
    logs = train(model, endless(), AutoFractal(), steps_per_epoch=50, epochs=4)
    assert logs["loss"][-1] < 0.02


@pytest.mark.slow
def test_measuring_leaves_a_stateful_layer_as_it_was():
    def check(batch, logs):
        np.testing.assert_allclose(recurrent.states[0], expected.pop(), atol=1e-5)

    def predict(batch, logs):
        state = recurrent.states[0].numpy()
        kernel, loop, bias = recurrent.get_weights()
        expected.append(np.tanh(X[8 * batch : 8 * batch + 8] @ kernel + state @ loop + bias))

    recurrent = layers.SimpleRNN(8, stateful=True)
    expected = []
    model = keras.Sequential([keras.Input(batch_shape=(8, 1, 4)), recurrent, layers.Dense(1)])
    model.compile(SGD(), "mse")
    data = in_batches(X[:, None], Y, 8).rebatch(8, drop_remainder=True)
    auto = AutoFractal()
    before = np.mean((model.predict(data, verbose=0) - Y) ** 2)
    train(model, data, auto)
    watch = keras.callbacks.LambdaCallback(on_train_batch_begin=predict, on_train_batch_end=check)
    train(model, data.take(7), watch, auto)
    assert model.evaluate(data, verbose=0) < 0.5 * before


def test_a_full_batch_that_fit_shuffles_gets_cycles_for_exact_gradients():
    for batch_size, is_exact in ((512, True), (256, False)):
        model = linear(SGD)
        auto = AutoFractal()
        model.fit(X, Y + X[:, :1] ** 2, batch_size, epochs=4, verbose=0, callbacks=[auto])
        assert auto.decisions[0].plan.reverse == is_exact


@pytest.mark.parametrize(("scales", "count"), [([3000, 0.01, 1, 1], 1), ([1, 1, 1, 1], 0)])
def test_hopeless_conditioning_is_warned_of_once(scales, count):
    x = np.float32(X * scales + [30000 * count, 0, 0, 0])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        train(linear(SGD), in_batches(x, Y, 64), AutoFractal(), epochs=3)
    assert sum("PreconditionedSGD" in str(each.message) for each in caught) == count
