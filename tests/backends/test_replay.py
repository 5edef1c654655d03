"""What the monitor learns from gradients, on whichever back end `KERAS_BACKEND` names."""

import keras
import numpy as np
import pytest
from keras import layers, ops
from keras.optimizers import SGD

from tests.helpers import read_events
from tf_fractal import InstabilityMonitor
from tf_fractal.data.batch import Batch
from tf_fractal.evaluation import replay

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
X = 1 + np.random.default_rng(0).random((24, 4)).astype("float32")
Y = X.sum(1, keepdims=True)


class Root(layers.Layer):
    """Its output is finite at an input of zero, and its gradient is not."""

    def __init__(self, **options):
        super().__init__(**options)
        self.scale = self.add_weight(shape=(), initializer="ones")

    def call(self, x):
        return ops.sqrt(self.scale * x)


class TwoReaders(layers.Layer):
    """Gives a tensor that no layer has returned to two layers."""

    def __init__(self):
        super().__init__()
        self.scale = self.add_weight(shape=(), initializer="ones")
        self.first = layers.Activation("tanh")
        self.second = layers.Lambda(ops.sqrt, name="culprit")

    def call(self, x):
        scaled = self.scale * x
        return self.first(scaled) + self.second(scaled)


def nested(inputs):
    return keras.Sequential([Root(name="culprit")])(inputs)


def beside_preprocessing(inputs):
    """The first root has an infinite gradient too, but training never asks for it."""
    return layers.Lambda(ops.sqrt)(inputs) + Root(name="culprit")(inputs)


def before_a_recurrent_layer(inputs):
    return layers.SimpleRNN(4)(layers.Reshape((2, 2))(Root(name="culprit")(inputs)))


def with_a_penalty(inputs):
    """The norm has no gradient at zero, where a bias starts."""

    def penalty(bias):
        return ops.sqrt(ops.sum(bias**2))

    return layers.Dense(4, bias_regularizer=penalty, name="culprit")(inputs)


def fit(body, monitor, x=X, epochs=1):
    inputs = keras.Input((4,))
    model = keras.Model(inputs, layers.Dense(1, name="head")(body(inputs)))
    model.compile(SGD(0.01), "mse")
    x = np.tile(x, (epochs, 1))
    y = np.tile(Y, (epochs, 1))
    model.fit(x, y, batch_size=8, shuffle=False, verbose=0, callbacks=[monitor])


@pytest.mark.parametrize(
    ("body", "step", "rows"),
    [
        (nested, 1, (3,)),
        (beside_preprocessing, 1, (3,)),
        pytest.param(lambda x: TwoReaders()(x), 1, (3,), id="two readers"),
        pytest.param(with_a_penalty, 0, (), marks=pytest.mark.slow),
        pytest.param(before_a_recurrent_layer, 1, (3,), marks=pytest.mark.slow),
    ],
)
def test_the_layer_and_the_row_behind_a_nan_gradient_are_named(body, step, rows):
    x = X.copy()
    x[11, 2] = 0
    monitor = InstabilityMonitor()
    fit(body, monitor, x)
    (event,) = monitor.events
    assert (event.step, event.cause, event.layer, event.rows) == (step, "gradient", "culprit", rows)


@pytest.mark.filterwarnings("ignore:Gradients do not exist")
def test_a_layer_that_no_gradient_reaches_is_a_stall():
    def body(inputs):
        # It sees one feature of four, so the model cannot converge without it.
        hidden = layers.Dense(1, kernel_initializer="identity", name="culprit")(inputs)
        return layers.Lambda(ops.stop_gradient)(hidden)

    monitor = InstabilityMonitor()
    fit(body, monitor, epochs=50)
    (event,) = monitor.events
    assert (event.kind, event.layer) == ("stall", "culprit")
    assert "no gradient reaches" in event.message


def test_the_logged_gradient_norm_is_that_of_the_update(tmp_path):
    """Plain SGD moves a layer by the rate times its gradient."""
    hidden = layers.Dense(4, "tanh", kernel_initializer="identity", name="hidden")
    fit(hidden, InstabilityMonitor(tmp_path))
    events = read_events(tmp_path)
    ((_, update_ratio),) = events["update_ratio/hidden"]
    update_norm = update_ratio * np.linalg.norm(np.eye(4))
    assert events["gradient_norm/hidden"] == [(0, pytest.approx(update_norm / 0.01, rel=1e-3))]


def test_micro_batches_give_the_whole_batchs_gradient_norm_and_rows(tmp_path):
    x = X.copy()
    x[13, 0] = np.nan
    results = []
    for size in (None, 3):
        model = keras.Sequential([keras.Input((4,)), layers.Dense(1, kernel_initializer="zeros")])
        model.compile("sgd", "mse")
        monitor = InstabilityMonitor(tmp_path / str(size), micro_batch_size=size)
        model.fit(x, Y, 8, shuffle=False, verbose=0, callbacks=[monitor])
        assert monitor.events[0].rows == (5,)
        results.append(read_events(monitor.log_dir)[f"gradient_norm/{model.layers[0].name}"][0][1])
    assert results[1] == pytest.approx(results[0], rel=1e-5)


@pytest.mark.parametrize(("reduction", "divisor"), [("sum_over_batch_size", len(X)), ("sum", 1)])
def test_gradient_norms_are_of_the_whole_batch_at_the_given_weights(reduction, divisor):
    dense = layers.Dense(1, use_bias=False)
    model = keras.Sequential([keras.Input((4,)), dense])
    model.compile("sgd", keras.losses.MeanSquaredError(reduction=reduction))
    replayer = replay.Replayer(model)
    batch = Batch(ops.convert_to_tensor(X), ops.convert_to_tensor(Y), None)
    shards = list(batch.split(16))
    for value in range(2, 10):  # TensorFlow traces the function part of the way through.
        kernel = np.full((4, 1), value, "float32")
        expected = np.linalg.norm(2 * X.T @ (X @ kernel - Y) / divisor)
        norms = replayer.gradient_norms(shards, {id(dense.kernel): kernel})
        assert norms == [pytest.approx(expected, rel=1e-5)]
