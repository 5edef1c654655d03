"""Callbacks pickle as plain values, and those that earlier releases pickled still open.

`stored/format_2/callbacks.pickle` holds callbacks as that release pickled them, some after a
`fit` on the parabola below, and the facts that they showed then.
`stored/format_4/callbacks/subclasses.pickle` holds those of `subclasses.py`, after such a `fit`.
"""

import copy
import io
import pickle

import keras
import numpy as np
import pytest

import tf_fractal
from tests.helpers import ROOT, in_batches, train
from tests.subclasses import TaggedAutoFractal, TaggedMonitor, TaggedMultiplier
from tf_fractal import AutoFractal, FractalMultiplier, InstabilityMonitor

X = np.linspace(-1, 1, 16, dtype="float32")[np.arange(16) * 7 % 16, None]
Y = X**2


def fit(*callbacks, optimizer="sgd"):
    layers = [keras.Input((1,)), keras.layers.Dense(4, "tanh"), keras.layers.Dense(1)]
    model = keras.Sequential(layers)
    model.compile(optimizer, "mse")
    train(model, in_batches(X, Y, 4), *callbacks, epochs=3)
    return model


def classes_in(callback):
    found = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            found.update([name] if module.startswith("tf_fractal") else [])
            return super().find_class(module, name)

    Reader(io.BytesIO(pickle.dumps(callback))).load()
    return found


@pytest.fixture(params=["as stored", "pickled again"])
def stored(request):
    content = pickle.loads((ROOT / "tests/stored/format_2/callbacks.pickle").read_bytes())
    if request.param == "pickled again":
        content = pickle.loads(pickle.dumps(content))
    return content["callbacks"], content["facts"]


@pytest.mark.parametrize(
    "path",
    [
        "callbacks.auto.AutoFractal",
        "callbacks.events.DivergenceError",
        "callbacks.events.Event",
        "callbacks.monitor.InstabilityMonitor",
        "callbacks.multiplier.FractalMultiplier",
        "optimizers.preconditioned.PreconditionedSGD",
    ],
)
def test_a_class_that_was_pickled_in_an_old_module_is_found(path):
    module, _, name = path.rpartition(".")
    found = pickle.Unpickler(io.BytesIO()).find_class(f"tf_fractal.{module}", name)
    assert found is getattr(tf_fractal, name)


def test_stored_callbacks_keep_their_arguments(stored):
    callbacks, _ = stored
    expected = {
        "unused monitor": {
            "log_dir": "logs",
            "on_divergence": "warn",
            "max_recoveries": 2,
            "restore_weights": True,
            "curvature_data": "training",
            "curvature_every": 3,
        },
        "unused multiplier": {
            "min_curvature": 0.1,
            "max_curvature": 2.0,
            "cycle_length": 4,
            "reverse": True,
            "max_cycle_length": 16,
            "slow_step_every": 2,
            "warmup_steps": 3,
            "initial_step": 5,
        },
        "unused auto": {"x": X, "y": Y, "sample_weight": np.ones(16), "min_curvature": 0.01}
        | {"batch_size": 8, "seed": 3, "verbose": True},
        "monitor": {"curvature_data": (X, Y, None)},
        "auto": {"x": None},
    }
    for name, arguments in expected.items():
        np.testing.assert_equal({k: getattr(callbacks[name], k) for k in arguments}, arguments)


def test_stored_callbacks_keep_what_they_recorded(stored):
    callbacks, facts = stored
    monitor = callbacks["monitor"]
    seen = facts.pop("monitor")
    assert [event.message for event in monitor.events] == seen["messages"] != []
    assert monitor.history["loss"].tolist() == seen["loss"]
    assert monitor.get_state()["cuts"]["factor"] == 1 / 64
    for name, seen in facts.items():
        assert [decision.message for decision in callbacks[name].decisions] == seen["messages"]
        assert callbacks[name].extra_passes == seen["extra_passes"]
    assert callbacks["preconditioned auto"].decisions[0].plan.max_curvature == pytest.approx(50)


@pytest.mark.slow
def test_stored_callbacks_train_again(stored):
    callbacks, _ = stored
    model = fit(callbacks["monitor"], callbacks["auto with data"])
    assert len(callbacks["monitor"].history["step"]) == 12
    assert model.evaluate(X, Y, verbose=0) < 0.2


def test_a_used_callback_pickles_no_inner_class():
    auto = AutoFractal()
    monitor = InstabilityMonitor(curvature_data=(X, Y))
    fit(auto, monitor)
    multiplier = FractalMultiplier()
    fit(multiplier)
    for callback in (auto, monitor, multiplier):
        assert classes_in(callback) == {type(callback).__name__}
    np.testing.assert_equal(copy.deepcopy(auto).get_state(), auto.get_state())
    assert copy.deepcopy(auto).decisions == auto.decisions != []


@pytest.mark.slow
def test_a_copy_of_a_used_autofractal_starts_afresh_on_another_model():
    auto = AutoFractal()
    fit(auto)
    results = []
    for callback in (copy.deepcopy(auto), AutoFractal()):
        keras.utils.set_random_seed(1)
        results.append(fit(callback).get_weights())
    np.testing.assert_equal(*results)


@pytest.mark.parametrize("subclass", [TaggedAutoFractal, TaggedMonitor, TaggedMultiplier])
def test_a_used_subclass_pickles_its_own_attributes_and_no_inner_class(subclass):
    tagged = subclass("first")
    fit(tagged)
    again = copy.deepcopy(tagged)
    assert again.tag == "first" and classes_in(tagged) == set()
    if subclass is TaggedMonitor:
        assert (again.on_divergence, len(again.history["loss"])) == ("warn", 12)


def test_stored_subclasses_open_whole():
    path = ROOT / "tests/stored/format_4/callbacks/subclasses.pickle"
    auto, monitor, multiplier = pickle.loads(path.read_bytes())
    assert auto.tag == monitor.tag == multiplier.tag == "first"
    assert (auto.seed, len(auto.decisions), multiplier.cycle_length) == (3, 3, 4)
    assert len(monitor.history["loss"]) == 12
    assert classes_in(auto) == set()
    assert fit(auto, monitor).evaluate(X, Y, verbose=0) < 0.2
