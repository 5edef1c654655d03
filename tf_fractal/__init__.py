"""Fractal Chebyshev learning-rate schedules for Keras, tuned from measured curvature."""

from tf_fractal import old_pickles, steps, theory
from tf_fractal.auto import AutoFractal, suggest_schedule
from tf_fractal.auto.tuner import Decision as _Decision
from tf_fractal.curvature import CurvatureEstimate, estimate_curvature
from tf_fractal.monitor import DivergenceError, Event, InstabilityMonitor
from tf_fractal.multiplier import FractalMultiplier
from tf_fractal.optimizer import PreconditionedSGD
from tf_fractal.plotting import plot_history, plot_schedule
from tf_fractal.schedules import CyclicSchedule, FractalSchedule, SuggestedSchedule
from tf_fractal.steps import (
    anytime_steps,
    ascending_steps,
    composed_steps,
    conjugate_gradient_steps,
    descending_steps,
    fourth_kind_steps,
    fractal_order,
    fractal_steps,
    random_steps,
    silver_steps,
    spiky_steps,
    strongly_convex_silver_steps,
    triangular_steps,
)
from tf_fractal.steps.plans import Plan as _Plan

__version__ = "0.4.0"

old_pickles.register_old_modules(
    AutoFractal,
    DivergenceError,
    Event,
    FractalMultiplier,
    InstabilityMonitor,
    PreconditionedSGD,
    _Decision,
    _Plan,
)

__all__ = [
    "AutoFractal",
    "CurvatureEstimate",
    "CyclicSchedule",
    "DivergenceError",
    "Event",
    "FractalMultiplier",
    "FractalSchedule",
    "InstabilityMonitor",
    "PreconditionedSGD",
    "SuggestedSchedule",
    "anytime_steps",
    "ascending_steps",
    "composed_steps",
    "conjugate_gradient_steps",
    "descending_steps",
    "estimate_curvature",
    "fourth_kind_steps",
    "fractal_order",
    "fractal_steps",
    "plot_history",
    "plot_schedule",
    "random_steps",
    "silver_steps",
    "spiky_steps",
    "steps",
    "strongly_convex_silver_steps",
    "suggest_schedule",
    "theory",
    "triangular_steps",
]
