"""PreconditionedSGD in TensorFlow's own loops, custom steps, strategies and checkpoints."""

import contextlib
import functools

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers, ops

from tests.helpers import in_batches, median_of_seeds, train
from tf_fractal import AutoFractal, PreconditionedSGD

RNG = np.random.default_rng(0)
X = RNG.normal(size=(256, 4)).astype("float32")
Y = np.abs(X[:, :1]) + X[:, 1:2]
DATA = in_batches(X, Y, 32)
either = pytest.mark.parametrize(
    "callbacks", [list, lambda: [AutoFractal()]], ids=["alone", "auto"]
)


def network(inputs=4, outputs=1, activation="relu"):
    hidden = layers.Dense(16, activation)
    return keras.Sequential([keras.Input((inputs,)), hidden, layers.Dense(outputs)])


def flat(model):
    return np.concatenate([weight.ravel() for weight in model.get_weights()])


@pytest.mark.parametrize("mode", ["eager", "traced", pytest.param("xla", marks=pytest.mark.slow)])
def test_a_tape_loop(mode):
    losses = []
    for optimizer in (keras.optimizers.Adam(), PreconditionedSGD()):
        keras.utils.set_random_seed(0)
        model = network()

        def step(x, y, model=model, optimizer=optimizer):
            with tf.GradientTape() as tape:
                loss = tf.reduce_mean((model(x) - y) ** 2)
            weights = model.trainable_weights
            optimizer.apply_gradients(zip(tape.gradient(loss, weights), weights, strict=True))

        run = step if mode == "eager" else tf.function(step, jit_compile=mode == "xla")
        for x, y in DATA.repeat(6):
            run(x, y)
        losses.append(np.mean((model(X) - Y) ** 2))
    assert losses[1] < 0.1 * losses[0]


def test_plain_tensorflow_variables_of_any_shape():
    weights = [tf.Variable(tf.zeros(shape)) for shape in [(), (3,), (2, 3), (1, 4, 4, 3)]]
    generator = np.random.default_rng(0)
    pairs = [(w, np.float32(generator.uniform(-0.3, 0.3, w.shape))) for w in weights]
    optimizer = PreconditionedSGD()
    for _ in range(200):
        optimizer.apply([2 * (weight - best) for weight, best in pairs], weights)
    optimizer.finalize_variable_values(weights)
    for weight, best in pairs:
        np.testing.assert_allclose(weight, best, atol=0.02)


class Autoencoder(keras.Model):
    """A VAE with no `call`."""

    def __init__(self):
        super().__init__()
        self.encoder, self.decoder = network(4, 4), network(2, 4)
        self.tracker, self.seeds = keras.metrics.Mean(name="loss"), keras.random.SeedGenerator(0)

    def train_step(self, data):
        x = data[0] * [3.0, 3.0, 0.1, 0.1]
        with tf.GradientTape() as tape:
            mean, log_variance = ops.split(self.encoder(x), 2, axis=1)
            noise = keras.random.normal(ops.shape(mean), seed=self.seeds)
            error = self.decoder(mean + noise * ops.exp(log_variance / 2)) - x
            divergence = (mean**2 + ops.exp(log_variance) - 1 - log_variance) / 2
            loss = ops.mean(ops.sum(error**2, 1) + ops.sum(divergence, 1))
        self.optimizer.apply(tape.gradient(loss, self.trainable_weights), self.trainable_weights)
        self.tracker.update_state(loss)
        return {"loss": self.tracker.result()}


class Equation(keras.Sequential):
    """u″ = −π² sin πt with u(0) = u(1) = 0, whose solution is sin πt."""

    def compute_loss(self, x=None, y=None, y_pred=None, sample_weight=None, training=True):
        t = tf.sigmoid(2 * x[:, :1])
        with tf.GradientTape() as outer:
            outer.watch(t)
            with tf.GradientTape() as inner:
                inner.watch(t)
                u = self(ops.tile(t, (1, 4)))
            slope = inner.gradient(u, t)
        residual = outer.gradient(slope, t) + np.pi**2 * tf.sin(np.pi * t)
        return ops.mean(residual**2) + ops.mean(self(tf.constant([[0.0] * 4, [1.0] * 4])) ** 2)


class Cell(layers.Layer):
    state_size = 8

    def build(self, shape):
        self.dense = layers.Dense(8, "tanh")
        self.dense.build((None, shape[-1] + 8))

    def call(self, x, states):
        state = self.dense(ops.concatenate([x, states[0]], -1))
        return state, [state]


MODELS = {
    "vae": Autoencoder,
    "equation": lambda: Equation([keras.Input((4,)), layers.Dense(16, "tanh"), layers.Dense(1)]),
    "cell": lambda: keras.Sequential([layers.Reshape((4, 1)), layers.RNN(Cell()), layers.Dense(1)]),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_models_with_their_own_code_learn_more_than_under_adam(name):
    def last_loss(optimizer, *callbacks):
        keras.utils.set_random_seed(0)
        (model := MODELS[name]()).compile(optimizer, "mse" if name == "cell" else None)
        return train(model, DATA.repeat(4), *callbacks, epochs=5)["loss"][-1]

    adam = last_loss("adam")
    assert last_loss(PreconditionedSGD()) < 0.7 * adam
    assert last_loss(PreconditionedSGD(), AutoFractal()) < 0.7 * adam


class Rivals(keras.Model):
    """A GAN. Its data is pairs of noise and real examples."""

    def __init__(self, generator, critic):
        super().__init__()
        self.generator, self.critic = generator, critic
        self.compile(steps_per_execution=8)
        self.first, self.second = PreconditionedSGD(), PreconditionedSGD()

    def train_step(self, data):
        noise, real = data
        with tf.GradientTape(persistent=True) as tape:
            fake = self.critic(self.generator(noise))
            critic = ops.mean(ops.softplus(fake) + ops.softplus(-self.critic(real)))
            generator = ops.mean(ops.softplus(-fake))
        parts = (self.first, critic, self.critic), (self.second, generator, self.generator)
        for optimizer, loss, part in parts:
            optimizer.apply(tape.gradient(loss, part.trainable_weights), part.trainable_weights)
        return {"critic_loss": critic, "generator_loss": generator}


@either
@pytest.mark.slow
def test_a_gan_with_an_optimizer_for_each_network(callbacks):
    model = Rivals(network(1, 1), network(1, 1))
    train(model, in_batches(X[:, :1], X[:, 1:2] + 3, 32).repeat(20), *callbacks(), epochs=5)
    made = model.generator(X[:, :1]).numpy()
    assert made.mean() == pytest.approx(3, abs=1.5)


def trained(*callbacks, scope=None, **options):
    keras.utils.set_random_seed(0)
    with scope or contextlib.nullcontext():
        (model := network()).compile(PreconditionedSGD(weight_decay=0.01), "mse", **options)
    # Over many more updates, rounding would flip a ReLU or a sign, and the runs would part.
    train(model, DATA.take(4), *callbacks, epochs=2)
    return model


@functools.cache
def plain_predictions(has_callback):
    predictions = trained(*[AutoFractal()] * has_callback)(X)
    keras.utils.set_random_seed(0)
    assert np.mean((predictions - Y) ** 2) < 0.9 * np.mean((network()(X) - Y) ** 2)
    return predictions


@pytest.mark.parametrize(
    "options", [{"jit_compile": True}, {"steps_per_execution": 3}, {"run_eagerly": True}], ids=str
)
def test_how_the_step_is_run_changes_nothing(options):
    np.testing.assert_allclose(
        trained(AutoFractal(), **options)(X), plain_predictions(True), atol=1e-4
    )


@pytest.mark.parametrize("has_callback", [pytest.param(False, marks=pytest.mark.slow), True])
def test_two_replicas_follow_one_and_never_drift_apart(has_callback, mirrored):
    model = trained(*[AutoFractal()] * has_callback, scope=mirrored.scope())
    np.testing.assert_allclose(model(X), plain_predictions(has_callback), atol=1e-4)
    train(model, DATA, *[AutoFractal()] * has_callback, epochs=6)
    assert np.mean((model(X) - Y) ** 2) < 0.2 * Y.var()
    for variable in model.weights + model.optimizer.variables:
        np.testing.assert_array_equal(*mirrored.experimental_local_results(variable.value))


@pytest.mark.parametrize("dtype", ["mixed_float16", "mixed_bfloat16"])
def test_mixed_precision_with_a_bias_that_a_norm_cancels(dtype):
    """Half precision leaves that bias a gradient, which is all rounding."""
    stack = [layers.Dense(16, dtype=dtype), layers.BatchNormalization(momentum=0.8, dtype=dtype)]
    model = keras.Sequential([keras.Input((4,)), *stack, layers.ReLU(), layers.Dense(1)])
    model.compile(keras.optimizers.LossScaleOptimizer(PreconditionedSGD()), "mse")
    train(model, DATA.repeat(12))
    assert np.mean((model(X) - Y) ** 2) < 0.15 * Y.var() and np.abs(stack[0].bias).max() < 0.1


@pytest.mark.parametrize(
    "options",
    [
        {"clipnorm": 1.0},
        {"global_clipnorm": 0.01},
        {"clipvalue": 1.0},
        {"gradient_accumulation_steps": 2},
    ],
    ids=str,
)
@pytest.mark.slow
def test_a_far_off_column_trains_under_clipping_and_accumulation(options):
    model = keras.Sequential([keras.Input((4,)), layers.Dense(1)])
    model.compile(PreconditionedSGD(**options), "mse", steps_per_execution=16)
    x = X + np.float32([0, 0, 500, 0])
    data = in_batches(x, Y, 32).repeat(10 * options.get("gradient_accumulation_steps", 1))

    def error(model):
        train(model, data, AutoFractal(), epochs=4)
        return np.mean((model(x) - Y) ** 2)

    assert median_of_seeds(model, error) < 0.45


@pytest.mark.parametrize("way", ["checkpoint", "h5", "set_weights", "get_state"])
def test_a_restored_run_goes_on_as_if_unbroken(way, tmp_path):
    def compiled():
        optimizer = PreconditionedSGD(use_ema=way == "checkpoint")
        (model := network()).compile(optimizer, keras.losses.MeanSquaredError())
        model.optimizer.build(model.trainable_weights)
        return model

    train(model := compiled(), DATA, epochs=4)
    copy = compiled()
    if way == "checkpoint":
        path = tf.train.Checkpoint(model=model, optimizer=model.optimizer).save(tmp_path / "state")
        tf.train.Checkpoint(model=copy, optimizer=copy.optimizer).restore(path)
    elif way == "h5":
        model.save(tmp_path / "model.h5")
        copy = keras.models.load_model(tmp_path / "model.h5")
    else:
        copy.set_weights(model.get_weights())
        if way == "get_state":
            copy.optimizer.set_state(model.optimizer.get_state())
        else:
            copy.optimizer.set_weights([variable.numpy() for variable in model.optimizer.variables])
    for each in (model, copy):
        train(each, DATA, epochs=2)
    np.testing.assert_allclose(flat(copy), flat(model), atol=1e-6)


@either
def test_an_empty_batch_is_passed_over(callbacks):
    data = DATA.take(2).concatenate(DATA.take(1).map(lambda x, y: (x[:0], y[:0])))
    (model := network()).compile(PreconditionedSGD(), "mse")
    train(model, data.concatenate(DATA), *callbacks(), epochs=6)
    assert model.evaluate(DATA, verbose=0) < 0.05


def test_a_sparse_gradient_is_its_dense_one_and_unseen_rows_only_shrink():
    start, ends = np.random.default_rng(1).normal(0, 0.05, (200, 4)).astype("float32"), []
    for convert in (tf.convert_to_tensor, lambda gradient: gradient):
        table, optimizer = keras.Variable(start, name="embeddings"), PreconditionedSGD()
        for step in range(4):
            rows = tf.constant([step, 7, 7])
            optimizer.apply([convert(tf.IndexedSlices(X[rows], rows, (200, 4)))], [table])
        ends.append(table.numpy())
    np.testing.assert_allclose(*ends, atol=1e-6)
    shrunk = ends[0][8, 0] / start[8, 0]
    np.testing.assert_allclose(ends[0][8:], shrunk * start[8:], rtol=1e-6)
    assert 0.99 < shrunk <= 1 and np.abs(ends[0] - shrunk * start)[:4].max(1).min() > 1e-4
