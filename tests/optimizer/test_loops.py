"""PreconditionedSGD in TensorFlow's own loops, custom steps, strategies and checkpoints."""

import contextlib
import functools

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers, ops

from tests.helpers import in_batches, median_of_seeds, train
from tests.optimizer import models
from tests.optimizer.models import small_network, with_and_without_callback
from tf_fractal import AutoFractal, PreconditionedSGD

slow = pytest.mark.slow
exhaustive = pytest.mark.exhaustive

X, Y = models.four_features()
DATA = in_batches(X, Y, 32)


def flat(model):
    return np.concatenate([weight.ravel() for weight in model.get_weights()])


@pytest.mark.parametrize(
    "mode",
    ["eager", pytest.param("traced", marks=exhaustive), pytest.param("xla", marks=exhaustive)],
)
def test_a_loop_with_a_gradient_tape_trains(mode):
    def final_loss(optimizer):
        keras.utils.set_random_seed(0)
        model = small_network()

        def step(x, y):
            with tf.GradientTape() as tape:
                loss = tf.reduce_mean((model(x) - y) ** 2)
            weights = model.trainable_weights
            optimizer.apply_gradients(zip(tape.gradient(loss, weights), weights, strict=True))

        if mode != "eager":
            step = tf.function(step, jit_compile=mode == "xla")
        for x, y in DATA.repeat(6):
            step(x, y)
        return np.mean((model(X) - Y) ** 2)

    assert final_loss(PreconditionedSGD()) < 0.1 * final_loss(keras.optimizers.Adam())


@slow
def test_plain_tensorflow_variables_of_any_shape_reach_their_optimum():
    weights = [tf.Variable(tf.zeros(shape)) for shape in [(), (3,), (2, 3), (1, 4, 4, 3)]]
    generator = np.random.default_rng(0)
    pairs = [(w, np.float32(generator.uniform(-0.3, 0.3, w.shape))) for w in weights]
    optimizer = PreconditionedSGD()
    for _ in range(200):
        optimizer.apply([2 * (weight - best) for weight, best in pairs], weights)
    optimizer.finalize_variable_values(weights)
    for weight, best in pairs:
        np.testing.assert_allclose(weight, best, atol=0.02)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("vae", marks=slow),
        pytest.param("equation", marks=exhaustive),
        pytest.param("cell", marks=exhaustive),
    ],
)
def test_models_with_their_own_code_learn(name):
    losses = models.custom_model_losses(name, PreconditionedSGD(), AutoFractal())
    assert losses[-1] < 0.7 * losses[0]


class GAN(keras.Model):
    """A model with two optimizers. Its data is pairs of noise and real examples."""

    def __init__(self, generator, critic):
        super().__init__()
        self.generator = generator
        self.critic = critic
        self.compile(steps_per_execution=8)
        self.critic_optimizer = PreconditionedSGD()
        self.generator_optimizer = PreconditionedSGD()

    def train_step(self, data):
        noise, real = data
        with tf.GradientTape(persistent=True) as tape:
            fake = self.critic(self.generator(noise))
            critic_loss = ops.mean(ops.softplus(fake) + ops.softplus(-self.critic(real)))
            generator_loss = ops.mean(ops.softplus(-fake))
        for optimizer, loss, weights in (
            (self.critic_optimizer, critic_loss, self.critic.trainable_weights),
            (self.generator_optimizer, generator_loss, self.generator.trainable_weights),
        ):
            optimizer.apply(tape.gradient(loss, weights), weights)
        return {"critic_loss": critic_loss, "generator_loss": generator_loss}


@with_and_without_callback(alone=exhaustive, auto=slow)
def test_a_gan_with_an_optimizer_for_each_network_finds_the_datas_mean(callbacks):
    model = GAN(small_network(1, 1), small_network(1, 1))
    train(model, in_batches(X[:, :1], X[:, 1:2] + 3, 32).repeat(20), *callbacks(), epochs=5)
    generated = model.generator(X[:, :1]).numpy()
    assert generated.mean() == pytest.approx(3, abs=1.5)


def callbacks_for(has_callback):
    return [AutoFractal()] if has_callback else []


def briefly_trained(has_callback, scope=None, **options):
    keras.utils.set_random_seed(0)
    with scope or contextlib.nullcontext():
        model = small_network()
        model.compile(PreconditionedSGD(weight_decay=0.01), "mse", **options)
    # Over many more updates, rounding would flip a ReLU or a sign, and the runs would part.
    train(model, DATA.take(4), *callbacks_for(has_callback), epochs=2)
    return model


@functools.cache
def plain_predictions(has_callback):
    predictions = briefly_trained(has_callback)(X)
    keras.utils.set_random_seed(0)
    assert np.mean((predictions - Y) ** 2) < 0.9 * np.mean((small_network()(X) - Y) ** 2)
    return predictions


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"jit_compile": True}, marks=slow),
        pytest.param({"steps_per_execution": 3}, marks=exhaustive),
        {"run_eagerly": True},
    ],
    ids=str,
)
def test_how_the_step_is_run_changes_nothing(options):
    model = briefly_trained(has_callback=True, **options)
    np.testing.assert_allclose(model(X), plain_predictions(True), atol=1e-4)


@pytest.mark.parametrize(
    "has_callback",
    [pytest.param(False, marks=exhaustive), pytest.param(True, marks=pytest.mark.slow)],
)
def test_two_replicas_follow_one_and_never_drift_apart(has_callback, mirrored):
    model = briefly_trained(has_callback, scope=mirrored.scope())
    np.testing.assert_allclose(model(X), plain_predictions(has_callback), atol=1e-4)
    train(model, DATA, *callbacks_for(has_callback), epochs=6)
    assert np.mean((model(X) - Y) ** 2) < 0.2 * Y.var()
    for variable in model.weights + model.optimizer.variables:
        np.testing.assert_array_equal(*mirrored.experimental_local_results(variable.value))


@pytest.mark.slow
@pytest.mark.parametrize(
    "dtype",
    ["mixed_float16", pytest.param("mixed_bfloat16", marks=exhaustive)],
)
def test_under_mixed_precision_a_bias_that_a_norm_cancels_stays_small(dtype):
    """Half precision leaves that bias a gradient, which is all rounding."""
    dense = layers.Dense(16, dtype=dtype)
    norm = layers.BatchNormalization(momentum=0.8, dtype=dtype)
    model = keras.Sequential([keras.Input((4,)), dense, norm, layers.ReLU(), layers.Dense(1)])
    model.compile(keras.optimizers.LossScaleOptimizer(PreconditionedSGD()), "mse")
    train(model, DATA.repeat(12))
    assert np.mean((model(X) - Y) ** 2) < 0.15 * Y.var()
    assert np.abs(dense.bias).max() < 0.1


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"clipnorm": 1.0}, marks=exhaustive),
        pytest.param({"global_clipnorm": 0.01}, marks=exhaustive),
        pytest.param({"clipvalue": 1.0}, marks=slow),
        pytest.param({"gradient_accumulation_steps": 2}, marks=exhaustive),
    ],
    ids=str,
)
def test_a_feature_with_a_large_offset_trains_under_clipping_and_accumulation(options):
    model = keras.Sequential([keras.Input((4,)), layers.Dense(1)])
    model.compile(PreconditionedSGD(**options), "mse", steps_per_execution=16)
    x = X + np.float32([0, 0, 500, 0])
    data = in_batches(x, Y, 32).repeat(10 * options.get("gradient_accumulation_steps", 1))

    def error(model):
        train(model, data, AutoFractal(), epochs=4)
        return np.mean((model(x) - Y) ** 2)

    assert median_of_seeds(model, error) < 0.45


def built_network(**options):
    model = small_network()
    model.compile(PreconditionedSGD(**options), keras.losses.MeanSquaredError())
    model.optimizer.build(model.trainable_weights)
    return model


@pytest.fixture(scope="module")
def model_and_copy():
    """Two models whose traces several tests share. Each test overwrites the second."""
    return built_network(), built_network()


def assert_both_go_on_alike(model, copy):
    train(model, DATA, epochs=2)
    train(copy, DATA, epochs=2)
    np.testing.assert_allclose(flat(copy), flat(model), atol=1e-6)


@pytest.mark.parametrize("way", ["set_weights", "set_state"])
def test_a_copied_state_goes_on_as_if_unbroken(way, model_and_copy):
    model, copy = model_and_copy
    train(model, DATA, epochs=4)
    copy.set_weights(model.get_weights())
    if way == "set_state":
        copy.optimizer.set_state(model.optimizer.get_state())
    else:
        copy.optimizer.set_weights([variable.numpy() for variable in model.optimizer.variables])
    assert_both_go_on_alike(model, copy)


@pytest.mark.slow
def test_a_run_from_an_h5_file_goes_on_as_if_unbroken(model_and_copy, tmp_path):
    model, _ = model_and_copy
    train(model, DATA, epochs=4)
    model.save(tmp_path / "model.h5")
    assert_both_go_on_alike(model, keras.models.load_model(tmp_path / "model.h5"))


@slow
def test_a_run_from_a_checkpoint_goes_on_as_if_unbroken(tmp_path):
    model = built_network(use_ema=True)
    train(model, DATA, epochs=4)
    path = tf.train.Checkpoint(model=model, optimizer=model.optimizer).save(tmp_path / "state")
    copy = built_network(use_ema=True)
    tf.train.Checkpoint(model=copy, optimizer=copy.optimizer).restore(path)
    assert_both_go_on_alike(model, copy)


@with_and_without_callback(alone=exhaustive, auto=slow)
def test_an_empty_batch_is_skipped(callbacks):
    empty = DATA.take(1).map(lambda x, y: (x[:0], y[:0]))
    model = small_network()
    model.compile(PreconditionedSGD(), "mse")
    train(model, DATA.take(2).concatenate(empty).concatenate(DATA), *callbacks(), epochs=6)
    assert model.evaluate(DATA, verbose=0) < 0.05


def test_a_sparse_gradient_is_its_dense_one_and_unseen_rows_only_shrink():
    start = np.random.default_rng(1).normal(0, 0.05, (200, 4)).astype("float32")

    def final_embedding(convert):
        embedding = keras.Variable(start, name="embeddings")
        optimizer = PreconditionedSGD()
        for step in range(4):
            rows = tf.constant([step, 7, 7])
            optimizer.apply([convert(tf.IndexedSlices(X[rows], rows, (200, 4)))], [embedding])
        return embedding.numpy()

    end = final_embedding(tf.convert_to_tensor)
    np.testing.assert_allclose(end, final_embedding(lambda gradient: gradient), atol=1e-6)
    factor = end[8, 0] / start[8, 0]
    np.testing.assert_allclose(end[8:], factor * start[8:], rtol=1e-6)
    assert 0.99 < factor <= 1
    assert np.abs(end - factor * start)[:4].max(1).min() > 1e-4
