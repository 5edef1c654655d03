"""The models and the data that these tests share with `benchmarks/quality/test_optimizer.py`."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers, ops

from tests.helpers import in_batches, train
from tf_fractal import AutoFractal, PreconditionedSGD

CROSS_ENTROPY = keras.losses.SparseCategoricalCrossentropy(from_logits=True)


def with_and_without_callback(alone=(), auto=()):
    """Parametrizes a test by a function that makes its callbacks. Each argument marks one case."""
    cases = [
        pytest.param(list, id="alone", marks=alone),
        pytest.param(lambda: [AutoFractal()], id="auto", marks=auto),
    ]
    return pytest.mark.parametrize("callbacks", cases)


def held_out_loss(stack, loss, x, y, callbacks=(), epochs=5, optimizer=PreconditionedSGD):
    """Trains a stack of layers on three quarters of the data, and returns its loss on the rest."""
    model = keras.Sequential([keras.Input(x.shape[1:], dtype=x.dtype), *stack])
    model.compile(optimizer(), loss)
    cut = len(x) * 3 // 4
    train(model, in_batches(x[:cut], y[:cut], 32), *callbacks, epochs=epochs)
    return model.evaluate(in_batches(x[cut:], y[cut:], 2000), verbose=0)


# Tabular regression, beside Adam.


def tabular_data():
    """Returns ten standard features, the same features unscaled, and a target."""
    generator = np.random.default_rng(0)
    x = generator.normal(size=(4000, 10)).astype("float32")
    y = np.float32(x[:, :1] + np.abs(x[:, 1:2]) + generator.normal(0, 0.1, (4000, 1)))
    unscaled = np.float32(x * generator.uniform(1, 20, 10) + generator.uniform(0, 100, 10))
    return x, unscaled, y


def tabular_layers():
    return [keras.Input((10,)), layers.Dense(32, "relu"), layers.Dense(1)]


def split(x, y, epochs=12):
    """Returns some epochs of training batches, and the held-out arrays."""
    return in_batches(x[:3008], y[:3008], 32).repeat(epochs), (x[3008:], y[3008:])


class Comparison:
    """Holds one model under each optimizer, so that several tests share their traces."""

    def __init__(self, make_layers, loss="mse"):
        self.models = {}
        self.first_values = {}
        for kind in (PreconditionedSGD, keras.optimizers.Adam):
            keras.utils.set_random_seed(0)
            model = keras.Sequential(make_layers())
            model.compile(kind(), loss, steps_per_execution=100)
            model.optimizer.build(model.trainable_weights)
            self.models[kind] = model
            variables = model.variables + model.optimizer.variables
            self.first_values[kind] = [variable.numpy() for variable in variables]

    def untrained(self, kind):
        """Returns the model under this class of optimizer, as it was before any training."""
        model = self.models[kind]
        variables = model.variables + model.optimizer.variables
        for variable, value in zip(variables, self.first_values[kind], strict=True):
            variable.assign(value)
        return model

    def losses(self, data, held_out, weights=None, callbacks=(), **options):
        """Returns our held-out loss, with the callbacks, and Adam's, without them."""
        losses = []
        for kind, own_callbacks in ((PreconditionedSGD, callbacks), (keras.optimizers.Adam, ())):
            model = self.untrained(kind)
            if weights is not None:
                model.set_weights(weights)
            train(model, data, *own_callbacks, **options)
            losses.append(model.evaluate(in_batches(*held_out, 1000), verbose=0))
        return losses


# Classifiers of 8 × 8 digits, which between them have every kind of layer.


class Tied(keras.Model):
    """A subclassed, nested model with a shared layer, a frozen one and a bare variable."""

    def __init__(self):
        super().__init__()
        self.inner = keras.Sequential([layers.Flatten(), layers.Dense(24, "relu")])
        self.shared = layers.Dense(24, "tanh")
        self.frozen = layers.Dense(24, trainable=False)
        self.head = self.add_weight(shape=(24, 10), initializer="glorot_uniform")

    def call(self, x):
        x = self.inner(x)
        return (x + self.shared(self.frozen(self.shared(x)))) @ self.head


def attention():
    inputs = keras.Input((8, 8))
    x = layers.Embedding(17, 8)(ops.cast(layers.Flatten()(inputs) * 16, "int32"))
    x = layers.LayerNormalization()(layers.Reshape((4, 128))(x))
    x = x + layers.MultiHeadAttention(2, 4)(x, x)
    return keras.Model(inputs, layers.Dense(10)(layers.Flatten()(x)))


def convolutions():
    stack = [layers.Reshape((8, 8, 1)), layers.Conv2D(8, 3, use_bias=False)]
    stack += [layers.BatchNormalization(momentum=0.8), layers.ReLU(), layers.DepthwiseConv2D(3)]
    stack += [layers.Dropout(0.1), layers.Conv2D(10, 4), layers.Flatten()]
    return keras.Sequential(stack)


def recurrent():
    return keras.Sequential([layers.Bidirectional(layers.GRU(16)), layers.Dense(10)])


# Models of four features that bring their own training step, loss or cell.


def four_features():
    """Returns 256 examples and their targets."""
    x = np.random.default_rng(0).normal(size=(256, 4)).astype("float32")
    return x, np.abs(x[:, :1]) + x[:, 1:2]


def small_network(inputs=4, outputs=1):
    hidden = layers.Dense(16, "relu")
    return keras.Sequential([keras.Input((inputs,)), hidden, layers.Dense(outputs)])


class Autoencoder(keras.Model):
    """A variational autoencoder with a `train_step` and no `call`."""

    def __init__(self):
        super().__init__()
        self.encoder = small_network(4, 4)
        self.decoder = small_network(2, 4)
        self.tracker = keras.metrics.Mean(name="loss")
        self.seeds = keras.random.SeedGenerator(0)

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
    """Solves u″ = −π² sin πt with u(0) = u(1) = 0, whose solution is sin πt."""

    def compute_loss(self, x=None, y=None, y_pred=None, sample_weight=None, training=True):
        t = tf.sigmoid(2 * x[:, :1])
        with tf.GradientTape() as outer:
            outer.watch(t)
            with tf.GradientTape() as inner:
                inner.watch(t)
                u = self(ops.tile(t, (1, 4)))
            slope = inner.gradient(u, t)
        residual = outer.gradient(slope, t) + np.pi**2 * tf.sin(np.pi * t)
        at_the_ends = self(tf.constant([[0.0] * 4, [1.0] * 4]))
        return ops.mean(residual**2) + ops.mean(at_the_ends**2)


class Cell(layers.Layer):
    state_size = 8

    def build(self, shape):
        self.dense = layers.Dense(8, "tanh")
        self.dense.build((None, shape[-1] + 8))

    def call(self, x, states):
        state = self.dense(ops.concatenate([x, states[0]], -1))
        return state, [state]


def custom_model_losses(name, optimizer, *callbacks):
    """Trains the "vae", the "equation" or the "cell", and returns each epoch's loss."""
    keras.utils.set_random_seed(0)
    if name == "vae":
        model = Autoencoder()
    elif name == "equation":
        model = Equation([keras.Input((4,)), layers.Dense(16, "tanh"), layers.Dense(1)])
    else:
        model = keras.Sequential([layers.Reshape((4, 1)), layers.RNN(Cell()), layers.Dense(1)])
    model.compile(optimizer, "mse" if name == "cell" else None)
    data = in_batches(*four_features(), 32).repeat(4)
    return train(model, data, *callbacks, epochs=5)["loss"]
