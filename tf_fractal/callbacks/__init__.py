"""Keras callbacks. The detector and the tuner inside them are plain classes over numbers."""

from tf_fractal.callbacks.auto import AutoFractal
from tf_fractal.callbacks.events import DivergenceError, Event
from tf_fractal.callbacks.monitor import InstabilityMonitor
from tf_fractal.callbacks.multiplier import FractalMultiplier

__all__ = ["AutoFractal", "DivergenceError", "Event", "FractalMultiplier", "InstabilityMonitor"]
