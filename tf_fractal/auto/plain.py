"""Drives plain SGD: connects the tuner to a model and its data."""

import math
import warnings
from typing import Any

import keras

from tf_fractal.auto.conditioning import ConditioningCheck
from tf_fractal.auto.landscape import ModelLandscape
from tf_fractal.auto.source import Source
from tf_fractal.auto.tally import Tally
from tf_fractal.auto.tuner import PRECISION, Decision, Tuner, as_multiplier
from tf_fractal.fit.records import Rate, Update

_CHECK_SPACING = 2  # updates between checks for each batch in the sample


class PlainDriver:
    """Lasts for as long as the model's `compile` does."""

    def __init__(self, model: keras.Model, tally: Tally, min_curvature: float | None) -> None:
        self._model, self._tally, self._min_curvature = model, tally, min_curvature
        self._landscape: ModelLandscape | None = None
        self._started = False
        self._varied: bool | None = None
        self._rate_factor: float | None = None
        self._conditioning = ConditioningCheck(model, tally)

    def prepare(self, source: Source, saved: dict[str, Any] | None) -> None:
        if self._landscape is None:
            self._landscape = ModelLandscape(self._model, source, self._tally)
            precision = PRECISION[self._landscape.objective.dtype]
            self._tuner = Tuner(self._landscape, self._min_curvature, precision)
        self._source = source

    def begin(self, saved: dict[str, Any] | None, changed: bool) -> None:
        """`changed` says that someone else has changed the weights since the last `fit`."""
        assert self._landscape is not None
        self._landscape.use(self._source)
        self._rate_factor = None
        if saved is not None:
            self._landscape.set_state(saved["landscape"])
            self._tuner.set_state(saved["tuner"])
            self._rate_factor = saved["rate_factor"]
        elif changed or not self._started:
            self._tuner.start()
        elif self._source.given is None:
            self._tuner.go_on()
        else:
            self._tuner.restart()
        self._started = True

    def plan(self, remaining: float) -> Rate:
        tuner, source, varies = self._tuner, self._source, self._source.sample.varies
        if varies:
            tuner.expect_noise(source.batch)
            tuner.check_updates = _CHECK_SPACING * source.sample.batches
        elif self._varied and varies is False:  # The last `fit` had mini-batches.
            tuner.start()
        self._varied = self._varied if varies is None else varies
        self._rebase_if(tuner.is_near_check)
        place, scale = as_multiplier(tuner.next_place(remaining))
        if self._rate_factor is None and source.batch:
            self._rate_factor = self._loss_factor(source.batch * source.accumulation)
        base = (self._rate_factor or 1.0) / scale
        return Rate(place, base, not tuner.stuck, tuner.landscape.go_back)

    def observe(self, update: Update, remaining: float) -> Decision | None:
        assert self._landscape is not None
        self._conditioning.observe(self._source, self._tuner.exact, remaining)
        batch = (self._source.batch or 0) * self._source.accumulation
        # A custom step may count batches, or nothing, in place of examples.
        examples = update.examples if update.examples > 1.5 or batch == 1 else batch
        if not examples:
            return self._tuner.observe(update.loss, None)
        self._landscape.trained_on(examples)
        factor = self._loss_factor(examples)
        self._rate_factor = self._rate_factor or factor
        return self._tuner.observe(update.loss * factor, examples)

    def resume(self, changed: bool) -> None:
        assert self._landscape is not None
        if changed and math.isfinite(loss := self._landscape.loss()):
            self._landscape.keep()
            self._tuner.rebase(loss)

    def finish(self) -> Decision | None:
        self._rebase_if(True)
        return self._tuner.finish()

    def end(self) -> None:
        assert self._landscape is not None
        self._landscape.release()
        if self._started and self._tuner.stuck:
            warnings.warn(
                "AutoFractal undid cycles whose loss was not finite at any rate. Check the "
                "batches given to `fit` for NaN and infinity.",
                RuntimeWarning,
                stacklevel=2,
            )

    def get_state(self) -> dict[str, Any]:
        assert self._landscape is not None
        return {
            "tuner": self._tuner.get_state(),
            "landscape": self._landscape.get_state(),
            "rate_factor": self._rate_factor,
        }

    def _loss_factor(self, examples: float) -> float:
        """Brings a summed loss to the scale that the measurements have."""
        assert self._landscape is not None
        objective = self._landscape.objective
        if not objective.is_summed or objective.summed_over is None:
            return 1.0
        return objective.summed_over * self._source.accumulation / examples

    def _rebase_if(self, due: bool) -> None:
        assert self._landscape is not None
        loss = self._landscape.kept_loss_on_new_data() if due else None
        if loss is not None and math.isfinite(loss):
            self._tuner.rebase(loss)
