"""Drives plain SGD: connects the tuner to a model and its data."""

import math
from typing import Any

import keras

from tf_fractal.auto.conditioning import check_conditioning
from tf_fractal.auto.measured_data import Source
from tf_fractal.auto.objective import ModelLandscape
from tf_fractal.auto.tuner import PRECISION, Decision, Tuner, as_multiplier
from tf_fractal.fit.checkpoint import Checkpoint
from tf_fractal.fit.records import PlannedRate, Update

_CHECK_SPACING = 2  # updates between checks for each batch in the sample
_CONDITIONING_AFTER = 16  # updates


class PlainDriver:
    """Lasts for as long as the model's `compile` does."""

    def __init__(self, model: keras.Model, source: Source, min_curvature: float | None) -> None:
        self._model, self._landscape = model, ModelLandscape(model, source)
        precision = PRECISION[self._landscape.objective.dtype]
        self._tuner = Tuner(self._landscape, min_curvature, precision)
        self._started = self._is_checked = False
        self._varied: bool | None = None
        self._updates = 0

    def begin(self, source: Source, saved: dict[str, Any] | None, changed: bool) -> None:
        """`changed` says that someone else has changed the weights since the last `fit`."""
        self._source = source
        self._landscape.use(source)
        self._rate_factor: float | None = None
        if saved is not None:
            has_same_data = source.given is not None or bool(saved.get("batches"))
            self._landscape.set_state(saved["landscape"], has_same_data)
            self._tuner.set_state(saved["tuner"])
            self._rate_factor = saved["rate_factor"]
        elif changed or not self._started:
            self._tuner.start()
        else:
            self._tuner.go_on()
        self._started = True

    def plan(self, remaining: float) -> PlannedRate:
        tuner, source, varies = self._tuner, self._source, self._source.sample.varies
        if varies:
            tuner.expect_noise(source.batch)
            tuner.check_updates = _CHECK_SPACING * source.sample.batches
        elif self._varied and varies is False:  # The last `fit` had mini-batches.
            tuner.start()
        self._varied = self._varied if varies is None else varies
        if tuner.is_near_check:
            self._follow_data()
        place, scale = as_multiplier(tuner.next_place(remaining))
        if self._rate_factor is None and source.batch:
            self._rate_factor = self._loss_factor(source.batch * source.accumulation)
        base = (self._rate_factor or 1.0) / scale
        return PlannedRate(place, base, not tuner.stuck, tuner.landscape.go_back)

    def observe(self, update: Update, remaining: float) -> Decision | None:
        self._updates += 1
        if not self._is_checked and (self._updates >= _CONDITIONING_AFTER or remaining < 1):
            self._is_checked, updates = True, self._updates + remaining
            check_conditioning(self._model, self._source, updates, self._tuner.exact)
        examples = update.batch_size or (self._source.batch or 0) * self._source.accumulation
        if not examples:
            return self._tuner.observe(update.loss, None)
        self._landscape.trained_on(examples)
        factor = self._loss_factor(examples)
        self._rate_factor = self._rate_factor or factor
        return self._tuner.observe(update.loss * factor, examples)

    def adopt_weights(self) -> None:
        if math.isfinite(loss := self._landscape.loss()):
            self._landscape.keep()
            self._tuner.rebase(loss)

    def finish(self) -> Decision | None:
        self._follow_data()
        return self._tuner.finish()

    def end(self) -> None:
        self._landscape.release()

    def last_settled(self) -> Checkpoint | None:
        return self._landscape.checkpoint if self._tuner.may_overshoot else None

    def get_state(self) -> dict[str, Any]:
        source = self._source
        return {
            "tuner": self._tuner.get_state(),
            "landscape": self._landscape.get_state(),
            "rate_factor": self._rate_factor,
            "batches": source.sample.get_state() if source.given is None else {},
        }

    def _loss_factor(self, examples: float) -> float:
        """Brings a summed loss to the scale that the measurements have."""
        objective = self._landscape.objective
        if not objective.is_summed or objective.summed_over is None:
            return 1.0
        return objective.summed_over * self._source.accumulation / examples

    def _follow_data(self) -> None:
        loss = self._landscape.kept_loss_on_new_data()
        if loss is not None and math.isfinite(loss):
            self._tuner.rebase(loss)
