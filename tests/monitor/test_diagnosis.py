"""The diagnosis of faults that are planted, so that their cause, layer and rows are known."""

import keras
import numpy as np
import pytest
from keras import layers, ops
from keras.optimizers import SGD

from tests.helpers import ROOT, in_batches, train
from tf_fractal import DivergenceError, InstabilityMonitor

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
X = 1 + np.random.default_rng(0).random((96, 4)).astype("float32")
Y = X.sum(1, keepdims=True)
ROW = 43  # the fourth of the sixth batch


class Scaled(layers.Layer):
    def __init__(self, function, **options):
        super().__init__(**options)
        self.function = function
        self.scale = self.add_weight(shape=(), initializer="ones")

    def call(self, x):
        return self.function(self.scale * x)


def planted(cause, **options):
    """Returns a compiled model, and data with one example that brings about `cause`."""
    x = X.copy()
    y = Y.copy()
    function = {"layer": ops.log, "gradient": ops.sqrt}.get(cause, ops.tanh)
    block = keras.Sequential([Scaled(function, name="features")], name="block")
    model = keras.Sequential([keras.Input((4,)), block, layers.Dense(1, name="head")], name="net")
    loss = (lambda y, z: (z - ops.log(y)) ** 2) if cause == "loss" else "mse"
    model.compile(SGD(0.01), loss, **options)
    if cause in ("targets", "loss"):
        y[ROW] = np.inf if cause == "targets" else 0
    else:
        x[ROW, 2] = np.nan if cause == "inputs" else 0
    return model, in_batches(x, y, 8)


@pytest.mark.parametrize(
    ("cause", "action", "options"),
    [
        *[(cause, "stop", {}) for cause in ("inputs", "targets", "layer", "loss", "gradient")],
        ("layer", "warn", {"jit_compile": True}),
        ("loss", "recover", {}),
        ("gradient", "recover", {}),
    ],
)
def test_the_cause_its_layer_and_its_row_are_named_as_the_docs_show(cause, action, options):
    monitor = InstabilityMonitor(on_divergence=action)
    train(*planted(cause, **options), monitor)
    event = monitor.events[0]
    layer = "features" if cause in ("layer", "gradient") else None
    assert (event.kind, event.step) == ("non_finite", 5)
    assert (event.cause, event.layer, event.rows) == (cause, layer, (3,))
    if action == "stop":
        assert event.message in (ROOT / "docs" / "monitor.md").read_text(encoding="utf-8")


def test_a_root_that_only_prepares_the_data_is_not_blamed():
    inputs = keras.Input((4,))
    roots = layers.Lambda(ops.sqrt)(inputs) + Scaled(ops.sqrt, name="features")(inputs)
    model = keras.Model(inputs, layers.Dense(1)(roots))
    model.compile(SGD(0.01), "mse")
    monitor = InstabilityMonitor()
    train(model, planted("gradient")[1], monitor)
    assert (monitor.events[0].layer, monitor.events[0].rows) == ("features", (3,))


def test_the_error_carries_the_event():
    with pytest.raises(DivergenceError, match="comes from layer `block/features`") as raised:
        train(*planted("layer"), InstabilityMonitor(on_divergence="raise"))
    assert raised.value.event.layer == "features"


@pytest.mark.parametrize("culprit", ["left", "right"])
def test_a_finite_divergence_names_the_layer_that_ran_away_first(culprit):
    inputs = keras.Input((4,))
    scales = {name: 3.5 if name == culprit else 0.01 for name in ("left", "right")}
    outputs = [layers.Dense(1, name=name)(inputs * scale) for name, scale in scales.items()]
    model = keras.Model(inputs, outputs[0] + outputs[1])
    model.compile(SGD(0.012), "mse")
    monitor = InstabilityMonitor()
    train(model, in_batches(X, Y, 8), monitor, epochs=9)
    assert (monitor.events[-1].kind, monitor.events[-1].layer) == ("divergence", culprit)


def test_a_replica_with_no_examples_is_named_as_the_cause(mirrored):
    with mirrored.scope():
        model = keras.Sequential([keras.Input((4,)), layers.BatchNormalization(name="norm")])
        model.add(layers.Dense(1))
        model.compile(SGD(0.01), "mse")
    monitor = InstabilityMonitor()
    train(model, in_batches(X[:17], Y[:17], 8), monitor)
    (event,) = monitor.events
    assert event.layer == "norm" and "1 replica(s) got no rows" in event.message
    assert "learning rate" not in event.message
    assert all(np.isfinite(weight).all() for weight in model.get_weights())
