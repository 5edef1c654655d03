"""InstabilityMonitor, and the plain classes behind it."""

from tf_fractal.monitor.callback import InstabilityMonitor
from tf_fractal.monitor.events import DivergenceError, Event

__all__ = ["DivergenceError", "Event", "InstabilityMonitor"]
