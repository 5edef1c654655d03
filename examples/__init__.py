"""Runnable examples; each script also runs from any directory."""

import importlib
import os
from typing import Any

# TensorFlow's C++ start-up chatter would bury a one-line error.
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")


def __getattr__(name: str) -> Any:
    """Keeps two names of release 0.1, without loading TensorFlow for every script."""
    if name == "UsageError":
        return importlib.import_module("tf_fractal.trainers").UsageError
    if name == "locks":
        return importlib.import_module("tf_fractal.trainers.locks")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
