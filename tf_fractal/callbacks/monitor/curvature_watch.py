"""The monitor's periodic measurement of curvature, and its warning."""

import warnings
from typing import Any

import keras

from tf_fractal.callbacks.monitor.dashboard import Dashboard
from tf_fractal.curvature.chunks import Chunks
from tf_fractal.curvature.estimate import CurvatureTracker
from tf_fractal.curvature.objective import Objective
from tf_fractal.hooks import optimizers
from tf_fractal.hooks.updates import Update
from tf_fractal.steps.cycles import Place


class CurvatureWatch:
    def __init__(self, data: Any, every: int) -> None:
        if isinstance(data, tuple | list) and not 1 <= len(data) <= 3:
            raise ValueError(
                "`curvature_data` must be (x, y), (x, y, sample_weight) or a dataset. "
                f"Received {len(data)} parts."
            )
        parts = data if isinstance(data, tuple | list) else (data,)
        self._chunks = Chunks(*parts, name="curvature_data")
        self._every = every

    def bind(self, model: keras.Model, dashboard: Dashboard | None) -> None:
        self._tracker = CurvatureTracker(Objective(model, self._chunks))
        self._plain_sgd = not optimizers.departure_from_plain_sgd(optimizers.inner_optimizer(model))
        self._dashboard = dashboard
        self._cycles = 0
        self._unchecked: float | None = None
        self._warned = False

    def measure_if_due(self, step: int) -> None:
        """Call it before the first cycle and after each."""
        due, self._cycles = self._cycles % self._every == 0, self._cycles + 1
        if not due:
            return
        try:
            self._unchecked = self._tracker.measure(tolerance=0.01, max_products=30).largest
        except FloatingPointError:
            return  # The weights are no longer finite, which the detector reports.
        if self._dashboard is not None:
            self._dashboard.curvature(step, self._unchecked)

    def check(self, update: Update, place: Place | None) -> None:
        """Compares a new measurement with the rate of the update that follows it."""
        largest, self._unchecked = self._unchecked, None
        if largest is None or update.rate <= 0 or not self._plain_sgd:
            return
        bound = (2.0 if place is None else place.max_curvature * place.multiplier) / update.rate
        if largest > bound and not self._warned:
            self._warned = True
            message = (
                f"At update {update.step} the largest curvature is {largest:.4g}, above the bound "
                f"of {bound:.4g} that the rates are made for. Divide the learning rate by at "
                f"least {largest / bound:.3g}"
            )
            message += "." if place is None else ", or multiply `max_curvature` by that."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            if self._dashboard is not None:
                self._dashboard.note(update.step, f"**curvature**: {message}", "events")
