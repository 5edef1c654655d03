"""Keras learning-rate schedules over a table of steps."""

from tf_fractal.schedules.cyclic import CyclicSchedule
from tf_fractal.schedules.fractal import FractalSchedule
from tf_fractal.schedules.suggested import SuggestedSchedule
from tf_fractal.schedules.table import TableSchedule, schedule_of

__all__ = ["CyclicSchedule", "FractalSchedule", "SuggestedSchedule", "TableSchedule", "schedule_of"]
