"""PreconditionedSGD on noisy gradients: any model, any units, any length of run."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers, ops

from tests.helpers import in_batches, train
from tf_fractal import AutoFractal, InstabilityMonitor, PreconditionedSGD

RNG = np.random.default_rng(0)
X = RNG.normal(size=(512, 4)).astype("float32")
Y = (np.abs(X[:, :1]) + X[:, 1:2] * X[:, 2:3] + X[:, 3:]).astype("float32")
ENTROPY = keras.losses.SparseCategoricalCrossentropy(from_logits=True)


def regressor(loss="mse", penalty=None, **options):
    keras.utils.set_random_seed(0)
    hidden = layers.Dense(32, "relu", kernel_regularizer=penalty)
    model = keras.Sequential([keras.Input((4,)), hidden, layers.Dense(1)])
    model.compile(PreconditionedSGD(), loss, **options)
    return model


def unexplained(model, x=X, y=Y):
    return float(np.mean((model(x).numpy().astype("float64") - y) ** 2) / y.var(dtype="float64"))


def fitted(model, x=X, y=Y):
    train(model, in_batches(x, y, 32), AutoFractal(), epochs=12)
    return unexplained(model, x, y)


@pytest.fixture(scope="module")
def usual():
    return fitted(regressor())


@pytest.mark.parametrize(
    ("x", "y", "options"),
    [
        (X * [3e3, 1e-3, 1, 50] + [3e4, 0, -9, 0], Y, {}),
        (X, Y * 1e5, {}),
        (X, Y * 1e-5, {}),
        (X, Y + 1e4, {}),
        (X, Y, {"loss_weights": [1e6]}),
        (X, Y, {"loss_weights": [1e-8]}),
        (X, Y, {"loss": keras.losses.MeanSquaredError(reduction="sum")}),
    ],
    ids=["features", "large", "small", "offset", "heavy loss", "light loss", "summed loss"],
)
def test_units_change_nothing_that_matters(usual, x, y, options):
    assert usual < 0.03
    assert fitted(regressor(**options), x.astype("float32"), y) == pytest.approx(usual, rel=0.25)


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
        if "moving" not in weight.name:
            assert np.array_equal(weight.numpy(), old) != (id(weight) in trainable), weight.path


def test_outputs_that_are_multiplied_together_still_learn():
    towers = keras.Input((2,)), keras.Input((2,))
    model = keras.Model(towers, layers.Dot(1)([layers.Dense(4)(tower) for tower in towers]))
    model.compile(PreconditionedSGD(), "mse")
    assert fitted(model, (X[:, :2], X[:, 2:]), X[:, 1:2] * X[:, 2:3]) < 0.01


def test_a_run_of_unknown_length(usual):
    def endless():
        while True:
            rows = generator.integers(0, 512, 32)
            yield X[rows], Y[rows]

    generator, model = np.random.default_rng(0), regressor()
    stop = keras.callbacks.EarlyStopping(patience=1, min_delta=0.01, restore_best_weights=True)
    options = {"steps_per_epoch": 64, "epochs": 1000, "validation_data": in_batches(X, Y, 512)}
    logs = train(model, endless(), stop, AutoFractal(), **options)
    assert len(logs["loss"]) < 10 and unexplained(model) < 1.5 * usual
    assert unexplained(model) * Y.var() == pytest.approx(logs["val_loss"][stop.best_epoch], 1e-3)


def test_short_fits_add_up(usual):
    model, auto = regressor(), AutoFractal()
    for _ in range(6):
        train(model, in_batches(X, Y, 32), auto, epochs=2)
    assert unexplained(model) < 2 * usual


@pytest.mark.parametrize("batches", [1, 16, 160])
def test_a_trained_model_is_not_wrecked(batches):
    model, data = regressor(), in_batches(X, Y, 32).repeat()
    model.compile(keras.optimizers.Adam(keras.optimizers.schedules.CosineDecay(0.03, 800)), "mse")
    train(model, data, steps_per_epoch=800)
    before = unexplained(model)
    model.compile(PreconditionedSGD(), "mse")
    train(model, data, AutoFractal(), steps_per_epoch=batches)
    assert unexplained(model) < 1.1 * before < 0.02


def test_a_bad_row_is_warned_of_and_leaves_finite_weights():
    model, y = regressor(), Y.copy()
    y[100] = np.nan
    with pytest.warns(RuntimeWarning, match="not finite even at healthy weights"):
        fitted(model, X, y)
    assert unexplained(model) < 0.5


def test_sparse_inputs():
    x = (RNG.random((256, 300)) < 0.05).astype("float32")
    y = x[:, :30].sum(1, keepdims=True)
    model = keras.Sequential([keras.Input((300,), sparse=True), layers.Dense(8), layers.Dense(1)])
    model.compile(PreconditionedSGD(), "mse")
    logs = train(model, in_batches(tf.sparse.from_dense(x), y, 32), AutoFractal(), epochs=12)
    assert logs["loss"][-1] < 0.4 * y.var()


def test_a_wide_input_gets_no_square_factor():
    y = Y[:128]
    x = RNG.random((128, 50_000), "float32") + y * RNG.random(50_000, "float32")
    model = keras.Sequential([keras.Input((50_000,)), layers.Dense(8), layers.Dense(1)])
    model.compile(PreconditionedSGD(), "mse")
    train(model, in_batches(x, y, 32), AutoFractal(), epochs=8)
    assert unexplained(model, x, y) < 0.2
    assert sum(np.prod(variable.shape) for variable in model.optimizer.variables) < 200 * 50_000
