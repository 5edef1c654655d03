"""How well `PreconditionedSGD` trains, beside Adam or beside the best possible loss."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

from tests.helpers import in_batches, median_of_seeds, train
from tests.optimizer import models
from tests.optimizer.models import CROSS_ENTROPY, Comparison, held_out_loss, split
from tf_fractal import AutoFractal, PreconditionedSGD


def pooled_mnist(folder, count):
    """Returns the first images of MNIST at 14 × 14, flattened, and their labels."""
    with np.load(folder / "mnist.npz") as file:
        images = file["x_train"][:count].reshape(-1, 14, 2, 14, 2)
        labels = file["y_train"][:count]
    return np.float32(images.mean((2, 4)).reshape(-1, 196) / 255), labels


def binary_classifier(inputs, depth):
    hidden = [layers.Dense(64, "relu") for _ in range(depth)]
    return [keras.Input((inputs,)), *hidden, layers.Dense(1, "sigmoid")]


@pytest.mark.parametrize(
    "build", [models.Tied, models.attention, models.convolutions, models.recurrent]
)
def test_every_kind_of_layer_learns_more_than_under_adam(build, digits):
    x = digits[0].reshape(-1, 8, 8)
    y = digits[1]

    def final_loss(optimizer, *callbacks):
        keras.utils.set_random_seed(0)
        model = build()
        model(x[:1])
        model.compile(optimizer, CROSS_ENTROPY)
        train(model, in_batches(x[:1408], y[:1408], 32), *callbacks, epochs=2)
        return model.evaluate(in_batches(x[1408:], y[1408:], 400), verbose=0)

    assert final_loss(PreconditionedSGD(), AutoFractal()) < 0.8 * final_loss("adam")


@pytest.mark.parametrize("name", ["vae", "equation", "cell"])
def test_models_with_their_own_code_learn_more_than_under_adam(name):
    adam = models.custom_model_losses(name, "adam")[-1]
    assert models.custom_model_losses(name, PreconditionedSGD())[-1] < 0.7 * adam
    assert models.custom_model_losses(name, PreconditionedSGD(), AutoFractal())[-1] < 0.7 * adam


@pytest.mark.parametrize("offset", [0, 20])
def test_a_model_that_adam_trained_on_unscaled_features_is_not_spoilt(offset):
    comparison = Comparison(models.tabular_layers)
    x, unscaled, _ = models.tabular_data()
    noise = np.random.default_rng(1).normal(0, 0.09, (4000, 1))
    y = np.float32(x[:, [unscaled.std(0).argmax()]] + noise)
    data, held_out = split(unscaled, y, 30)
    model = comparison.untrained(keras.optimizers.Adam)
    for rate in (1e-2, 1e-3, 1e-4):
        model.optimizer.learning_rate = rate
        train(model, data)
    assert model.evaluate(in_batches(*held_out, 1000), verbose=0) < 0.03

    data, held_out = split(unscaled, y + offset)
    weights = model.get_weights()
    weights[-1] = weights[-1] + offset
    ours, adam = comparison.losses(data.take(20), held_out, weights)
    assert ours < 1.5 * adam


def test_digits_sorted_by_class_end_below_adam(real_data):
    x, y = pooled_mnist(real_data, 5000)
    order = np.argsort(y[:4000])
    data = tf.data.Dataset.from_tensor_slices((x[order], y[order])).shuffle(100, 0).batch(32)
    comparison = Comparison(
        lambda: [keras.Input((196,)), layers.Dense(64, "relu"), layers.Dense(10)], CROSS_ENTROPY
    )

    def final_loss(model):
        train(model, data, epochs=5)
        return model.evaluate(in_batches(x[4000:], y[4000:], 1000), verbose=0)

    # The weights swing from class to class, so rounding alone moves one run's end by a third.
    adam = final_loss(comparison.untrained(keras.optimizers.Adam))
    assert median_of_seeds(comparison.untrained(PreconditionedSGD), final_loss) < adam


def test_with_the_callback_a_few_large_batches_are_not_memorized():
    """The features are answers to 50 questions, of which five bear on a rare outcome."""
    generator = np.random.default_rng(0)
    x = np.float32(generator.integers(0, 5, (3024, 50)) - 2) / 2**0.5
    y = np.float32(0.6 * x[:, :5].sum(1) + generator.logistic(size=3024) > 2)[:, None]
    comparison = Comparison(lambda: binary_classifier(50, depth=3), "bce")
    data = in_batches(x[:1024], y[:1024], 512)
    held_out = (x[1024:], y[1024:])
    ours, adam = comparison.losses(data, held_out, callbacks=[AutoFractal()], epochs=50)
    assert ours < 1.1 * adam


def test_with_the_callback_noisy_labels_are_not_memorized():
    generator = np.random.default_rng(0)
    x = generator.normal(size=(1600, 40)).astype("float32")
    y = np.float32(x[:, :1] + generator.normal(size=(1600, 1)) > 0)
    stack = [layers.Dense(128, "relu"), layers.Dense(64, "relu"), layers.Dense(1, "sigmoid")]
    # The true probabilities have a loss of 0.5, and a guess has 0.69.
    assert held_out_loss(stack, "binary_crossentropy", x, y, [AutoFractal()], 20) < 0.6


def test_a_transposed_convolution_reaches_bright_targets_as_a_plain_one_does(digits):
    x = digits[0][:1792].reshape(-1, 8, 8, 1)
    y = 255 * x * np.float32([1, 0.5, 0.2])

    def build(last_layer):
        stack = [layers.Conv2D(8, 3, 1, "same", activation="relu"), last_layer(3, 3, 1, "same")]
        return keras.Sequential([keras.Input(x.shape[1:]), *stack])

    def first_and_last_loss(model):
        model.compile(PreconditionedSGD(), "mse", steps_per_execution=56)
        first = train(model, in_batches(x, y, 32), epochs=6)["loss"][0]
        return first, np.mean((model(x) - y) ** 2)

    # Both start as the same function, since the luck of the start moves the end severalfold.
    plain = build(layers.Conv2D)
    transposed = build(layers.Conv2DTranspose)
    *hidden, kernel, bias = plain.get_weights()
    transposed.set_weights([*hidden, kernel[::-1, ::-1].swapaxes(2, 3), bias])
    plain_first, plain_last = first_and_last_loss(plain)
    first, last = first_and_last_loss(transposed)
    assert first == pytest.approx(plain_first, rel=0.01)
    assert last < 2 * plain_last < 0.01 * y.var()


def test_two_spirals_get_the_large_weights_that_they_need():
    generator = np.random.default_rng(0)
    radius = generator.uniform(0.1, 1, (600, 1))
    y = generator.integers(0, 2, (600, 1))
    angle = np.pi * (3 * radius + y) + generator.normal(0, 0.2, y.shape)
    x = np.float32(radius * np.c_[np.cos(angle), np.sin(angle)])
    comparison = Comparison(lambda: binary_classifier(2, depth=2), "bce")
    ours, adam = comparison.losses(in_batches(x[:448], y[:448], 32), (x[448:], y[448:]), epochs=100)
    assert ours < adam


@models.with_and_without_callback()
def test_sentences_into_a_tiny_relu_layer_are_learnt_on_every_seed(callbacks):
    generator = np.random.default_rng(0)
    frequencies = 1 / np.arange(1, 2001)
    x = generator.choice(2000, (4000, 20), p=frequencies / frequencies.sum()).astype("int32")
    scores = generator.normal(size=2000)[x].sum(1, keepdims=True)
    is_flipped = generator.random((4000, 1)) < 0.1
    y = np.float32((scores > np.median(scores)) ^ is_flipped)
    for seed in range(3):
        keras.utils.set_random_seed(seed)
        stack = [layers.Embedding(2000, 16), layers.GlobalAveragePooling1D()]
        stack += [layers.Dense(16, "relu"), layers.Dense(1, "sigmoid")]
        assert held_out_loss(stack, "binary_crossentropy", x, y, callbacks()) < 0.62


@models.with_and_without_callback()
def test_spectral_normalization_does_as_well_as_under_adam(callbacks, real_data):
    x, y = pooled_mnist(real_data, 4266)

    def final_loss(**options):
        stack = [layers.SpectralNormalization(layers.Dense(10))]
        return held_out_loss(stack, CROSS_ENTROPY, x, y, **options)

    assert final_loss(callbacks=callbacks()) < final_loss(optimizer=keras.optimizers.Adam)


def test_linear_regression_at_batch_32_ends_within_a_hundredth_of_least_squares():
    standard = np.random.default_rng(0).normal(size=(4000, 8))
    x = np.float32((standard + 2) * np.geomspace(0.1, 1000, 8))
    noise = np.random.default_rng(1).normal(3, 1, (4000, 1))
    y = np.float32(standard.sum(1, keepdims=True) + noise)
    model = keras.Sequential([keras.Input((8,)), layers.Dense(1)])
    model.compile(PreconditionedSGD(), "mse")
    train(model, in_batches(x, y, 32), AutoFractal(), epochs=8)
    least = np.linalg.lstsq(np.column_stack([x, np.ones(4000)]), y)[1][0] / 4000
    assert np.mean((model(x) - y) ** 2) < 1.01 * least
