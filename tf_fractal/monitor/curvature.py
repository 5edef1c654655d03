"""The monitor's periodic measurement of curvature, and its warning."""

import warnings
from typing import Any

import keras
import numpy as np

from tf_fractal.curvature.critical import critical_multiple
from tf_fractal.curvature.estimate import CurvatureTracker
from tf_fractal.data.chunks import Chunks, given_chunks
from tf_fractal.evaluation.objective import Objective, prepared
from tf_fractal.fit import optimizers
from tf_fractal.fit.batch_sample import BatchSample
from tf_fractal.fit.records import Step, StepData
from tf_fractal.fit.snapshot import sync_state
from tf_fractal.model_layers import fixed_batch_size
from tf_fractal.monitor.dashboard import Dashboard
from tf_fractal.steps.cycles import Place
from tf_fractal.workers import Workers


def given_data(data: Any) -> Chunks | None:
    """Checks `curvature_data`, and returns None if it asks for the training batches."""
    if isinstance(data, str):
        if data != "training":
            raise ValueError(
                f'`curvature_data` must be data or "training". Received: curvature_data={data!r}'
            )
        return None
    parts = data if isinstance(data, tuple | list) else (data,)
    if not 1 <= len(parts) <= 3:
        raise ValueError(
            "`curvature_data` must be (x, y), (x, y, sample_weight) or a dataset. "
            f"Received {len(data)} parts."
        )
    return given_chunks(*parts, name="curvature_data")


class CurvatureLog:
    """Charts the largest curvature and the critical sharpness, every so many cycles."""

    def __init__(
        self,
        model: keras.Model,
        workers: Workers,
        data: Any,
        every: int,
        dashboard: Dashboard | None,
    ) -> None:
        self._workers = workers
        self._along_update: Objective | None = None
        self._critical_multiple = 1.0
        self._model, self._every, self._dashboard = model, every, dashboard
        self._sample: BatchSample | None = None
        self._chunks = given_data(data)
        if self._chunks is not None:
            self._chunks, self._objective = prepared(model, self._chunks), Objective(model)
            self._tracker = CurvatureTracker(self._objective)
        self._cycles = 0
        self._plain_sgd = not optimizers.departure_from_plain_sgd(optimizers.inner_optimizer(model))
        self._unchecked: float | None = None
        self._warned = self._failed = False

    def see(self, batch: StepData | None) -> None:
        """Call it before a step."""
        if batch is None or (self._chunks is not None and self._sample is None):
            return
        shards = batch.shards
        if not shards:
            raise ValueError(
                'On this back end `curvature_data="training"` needs `steps_per_execution=1`; or '
                f"pass the data. Received: steps_per_execution={self._model.steps_per_execution}"
            )
        if self._sample is None:
            sync_state(self._model)
            self._sample = BatchSample(self._model, self._workers)
            self._chunks = prepared(self._model, self._sample.as_chunks(shards))
            self._objective = Objective(self._model, workers=self._workers)
            # A summed loss is as curved as one batch makes it.
            self._objective.summed_over = self._objective.examples(self._chunks)
            self._tracker = CurvatureTracker(self._objective)
        self._sample.look(shards)
        self._sample.keep(shards)

    def measure_if_due(self, step: int) -> None:
        """Call it before the first cycle, and after each."""
        if self._chunks is None:
            raise ValueError(
                '`curvature_data="training"` needs `fit`, or a loop that calls '
                "`model.train_function`. Pass the data."
            )
        due, self._cycles = self._cycles % self._every == 0, self._cycles + 1
        if not due:
            return
        sync_state(self._model)
        if self._sample is not None:
            self._sample.draw()
            self._chunks = self._sample.chunks()
        try:
            estimate = self._tracker.measure(self._chunks, tolerance=0.01, max_products=30)
        except FloatingPointError:
            # Weights that are no longer finite are the detector's to report.
            if not self._failed and np.isfinite(self._objective.weights()).all():
                self._failed = True
                warnings.warn(
                    f"The curvature at update {step} is not finite, so it is not logged. Check "
                    "`curvature_data` for NaN and infinity, and for values past float16's range.",
                    RuntimeWarning,
                    stacklevel=2,
                )
            return
        self._unchecked = estimate.largest
        if self._dashboard is not None:
            self._dashboard.curvature(step, self._unchecked)

    def check(self, step: int, rate: float, place: Place | None) -> None:
        """Compares a new measurement with the rate of the update that follows it."""
        largest, self._unchecked = self._unchecked, None
        if largest is None or rate <= 0 or not self._plain_sgd:
            return
        bound = (2.0 if place is None else place.max_curvature * place.multiplier) / rate
        if largest > bound and not self._warned:
            self._warned = True
            message = (
                f"At update {step} the largest curvature is {largest:.4g}, above the bound "
                f"of {bound:.4g} that the rates are made for. Divide the learning rate by at "
                f"least {largest / bound:.3g}"
            )
            message += "." if place is None else ", or multiply `max_curvature` by that."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            if self._dashboard is not None:
                self._dashboard.note(step, f"**curvature**: {message}", "events")

    def chart_edge_if_due(self, step: Step) -> None:
        """Call it with a cycle's last step. It measures along that update, on that batch."""
        # Workers measure together, and perhaps only the first has a log.
        is_wanted = self._dashboard is not None or self._workers.count > 1
        if not is_wanted or self._cycles % self._every or not step.rate:
            return
        if step.before is None or step.batch is None or not step.batch.shards:
            return
        sync_state(self._model)
        if self._along_update is None:
            self._along_update = Objective(self._model, workers=self._workers)
        objective = self._along_update
        shards = [share for share in step.batch.shards if share.size]
        size = None
        if shards and fixed_batch_size(self._model) is None:
            size = shards[0].default_size()  # The batch may have trained only in micro-batches.
        chunks = Chunks(shards, size=size, is_common=False, are_batches=True)
        held = step.before.by_id()
        before = objective.weights([held[id(weight)] for weight in self._model.trainable_weights])
        with np.errstate(all="ignore"):
            update = objective.weights() - before
            multiple = critical_multiple(
                lambda share: objective.loss(chunks, before + share * update),
                self._critical_multiple,
            )
        self._critical_multiple = multiple or 1.0
        if multiple is not None and self._dashboard is not None:
            self._dashboard.critical_rate(step.number, multiple * step.rate)
