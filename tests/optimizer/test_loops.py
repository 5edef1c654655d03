"""PreconditionedSGD in TensorFlow's own loops, custom steps, strategies and checkpoints."""

import contextlib

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers, ops

from tests.helpers import in_batches, train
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


@pytest.mark.parametrize("mode", ["eager", "traced", "xla"])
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
        np.testing.assert_allclose(weight, best, atol=0.04)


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
def test_models_with_their_own_code_learn_more_than_under_adam(name):
    def last_loss(optimizer, *callbacks):
        keras.utils.set_random_seed(0)
        (model := MODELS[name]()).compile(optimizer, "mse" if name == "cell" else None)
        return train(model, DATA.repeat(4), *callbacks, epochs=5)["loss"][-1]

    adam = last_loss("adam")
    assert last_loss(PreconditionedSGD()) < 0.7 * adam
    assert last_loss(PreconditionedSGD(), AutoFractal()) < 0.7 * adam


class Rivals(keras.Model):
    """A GAN whose generator must find a normal distribution about 3."""

    def __init__(self):
        super().__init__()
        self.generator, self.critic = network(1, 1), network(1, 1)

    def compile(self, first, second):
        super().compile()
        self.first, self.second = first, second

    def train_step(self, data):
        noise, real = data[0][:, :1], data[0][:, 1:2] + 3
        with tf.GradientTape(persistent=True) as tape:
            fake = self.critic(self.generator(noise))
            critic = ops.mean(ops.softplus(fake) + ops.softplus(-self.critic(real)))
            generator = ops.mean(ops.softplus(-fake))
        parts = (self.first, critic, self.critic), (self.second, generator, self.generator)
        for optimizer, loss, part in parts:
            optimizer.apply(tape.gradient(loss, part.trainable_weights), part.trainable_weights)
        return {"critic_loss": critic, "generator_loss": generator}


@either
def test_a_gan_with_an_optimizer_for_each_network(callbacks):
    (model := Rivals()).compile(PreconditionedSGD(), PreconditionedSGD())
    train(model, DATA.repeat(20), *callbacks(), epochs=5)
    made = model.generator(X[:, :1]).numpy()
    assert made.mean() == pytest.approx(3, abs=1.5) and made.std() < 3


@either
def test_two_replicas_follow_one_and_never_drift_apart(callbacks, mirrored):
    models = []
    for scope in (contextlib.nullcontext(), mirrored.scope()):
        keras.utils.set_random_seed(0)
        with scope:
            models.append(model := network())
            model.compile(PreconditionedSGD(weight_decay=0.01), "mse")
        train(model, DATA, *callbacks(), epochs=6)
    one, two = (model.evaluate(DATA, verbose=0) for model in models)
    assert two == pytest.approx(one, rel=0.02) and one < 0.2 * Y.var()
    for variable in model.weights + model.optimizer.variables:
        np.testing.assert_array_equal(*mirrored.experimental_local_results(variable.value))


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


def test_a_sparse_gradient_is_its_dense_one_and_leaves_unseen_rows_alone():
    start, ends = np.random.default_rng(1).normal(0, 0.05, (200, 4)).astype("float32"), []
    for convert in (tf.convert_to_tensor, lambda gradient: gradient):
        table, optimizer = keras.Variable(start), PreconditionedSGD()
        for step in range(4):
            rows = tf.constant([step, 7, 7])
            optimizer.apply([convert(tf.IndexedSlices(X[rows], rows, (200, 4)))], [table])
        ends.append(table.numpy())
    np.testing.assert_allclose(*ends, atol=1e-6)
    assert np.abs(ends[0] - start)[:4].max(1).min() > 1e-4 > np.abs(ends[0] - start)[8:].max()
