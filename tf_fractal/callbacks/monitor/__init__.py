"""InstabilityMonitor, and the plain classes behind it."""

from tf_fractal.callbacks.monitor.callback import InstabilityMonitor
from tf_fractal.callbacks.monitor.events import DivergenceError, Event

__all__ = ["DivergenceError", "Event", "InstabilityMonitor"]
