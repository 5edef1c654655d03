"""Keras callbacks. They decide; `tf_fractal.hooks` carries their decisions into `fit`."""

from tf_fractal.callbacks.auto import AutoFractal
from tf_fractal.callbacks.monitor import DivergenceError, Event, InstabilityMonitor
from tf_fractal.callbacks.multiplier import FractalMultiplier

__all__ = ["AutoFractal", "DivergenceError", "Event", "FractalMultiplier", "InstabilityMonitor"]
