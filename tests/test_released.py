"""Released import paths and pickled callbacks.

`stored/format_2/callbacks.pickle` holds callbacks as that release pickled them, some after a
`fit` on the parabola below, and the facts that they showed then.
"""

import copy
import importlib
import io
import pickle

import keras
import numpy as np
import pytest

import tf_fractal
from tests.helpers import ROOT, in_batches, train
from tf_fractal import AutoFractal, FractalMultiplier, InstabilityMonitor

X = np.linspace(-1, 1, 16, dtype="float32")[np.arange(16) * 7 % 16, None]
Y = X**2


def fit(*callbacks, optimizer="sgd"):
    layers = [keras.Input((1,)), keras.layers.Dense(4, "tanh"), keras.layers.Dense(1)]
    (model := keras.Sequential(layers)).compile(optimizer, "mse")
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
        "callbacks.AutoFractal",
        "callbacks.Event",
        "callbacks.auto.AutoFractal",
        "callbacks.monitor.InstabilityMonitor",
        "callbacks.multiplier.FractalMultiplier",
        "callbacks.events.DivergenceError",
        "optimizers.PreconditionedSGD",
        "optimizers.preconditioned.PreconditionedSGD",
    ],
)
def test_a_released_path_gives_the_same_class(path):
    module, _, name = path.rpartition(".")
    imported = importlib.import_module(f"tf_fractal.{module}")
    assert getattr(imported, name) is getattr(tf_fractal, name)
    assert getattr(tf_fractal, module.partition(".")[0]).__name__ in imported.__name__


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
    monitor, seen = callbacks["monitor"], facts.pop("monitor")
    assert [event.message for event in monitor.events] == seen["messages"] != []
    assert monitor.history["loss"].tolist() == seen["loss"]
    assert monitor.get_state()["cuts"]["factor"] == 1 / 64
    for name, seen in facts.items():
        assert [decision.message for decision in callbacks[name].decisions] == seen["messages"]
        assert callbacks[name].extra_passes == seen["extra_passes"]
    assert callbacks["preconditioned auto"].decisions[0].plan.max_curvature == pytest.approx(50)


def test_stored_callbacks_train_again(stored):
    callbacks, _ = stored
    model = fit(callbacks["monitor"], callbacks["auto with data"])
    assert len(callbacks["monitor"].history["step"]) == 12
    assert model.evaluate(X, Y, verbose=0) < 0.2


def test_a_used_callback_pickles_no_inner_class():
    auto, monitor = AutoFractal(), InstabilityMonitor(curvature_data=(X, Y))
    fit(auto, monitor)
    fit(multiplier := FractalMultiplier())
    for callback in (auto, monitor, multiplier):
        assert classes_in(callback) == {type(callback).__name__}
    np.testing.assert_equal(copy.deepcopy(auto).get_state(), auto.get_state())
    assert copy.deepcopy(auto).decisions == auto.decisions != []


def test_a_copy_of_a_used_autofractal_starts_afresh_on_another_model():
    fit(auto := AutoFractal())
    results = []
    for callback in (copy.deepcopy(auto), AutoFractal()):
        keras.utils.set_random_seed(1)
        results.append(fit(callback).get_weights())
    np.testing.assert_equal(*results)


class Tagged(InstabilityMonitor):
    def __init__(self, tag):
        super().__init__(on_divergence="warn")
        self._tag = tag


def test_a_subclass_keeps_its_own_attributes():
    fit(tagged := Tagged("first"))
    again = copy.deepcopy(tagged)
    assert (again._tag, again.on_divergence, len(again.history["loss"])) == ("first", "warn", 12)
