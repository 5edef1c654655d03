import importlib
import pickle

import pytest

import tf_fractal


@pytest.mark.parametrize(
    "path",
    [
        "callbacks.auto.AutoFractal",
        "callbacks.monitor.InstabilityMonitor",
        "callbacks.multiplier.FractalMultiplier",
        "callbacks.events.DivergenceError",
        "callbacks.detector.Detector",
        "callbacks.planners.Plan",
        "callbacks.snapshot.Snapshot",
        "callbacks.tuner.Decision",
        "lanczos.largest_eigenpair",
        "lanczos.ritz_steps",
    ],
)
def test_a_released_path_still_imports(path):
    module, _, name = path.rpartition(".")
    assert getattr(importlib.import_module(f"tf_fractal.{module}"), name).__name__ == name


def test_an_event_pickled_under_its_released_path_loads():
    event = tf_fractal.Event("spike", 3, 1.5, "text")
    old = pickle.dumps(event, 0).replace(b"monitor.events", b"callbacks.events")
    assert b"callbacks.events" in old and pickle.loads(old) == event
