"""The monitor's periodic measurement of curvature, and its warning."""

import warnings
from typing import Any

import keras
import numpy as np

from tf_fractal.curvature.chunks import Chunks
from tf_fractal.curvature.estimate import CurvatureTracker
from tf_fractal.curvature.objective import Objective
from tf_fractal.curvature.team import Team
from tf_fractal.fit import optimizers
from tf_fractal.fit.batches import BatchSample
from tf_fractal.fit.records import Batch, Update
from tf_fractal.monitor.dashboard import Dashboard
from tf_fractal.steps.cycles import Place


class CurvatureWatch:
    def __init__(self, data: Any, every: int) -> None:
        if isinstance(data, str) and data != "training":
            raise ValueError(
                f'`curvature_data` must be data or "training". Received: curvature_data={data!r}'
            )
        if isinstance(data, tuple | list) and not 1 <= len(data) <= 3:
            raise ValueError(
                "`curvature_data` must be (x, y), (x, y, sample_weight) or a dataset. "
                f"Received {len(data)} parts."
            )
        parts = data if isinstance(data, tuple | list) else (data,)
        self._given = None if isinstance(data, str) else Chunks(*parts, name="curvature_data")
        self._every = every

    def bind(self, model: keras.Model, dashboard: Dashboard | None) -> None:
        self._model = model
        self._objective: Objective | None = None
        self._sample: BatchSample | None = None
        if self._given is not None:
            self._begin(self._given)
        self._plain_sgd = not optimizers.departure_from_plain_sgd(optimizers.inner_optimizer(model))
        self._dashboard = dashboard
        self._cycles = 0
        self._unchecked: float | None = None
        self._warned = self._failed = False

    def see(self, batch: Batch | None) -> None:
        """Call it before each step."""
        if self._given is not None:
            return
        if batch is None:
            raise ValueError(
                '`curvature_data="training"` needs `fit` on the TensorFlow back end. Pass the data.'
            )
        shares = batch.shares
        if self._sample is None:
            team = Team(self._model.distribute_strategy)
            self._sample = BatchSample(self._model, team)
            self._begin(self._sample.as_chunks(shares), team)
        self._sample.look(shares)
        self._sample.keep(shares)

    def measure_if_due(self, step: int) -> None:
        """Call it before the first cycle and after each."""
        due, self._cycles = self._cycles % self._every == 0, self._cycles + 1
        if not due:
            return
        assert self._objective is not None
        if self._sample is not None:
            self._sample.draw()
            self._objective.chunks = self._sample.chunks()
        try:
            self._unchecked = self._tracker.measure(tolerance=0.01, max_products=30).largest
        except FloatingPointError:
            self._warn_of_failure(step, self._objective)
            return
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

    def __getstate__(self) -> dict[str, Any]:
        return {"_given": self._given, "_every": self._every}

    def _begin(self, chunks: Chunks, team: Team | None = None) -> None:
        self._objective = Objective(self._model, chunks, team=team)
        if self._given is None:  # A summed loss is as curved as one batch makes it.
            self._objective.summed_over = self._objective.examples(chunks)
        self._tracker = CurvatureTracker(self._objective)

    def _warn_of_failure(self, step: int, objective: Objective) -> None:
        # Weights that are no longer finite are the detector's to report.
        if not self._failed and np.isfinite(objective.weights()).all():
            self._failed = True
            warnings.warn(
                f"The curvature at update {step} is not finite, so it is not logged. Check "
                "`curvature_data` for NaN and infinity, and for values past float16's range.",
                RuntimeWarning,
                stacklevel=2,
            )
