"""Ordinary inputs on which an optimizer that guesses at the model, or has no bound, goes wrong."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

from tests.helpers import in_batches, median_of_seeds, train
from tf_fractal import AutoFractal, PreconditionedSGD

RNG = np.random.default_rng(0)
X = RNG.normal(size=(4000, 10)).astype("float32")
Y = np.float32(X[:, :1] + np.abs(X[:, 1:2]) + RNG.normal(0, 0.1, (4000, 1)))
RAW = np.float32(X * RNG.uniform(1, 20, 10) + RNG.uniform(0, 100, 10))


class Runner:
    """One traced model for each optimizer serves every case."""

    def __init__(self, stack, loss="mse"):
        self.models = {}
        for kind in (PreconditionedSGD, keras.optimizers.Adam):
            keras.utils.set_random_seed(0)
            (model := keras.Sequential(stack())).compile(kind(), loss, steps_per_execution=100)
            model.optimizer.build(model.trainable_weights)
            self.models[kind] = (
                model,
                [v.numpy() for v in model.variables + model.optimizer.variables],
            )

    def fresh(self, kind):
        model, values = self.models[kind]
        for variable, value in zip(
            model.variables + model.optimizer.variables, values, strict=True
        ):
            variable.assign(value)
        return model

    def losses(self, data, held_out, weights=None, callbacks=list, **options):
        """Ours, and Adam's."""
        found = []
        for kind in self.models:
            model = self.fresh(kind)
            model.set_weights(weights or model.get_weights())
            train(model, data, *(callbacks() if kind is PreconditionedSGD else ()), **options)
            found.append(model.evaluate(in_batches(*held_out, 1000), verbose=0))
        return found


@pytest.fixture(scope="module")
def table():
    return Runner(lambda: [keras.Input((10,)), layers.Dense(32, "relu"), layers.Dense(1)])


def split(x, y, passes=12):
    return in_batches(x[:3008], y[:3008], 32).repeat(passes), (x[3008:], y[3008:])


@pytest.mark.parametrize("offset", [0, 20])
def test_a_model_that_adam_trained_on_raw_columns_is_spared(table, offset):
    y = np.float32(
        X[:, [RAW.std(0).argmax()]] + np.random.default_rng(1).normal(0, 0.09, (4000, 1))
    )
    (data, held_out), model = split(RAW, y, 30), table.fresh(keras.optimizers.Adam)
    for rate in (1e-2, 1e-3, 1e-4):
        model.optimizer.learning_rate = rate
        train(model, data)
    assert model.evaluate(in_batches(*held_out, 1000), verbose=0) < 0.03
    (data, held_out), weights = split(RAW, y + offset), model.get_weights()
    ours, adam = table.losses(data.take(20), held_out, [*weights[:-1], weights[-1] + offset])
    assert ours < 1.5 * adam


@pytest.mark.slow
def test_targets_with_a_far_offset_are_reached(table):
    ours, adam = table.losses(*split(RAW, Y + 2000))
    assert ours < 0.01 * adam


def test_a_column_that_is_all_but_dead_in_training_gets_no_huge_weight(table):
    x = X.copy()
    x[:3008, -1] *= 1e-7
    x[3008:, -1] *= 0.1
    ours, adam = table.losses(*split(x, Y))
    assert ours < 1.1 * adam


def test_one_wild_row_poisons_nothing(table):
    x = X.copy()
    x[7] = 1e6
    ours, adam = table.losses(*split(x, Y))
    assert ours < 1.1 * adam and ours < 0.05


def test_tiny_targets_end_far_below_adam(table):
    y = 1e-4 * Y
    ours, adam = table.losses(*split(X, y))
    assert ours < 0.1 * adam and ours < 0.1 * y.var()


@pytest.mark.parametrize("momentum", [0.99, 0.9])
def test_a_short_run_leaves_the_weights_that_keras_batch_statistics_belong_to(momentum):
    dense, norm = layers.Dense(64), layers.BatchNormalization(momentum=momentum)
    model = keras.Sequential([keras.Input((10,)), dense, norm, layers.ReLU(), layers.Dense(1)])
    model.compile(PreconditionedSGD(), "mse")
    train(model, split(X + 10, Y, 2)[0])
    means = np.mean(dense(X[:3008] + 10), 0) * (1 - norm.momentum**188)
    assert np.linalg.norm(norm.moving_mean.numpy() - means) < 0.03 * np.linalg.norm(means)


@pytest.mark.slow
def test_digits_sorted_by_class(real_data):
    with np.load(real_data / "mnist.npz") as file:
        x, y = file["x_train"][:5000].reshape(-1, 14, 2, 14, 2), file["y_train"][:5000]
    x, order = np.float32(x.mean((2, 4)).reshape(-1, 196) / 255), np.argsort(y[:4000])
    data = tf.data.Dataset.from_tensor_slices((x[order], y[order])).shuffle(100, 0).batch(32)
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    runner = Runner(lambda: [keras.Input((196,)), layers.Dense(64, "relu"), layers.Dense(10)], loss)

    def held_out_loss(model):
        train(model, data, epochs=5)
        return model.evaluate(in_batches(x[4000:], y[4000:], 1000), verbose=0)

    # The weights swing from class to class, so rounding alone moves one run's end by a third.
    adam = held_out_loss(runner.fresh(keras.optimizers.Adam))
    assert median_of_seeds(runner.fresh(PreconditionedSGD), held_out_loss) < adam


@pytest.mark.slow
def test_with_the_callback_a_few_large_batches_are_not_learnt_by_heart():
    """Answers to 50 questions, of which five bear on a rare outcome."""
    generator = np.random.default_rng(0)
    x = np.float32(generator.integers(0, 5, (3024, 50)) - 2) / 2**0.5
    y = np.float32(0.6 * x[:, :5].sum(1) + generator.logistic(size=3024) > 2)[:, None]
    sizes = [(64, "relu")] * 3 + [(1, "sigmoid")]
    runner = Runner(lambda: [keras.Input((50,)), *(layers.Dense(*x) for x in sizes)], "bce")
    data, held_out = in_batches(x[:1024], y[:1024], 512), (x[1024:], y[1024:])
    ours, adam = runner.losses(data, held_out, callbacks=lambda: [AutoFractal()], epochs=50)
    assert ours < 1.1 * adam


def test_the_order_of_the_variables_changes_nothing():
    ends = []
    for order in (1, -1):
        keras.utils.set_random_seed(0)
        model = keras.Sequential([keras.Input((10,)), layers.Dense(32, "relu"), layers.Dense(1)])
        scalar, optimizer = keras.Variable(1.0), PreconditionedSGD()
        weights = [scalar, *model.trainable_weights][::order]
        for x, y in split(RAW, 80 * Y + 200)[0].take(30):
            with tf.GradientTape() as tape:
                loss = tf.reduce_mean((scalar * model(x) - y) ** 2)
            optimizer.apply(tape.gradient(loss, weights), weights)
        ends.append(np.concatenate([np.ravel(weight) for weight in weights[::order]]))
    np.testing.assert_allclose(*ends, rtol=1e-5, atol=1e-7)


@pytest.mark.slow
def test_a_transposed_convolution_reaches_bright_targets_as_a_plain_one_does(digits):
    x, losses = digits[0][:1792].reshape(-1, 8, 8, 1), []
    y = 255 * x * np.float32([1, 0.5, 0.2])
    start = None
    for last in (layers.Conv2D, layers.Conv2DTranspose):
        stack = [layers.Conv2D(8, 3, 1, "same", activation="relu"), last(3, 3, 1, "same")]
        model = keras.Sequential([keras.Input(x.shape[1:]), *stack])
        if start:  # The same function, since the luck of the start moves the end severalfold.
            model.set_weights([*start[:2], start[2][::-1, ::-1].swapaxes(2, 3), start[3]])
        start = model.get_weights()
        model.compile(PreconditionedSGD(), "mse", steps_per_execution=56)
        first = train(model, in_batches(x, y, 32), epochs=6)["loss"][0]
        losses.append((first, np.mean((model(x) - y) ** 2)))
    (plain_first, plain), (first, end) = losses
    assert first == pytest.approx(plain_first, rel=0.01) and end < 2 * plain < 0.01 * y.var()


def test_the_end_of_fit_leaves_a_float8_layers_scales_alone():
    model, seen = keras.Sequential([keras.Input((10,)), layers.Dense(16), layers.Dense(1)]), []
    model.layers[0].quantize("float8")
    model.compile(PreconditionedSGD(), "mse")
    scales = [weight for weight in model.weights if weight.overwrite_with_gradient]
    look = keras.callbacks.LambdaCallback(
        on_epoch_end=lambda *_: seen.extend(map(np.array, scales))
    )
    assert train(model, in_batches(X, Y, 100), look)["loss"][0] < 2 * Y.var() and len(seen) == 6
    np.testing.assert_equal(list(map(np.array, scales)), seen)


@pytest.mark.slow
def test_two_spirals_get_the_large_weights_that_they_need():
    generator = np.random.default_rng(0)
    radius, y = generator.uniform(0.1, 1, (600, 1)), generator.integers(0, 2, (600, 1))
    angle = np.pi * (3 * radius + y) + generator.normal(0, 0.2, y.shape)
    x = np.float32(radius * np.c_[np.cos(angle), np.sin(angle)])
    sizes = (64, "relu"), (64, "relu"), (1, "sigmoid")
    runner = Runner(lambda: [keras.Input((2,)), *(layers.Dense(*x) for x in sizes)], "bce")
    data, held_out = in_batches(x[:448], y[:448], 32), (x[448:], y[448:])
    ours, adam = runner.losses(data, held_out, epochs=100)
    assert ours < adam
