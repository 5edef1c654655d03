"""Keeps released module paths working, for imports and for pickles that name them."""

import importlib
import sys
import types

_NEW_HOMES = {
    "lanczos": "curvature.lanczos",
    "optimizers": "optimizer",
    "callbacks.auto": "auto",
    "callbacks.monitor": "monitor",
    "callbacks.multiplier": "multiplier",
    "callbacks.events": "monitor.events",
    "callbacks.detector": "monitor.detector",
    "callbacks.planners": "auto.planners",
    "callbacks.tuner": "auto.tuner",
    "callbacks.snapshot": "fit.snapshot",
}


def register() -> None:
    sys.modules["tf_fractal.callbacks"] = types.ModuleType("tf_fractal.callbacks")
    for old, new in _NEW_HOMES.items():
        sys.modules[f"tf_fractal.{old}"] = importlib.import_module(f"tf_fractal.{new}")
