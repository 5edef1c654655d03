"""Keeps released module paths working, for imports and for pickles that name them."""

import importlib
import sys

_NEW_HOMES = {
    "lanczos": "curvature",
    "callbacks.baseline": "callbacks.monitor",
    "callbacks.curvature_watch": "callbacks.monitor",
    "callbacks.dashboard": "callbacks.monitor",
    "callbacks.detector": "callbacks.monitor",
    "callbacks.event_log": "callbacks.monitor",
    "callbacks.events": "callbacks.monitor",
    "callbacks.spikes": "callbacks.monitor",
    "callbacks.landscape": "callbacks.auto",
    "callbacks.planners": "callbacks.auto",
    "callbacks.tuner": "callbacks.auto",
    "callbacks.optimizers": "hooks",
    "callbacks.snapshot": "hooks",
    "callbacks.tap": "hooks",
    "callbacks.updates": "hooks",
    "callbacks.variables": "hooks",
}


def register() -> None:
    for old, home in _NEW_HOMES.items():
        parent, _, name = f"tf_fractal.{old}".rpartition(".")
        module = importlib.import_module(f"tf_fractal.{home}.{name}")
        sys.modules[f"{parent}.{name}"] = module
        setattr(sys.modules[parent], name, module)
