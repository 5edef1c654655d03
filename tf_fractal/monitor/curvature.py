"""Measures the loss's curvature every few cycles, and warns if the rates are too high for it."""

import warnings
from typing import Any

import keras
import numpy as np

from tf_fractal.curvature.critical import critical_multiple
from tf_fractal.curvature.estimate import CurvatureTracker
from tf_fractal.data.batch import Batch
from tf_fractal.data.chunks import Chunks, given_chunks
from tf_fractal.evaluation.objective import Objective, prepare
from tf_fractal.fit import optimizers
from tf_fractal.fit.batch_sample import BatchSample
from tf_fractal.fit.records import Step, StepData
from tf_fractal.fit.snapshot import Snapshot
from tf_fractal.fit.variables import sync_state
from tf_fractal.model_layers import fixed_batch_size
from tf_fractal.monitor.dashboard import Dashboard
from tf_fractal.steps.cycles import Place
from tf_fractal.workers import Workers

_TOLERANCE = 0.01
_MAX_PRODUCTS = 30


def given_data(data: Any) -> Chunks | None:
    """Checks `curvature_data`, and returns its chunks, or None if it is "training"."""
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
    """Measures the largest curvature and the critical rate during one `fit`.

    Args:
        model: The model that is trained.
        workers: The workers that train it, which measure together.
        data: The monitor's `curvature_data`.
        every: The number of cycles between measurements.
        dashboard: Where to log them, if anywhere.
    """

    def __init__(
        self,
        model: keras.Model,
        workers: Workers,
        data: Any,
        every: int,
        dashboard: Dashboard | None,
    ) -> None:
        self._model = model
        self._workers = workers
        self._every = every
        self._dashboard = dashboard
        self._cycles = 0

        self._sample: BatchSample | None = None  # of the training batches, if no data is given
        self._chunks = given_data(data)
        self._samples_batches = self._chunks is None
        if self._chunks is not None:
            self._chunks = prepare(model, self._chunks)
            self._objective = Objective(model)
            self._tracker = CurvatureTracker(self._objective)
        self._unchecked_curvature: float | None = None

        self._batch_objective: Objective | None = None  # for the critical rate
        self._critical_multiple = 1.0  # the last one found, where the next search starts

        optimizer = optimizers.inner_optimizer(model)
        self._is_plain_sgd = not optimizers.departure_from_plain_sgd(optimizer)
        self._has_warned_of_rate = False
        self._has_warned_of_non_finite = False

    def sample_batch(self, batch: StepData | None) -> None:
        """Offers the coming step's batch to the sample, if the curvature is measured on one."""
        if batch is None or not self._samples_batches:
            return
        shards = batch.shards
        if not shards:
            raise ValueError(
                'On this back end `curvature_data="training"` needs `steps_per_execution=1`; or '
                f"pass the data. Received: steps_per_execution={self._model.steps_per_execution}"
            )
        if self._sample is None:
            self._sample = self._start_sample(shards)
        self._sample.before_step(shards)
        self._sample.offer(shards)

    def measure_if_due(self, step: int) -> None:
        """Counts a cycle, and measures the largest curvature if that is due.

        Call it before the first cycle and after each, with the number of the coming update.
        """
        if self._chunks is None:
            raise ValueError(
                '`curvature_data="training"` needs `fit`, or a loop that calls '
                "`model.train_function`. Pass the data."
            )
        is_due = self._is_due
        self._cycles += 1
        if not is_due:
            return
        sync_state(self._model)
        if self._sample is not None:
            self._sample.draw()
            self._chunks = self._sample.chunks()
        try:
            estimate = self._tracker.measure(
                self._chunks, tolerance=_TOLERANCE, max_products=_MAX_PRODUCTS
            )
        except FloatingPointError:
            self._warn_of_non_finite(step)
            return
        self._unchecked_curvature = estimate.largest
        if self._dashboard is not None:
            self._dashboard.curvature(step, estimate.largest)

    def check(self, step: int, rate: float, place: Place | None) -> None:
        """Warns, once, if a new measurement is too high for the rate of the update after it."""
        curvature = self._unchecked_curvature
        self._unchecked_curvature = None
        if curvature is None or rate <= 0 or not self._is_plain_sgd or self._has_warned_of_rate:
            return
        if place is None:
            bound = 2.0 / rate
            ending = "."
        else:
            bound = place.max_curvature * place.multiplier / rate
            ending = ", or multiply `max_curvature` by that."
        if curvature > bound:
            self._has_warned_of_rate = True
            message = (
                f"At update {step} the largest curvature is {curvature:.4g}, above the bound "
                f"of {bound:.4g} that the rates are made for. Divide the learning rate by at "
                f"least {curvature / bound:.3g}{ending}"
            )
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            if self._dashboard is not None:
                self._dashboard.note(step, f"**curvature**: {message}", "events")

    def log_critical_rate_if_due(self, step: Step) -> None:
        """Logs the critical rate of a cycle's last step, if a measurement is due."""
        # Workers measure together, and perhaps only the first has a log.
        is_wanted = self._dashboard is not None or self._workers.count > 1
        if not (is_wanted and self._is_due and step.rate):
            return
        if step.before is None or step.batch is None or not step.batch.shards:
            return
        multiple = self._find_critical_multiple(step.batch.shards, step.before)
        self._critical_multiple = multiple or 1.0
        if multiple is not None and self._dashboard is not None:
            self._dashboard.critical_rate(step.number, multiple * step.rate)

    @property
    def _is_due(self) -> bool:
        return self._cycles % self._every == 0

    def _start_sample(self, shards: list[Batch]) -> BatchSample:
        """Prepares to measure on training batches like this first one."""
        sync_state(self._model)
        sample = BatchSample(self._model, self._workers)
        self._chunks = prepare(self._model, sample.as_chunks(shards))
        self._objective = Objective(self._model, workers=self._workers)
        # A summed loss is as curved as one batch makes it.
        self._objective.summed_over = self._objective.examples(self._chunks)
        self._tracker = CurvatureTracker(self._objective)
        return sample

    def _find_critical_multiple(self, shards: list[Batch], before: Snapshot) -> float | None:
        """Returns the multiple of the last update past which it would raise its batch's loss."""
        sync_state(self._model)
        if self._batch_objective is None:
            self._batch_objective = Objective(self._model, workers=self._workers)
        objective = self._batch_objective

        shards = [shard for shard in shards if shard.size]
        size = None
        if shards and fixed_batch_size(self._model) is None:
            size = shards[0].default_size()  # The batch may have trained only in micro-batches.
        chunks = Chunks(shards, size=size, is_replicated=False, are_batches=True)

        values = before.by_id()
        start = objective.weights([values[id(weight)] for weight in self._model.trainable_weights])
        with np.errstate(all="ignore"):
            update = objective.weights() - start
            return critical_multiple(
                lambda multiple: objective.loss(chunks, start + multiple * update),
                guess=self._critical_multiple,
            )

    def _warn_of_non_finite(self, step: int) -> None:
        # Weights that are no longer finite are the detector's to report.
        if self._has_warned_of_non_finite or not np.isfinite(self._objective.weights()).all():
            return
        self._has_warned_of_non_finite = True
        warnings.warn(
            f"The curvature at update {step} is not finite, so it is not logged. Check "
            "`curvature_data` for NaN and infinity, and for values past float16's range.",
            RuntimeWarning,
            stacklevel=3,
        )
