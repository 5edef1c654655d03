"""Fractal Chebyshev learning-rate schedules for Keras."""

from tf_fractal import steps, theory
from tf_fractal.schedules import CyclicSchedule, FractalSchedule
from tf_fractal.steps import fractal_order, fractal_steps

__version__ = "0.1.0"
