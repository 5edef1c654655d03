"""PreconditionedSGD with the callback and without: any model, any units, any length of run."""

import functools

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers, ops

from tests.helpers import IS_OLD_KERAS, in_batches, train
from tf_fractal import AutoFractal, InstabilityMonitor, PreconditionedSGD

RNG = np.random.default_rng(0)
X = RNG.normal(size=(512, 4)).astype("float32")
Y = (np.abs(X[:, :1]) + X[:, 1:2] * X[:, 2:3] + X[:, 3:]).astype("float32")
either = pytest.mark.parametrize(
    "callbacks", [list, lambda: [AutoFractal()]], ids=["alone", "auto"]
)
ENTROPY = keras.losses.SparseCategoricalCrossentropy(from_logits=True)


def regressor(loss="mse", penalty=None, **options):
    keras.utils.set_random_seed(0)
    hidden = layers.Dense(32, "relu", kernel_regularizer=penalty)
    model = keras.Sequential([keras.Input((4,)), hidden, layers.Dense(1)])
    model.compile(PreconditionedSGD(), loss, **options)
    return model


def unexplained(model, x=X, y=Y):
    return float(np.mean((model(x).numpy().astype("float64") - y) ** 2) / y.var(dtype="float64"))


def fitted(model, x=X, y=Y, *callbacks):
    train(model, in_batches(x, y, 32), *callbacks, epochs=12)
    return unexplained(model, x, y)


@pytest.fixture(scope="module")
def usual():
    left = fitted(regressor())
    assert left < 0.03
    return left


@pytest.mark.parametrize(
    "options",
    [
        {"loss_weights": [1e6]},
        {"loss_weights": [1e-8]},
        {"loss": keras.losses.MeanSquaredError(reduction="sum")},
    ],
    ids=["heavy loss", "light loss", "summed loss"],
)
def test_the_units_of_the_loss_change_nothing(usual, options):
    assert fitted(regressor(**options)) == pytest.approx(usual, rel=0.25)


def test_a_penalty_on_tiny_columns_does_not_swamp_the_rest():
    x = np.float32(X * [1, 1, 1, 1e-5])
    model = regressor(penalty=keras.regularizers.L2(1e-3))
    assert fitted(model, x, Y - X[:, 3:]) < 0.1 and sum(model.losses) < 0.1


class Tied(keras.Model):
    """Subclassed and nested, with a shared layer, a frozen one and a bare variable."""

    def __init__(self):
        super().__init__()
        self.inner = keras.Sequential([layers.Flatten(), layers.Dense(24, "relu")])
        self.shared, self.frozen = layers.Dense(24, "tanh"), layers.Dense(24, trainable=False)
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


@pytest.mark.parametrize("build", [Tied, attention, convolutions, recurrent])
@pytest.mark.slow
def test_every_kind_of_layer_learns_more_than_under_adam(build, digits):
    x, y = digits[0].reshape(-1, 8, 8), digits[1]
    data, held_out = in_batches(x[:1408], y[:1408], 32), in_batches(x[1408:], y[1408:], 400)
    losses, monitor = [], InstabilityMonitor(on_divergence="raise")
    for optimizer, callbacks in (("adam", []), (PreconditionedSGD(), [AutoFractal(), monitor])):
        keras.utils.set_random_seed(0)
        (model := build())(x[:1])
        before = [weight.numpy() for weight in model.weights]
        model.compile(optimizer, ENTROPY)
        train(model, data, *callbacks, epochs=2)
        losses.append(model.evaluate(held_out, verbose=0))
    assert losses[1] < 0.8 * losses[0] and monitor.events == []
    trainable = {id(weight) for weight in model.trainable_weights}
    for weight, old in zip(model.weights, before, strict=True):
        # The softmax cancels a key's bias, so its true gradient is zero.
        if "moving" not in weight.name and not weight.path.endswith("key/bias"):
            assert np.array_equal(weight.numpy(), old) != (id(weight) in trainable), weight.path


@pytest.mark.slow
def test_outputs_that_are_multiplied_together_still_learn():
    towers = keras.Input((2,)), keras.Input((2,))
    model = keras.Model(towers, layers.Dot(1)([layers.Dense(4)(tower) for tower in towers]))
    model.compile(PreconditionedSGD(), "mse")
    assert fitted(model, (X[:, :2], X[:, 2:]), X[:, 1:2] * X[:, 2:3]) < 0.01


@either
def test_a_run_of_unknown_length(callbacks):
    def endless():
        while True:
            rows = generator.integers(0, 512, 32)
            yield X[rows], Y[rows]

    generator, model = np.random.default_rng(0), regressor()
    stop = keras.callbacks.EarlyStopping(patience=1, min_delta=0.01, restore_best_weights=True)
    options = {"steps_per_epoch": 64, "epochs": 1000, "validation_data": in_batches(X, Y, 512)}
    logs = train(model, endless(), stop, *callbacks(), **options)
    assert len(logs["loss"]) < 10 and unexplained(model) < 0.05
    assert unexplained(model) * Y.var() == pytest.approx(logs["val_loss"][stop.best_epoch], 1e-3)


@either
def test_short_fits_add_up(callbacks):
    model, kept = regressor(), callbacks()
    for _ in range(6):
        train(model, in_batches(X, Y, 32), *kept, epochs=2)
    assert unexplained(model) < 0.04


def test_sparse_inputs():
    generator = np.random.default_rng(1)
    x = (generator.random((256, 300)) < 0.05).astype("float32")
    y = x[:, :30].sum(1, keepdims=True)
    model = keras.Sequential([keras.Input((300,), sparse=True), layers.Dense(8), layers.Dense(1)])
    model.compile(PreconditionedSGD(), "mse")
    logs = train(model, in_batches(tf.sparse.from_dense(x), y, 32), AutoFractal(), epochs=12)
    assert logs["loss"][-1] < 0.4 * y.var()


@pytest.mark.slow
def test_a_wide_input_gets_no_square_factor():
    generator = np.random.default_rng(1)
    y = Y[:128]
    x = generator.random((128, 50_000), "float32") + y * generator.random(50_000, "float32")
    model = keras.Sequential([keras.Input((50_000,)), layers.Dense(8), layers.Dense(1)])
    model.compile(PreconditionedSGD(), "mse")
    train(model, in_batches(x, y, 32), AutoFractal(), epochs=8)
    assert unexplained(model, x, y) < 0.2


def test_unfreezing_needs_a_new_optimizer_and_freezing_does_not():
    model, auto, data = regressor(), AutoFractal(), in_batches(X, Y, 32)
    train(model, data, auto)
    model.layers[0].trainable, before = False, model.get_weights()[0]
    model.compile(model.optimizer, "mse")
    train(model, data, epochs=2)
    model.compile(PreconditionedSGD(), "mse")
    train(model, data, auto)
    np.testing.assert_array_equal(model.get_weights()[0], before)
    model.layers[0].trainable = True
    model.compile(model.optimizer, "mse")
    # Keras 3.12 fails as it writes its own message, under any optimizer.
    error = (
        (NotImplementedError, "numpy") if IS_OLD_KERAS else (ValueError, "originally built with")
    )
    with pytest.raises(error[0], match=error[1]):
        train(model, data, auto)


def held_out_loss(stack, loss, x, y, callbacks, epochs=5, optimizer=PreconditionedSGD):
    """Trains on the first three quarters."""
    model, cut = (
        keras.Sequential([keras.Input(x.shape[1:], dtype=x.dtype), *stack]),
        len(x) * 3 // 4,
    )
    model.compile(optimizer(), loss)
    train(model, in_batches(x[:cut], y[:cut], 32), *callbacks, epochs=epochs)
    return model.evaluate(in_batches(x[cut:], y[cut:], 2000), verbose=0)


@either
@pytest.mark.slow
def test_sentences_into_a_tiny_relu_layer_are_learnt_on_every_seed(callbacks):
    generator, shares = np.random.default_rng(0), 1 / np.arange(1, 2001)
    x = generator.choice(2000, (4000, 20), p=shares / shares.sum()).astype("int32")
    scores = generator.normal(size=2000)[x].sum(1, keepdims=True)
    y = ((scores > np.median(scores)) ^ (generator.random((4000, 1)) < 0.1)).astype("float32")
    for seed in range(3):
        keras.utils.set_random_seed(seed)
        stack = [layers.Embedding(2000, 16), layers.GlobalAveragePooling1D()]
        stack += [layers.Dense(16, "relu"), layers.Dense(1, "sigmoid")]
        assert held_out_loss(stack, "binary_crossentropy", x, y, callbacks()) < 0.62


STANDARD = np.random.default_rng(0).normal(size=(6000, 8))
RAW = ((STANDARD + 2) * np.geomspace(0.1, 1000, 8)).astype("float32")
SUM = (STANDARD.sum(1) + abs(STANDARD[:, 0]) + RNG.normal(0, 0.2, 6000)).astype("float32")[:, None]


class Nameless(layers.Layer):
    def __init__(self, units, **options):
        super().__init__(**options)
        self.units = units

    def build(self, shape):
        self.w = self.add_weight((shape[-1], self.units), "glorot_uniform")
        self.b = self.add_weight((self.units,), "zeros")

    def call(self, x):
        return x @ self.w + self.b


def test_variables_with_no_names_train_as_a_dense_layers_do():
    stacks = [[kind(16), layers.ReLU(), kind(1)] for kind in (layers.Dense, Nameless)]
    named, nameless = (keras.Sequential([keras.Input((8,)), *stack]) for stack in stacks)
    nameless.set_weights(start := named.get_weights())
    for model in (named, nameless):
        model.compile(PreconditionedSGD(), "mse")
        train(model, in_batches(RAW[:256], SUM[:256], 32))
    for ours, theirs, first in zip(nameless.get_weights(), named.get_weights(), start, strict=True):
        assert np.abs(ours - theirs).max() < 0.01 * np.abs(theirs - first).max()


@either
@pytest.mark.slow
def test_spectral_normalisation_does_as_well_as_under_adam(callbacks, real_data):
    with np.load(real_data / "mnist.npz") as file:
        x, y = file["x_train"][:4266].reshape(-1, 14, 2, 14, 2), file["y_train"][:4266]
    digits = np.float32(x.mean((2, 4)).reshape(-1, 196) / 255), y

    def loss(*others):
        stack = [layers.SpectralNormalization(layers.Dense(10))]
        return held_out_loss(stack, ENTROPY, *digits, *others)

    assert loss(callbacks(), 5) < loss([], 5, keras.optimizers.Adam)


@pytest.mark.slow
def test_a_column_that_a_norm_cancels_is_not_blown_up():
    x = np.c_[STANDARD, np.full(6000, -0.02)].astype("float32")
    x[5000:, -1] = 1
    stack = [layers.Dense(16), layers.BatchNormalization(momentum=0.9), layers.ReLU()]
    assert held_out_loss([*stack, layers.Dense(1)], "mse", x, SUM, [], 2) < 0.2 * SUM.var()


@pytest.mark.slow
def test_weights_that_start_tiny_learn(digits):
    tiny = functools.partial(keras.initializers.RandomNormal, 0, 0.001)
    sizes = (32, "relu"), (32, "relu"), (10, None)
    stack = [layers.Dense(*size, kernel_initializer=tiny()) for size in sizes]
    assert held_out_loss(stack, ENTROPY, *digits, []) < 0.7


@pytest.mark.slow
def test_logistic_regression_on_whole_batches_never_loses_its_way(digits):
    penalty = keras.regularizers.L2(5e-5)
    dense = layers.Dense(10, kernel_initializer="zeros", kernel_regularizer=penalty)
    (model := keras.Sequential([keras.Input((64,)), dense])).compile(PreconditionedSGD(), ENTROPY)
    losses = [model.train_on_batch(digits[0][:1280], digits[1][:1280]) for _ in range(120)]
    assert max(losses[1:]) < losses[0] and losses[-1] < 0.15


@pytest.mark.slow
def test_the_callback_keeps_a_noisy_table_from_being_learnt_by_heart():
    generator = np.random.default_rng(0)
    x = generator.normal(size=(1600, 40)).astype("float32")
    y = np.float32(x[:, :1] + generator.normal(size=(1600, 1)) > 0)
    stack = [layers.Dense(128, "relu"), layers.Dense(64, "relu"), layers.Dense(1, "sigmoid")]
    # The true probabilities have a loss of 0.5, and a guess has 0.69.
    assert held_out_loss(stack, "binary_crossentropy", x, y, [AutoFractal()], 20) < 0.6


@pytest.mark.slow
def test_linear_regression_at_batch_32_ends_within_a_hundredth_of_least_squares():
    generator = np.random.default_rng(1)
    x = RAW[:4000]
    y = np.float32(STANDARD[:4000].sum(1, keepdims=True) + generator.normal(3, 1, (4000, 1)))
    model = keras.Sequential([keras.Input((8,)), layers.Dense(1)])
    model.compile(PreconditionedSGD(), "mse")
    train(model, in_batches(x, y, 32), AutoFractal(), epochs=8)
    least = np.linalg.lstsq(np.column_stack([x, np.ones(4000)]), y)[1][0] / 4000
    assert np.mean((model(x) - y) ** 2) < 1.01 * least


@pytest.mark.slow
def test_a_rare_column_that_was_standardised_is_not_blown_up():
    generator = np.random.default_rng(0)
    rare = generator.random((6000, 12)) < 0.001
    x = np.c_[STANDARD, (rare - 0.001) / 0.001**0.5].astype("float32")
    stack = [layers.Dense(16, "relu"), layers.Dense(1)]
    held_out_loss(stack, "mse", x, SUM, [], 3)
    errors = np.abs(stack[1](stack[0](x)) - SUM)
    assert np.median(errors) < 0.3
    assert np.abs(stack[0].kernel).max() < 5
