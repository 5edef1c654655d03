"""Which flat losses the monitor reports as stalls, and which it leaves alone."""

import warnings

import keras
import numpy as np
import pytest
from keras import initializers, layers, ops
from keras.optimizers import SGD, Adam

from tests.helpers import in_batches, train
from tf_fractal import InstabilityMonitor


def monitored_fit(data, stack, optimizer, epochs=4, **options):
    """Returns the events, the runtime warnings and the logs of a run."""
    model = keras.Sequential([keras.Input((64,)), *stack, layers.Dense(10, name="head")])
    model.compile(optimizer, keras.losses.SparseCategoricalCrossentropy(from_logits=True))
    monitor = InstabilityMonitor(**{"on_divergence": "raise", **options})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        logs = train(model, in_batches(*data, 32), monitor, epochs=epochs)
    assert len(logs["loss"]) == epochs
    runtime_warnings = [warning for warning in caught if warning.category is RuntimeWarning]
    return monitor.events, runtime_warnings, logs


def hidden(activation, **options):
    return layers.Dense(32, activation, name="hidden", **options)


FAULTS = {
    "dead": lambda: [hidden("relu", bias_initializer=initializers.Constant(-9))],
    "saturated": lambda: [hidden("sigmoid", bias_initializer=initializers.Constant(30))],
    "the same for every input": lambda: [hidden(None, kernel_initializer="zeros", trainable=False)],
    "no gradient reaches": lambda: [hidden("relu"), layers.Lambda(ops.stop_gradient)],
}


@pytest.mark.parametrize("words", FAULTS)
def test_a_stall_is_named_once_and_stops_nothing(digits, words):
    events, caught, _ = monitored_fit(digits, FAULTS[words](), SGD(0.02), epochs=3)
    assert [(event.kind, event.layer) for event in events] == [("stall", "hidden")]
    assert words in events[0].message and len(caught) == 1


@pytest.mark.parametrize(
    ("optimizer", "options"),
    [(lambda: SGD(1e-7), {}), (lambda: Adam(0.02), {}), (lambda: SGD(0.1), {"trainable": False})],
    ids=["slow", "converged", "frozen"],
)
def test_a_flat_loss_alone_is_no_stall(digits, optimizer, options):
    data = tuple(part[:320] for part in digits)
    events, caught, _ = monitored_fit(data, [hidden("relu", **options)], optimizer(), epochs=20)
    assert events == [] and caught == []


def test_a_rate_that_kills_the_network_without_a_nan_is_lowered(digits):
    stack = [hidden("relu"), layers.Dense(32, "relu")]
    events, _, logs = monitored_fit(digits, stack, Adam(1.0), epochs=8, on_divergence="recover")
    faults = [event.kind for event in events if event.kind != "spike"]
    assert faults[-1] == "recovery" and np.isfinite(logs["loss"]).all()
    assert logs["loss"][-1] < 0.4
