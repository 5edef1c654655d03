"""Drives PreconditionedSGD: sets it up for a model, and chooses between its two methods."""

import dataclasses
import functools
import math
from typing import Any

import keras
import numpy as np

from tf_fractal.auto.cycles import CycleRun
from tf_fractal.auto.paced import PacedRun
from tf_fractal.auto.readings import Reader
from tf_fractal.auto.source import Source
from tf_fractal.auto.tally import LOSS, Tally
from tf_fractal.auto.tuner import Decision, LossNotFiniteError
from tf_fractal.fit.optimizers import inner_optimizer
from tf_fractal.fit.records import Rate, Update
from tf_fractal.fit.snapshot import Snapshot
from tf_fractal.optimizer import PreconditionedSGD
from tf_fractal.optimizer.adaptive import AdaptiveFactors
from tf_fractal.optimizer.penalties import is_quadratic
from tf_fractal.optimizer.probe import Probe
from tf_fractal.optimizer.starting import Starter
from tf_fractal.optimizer.survey import Survey, survey

_SURVEY_EXAMPLES = 16


class PreconditionedDriver:
    """Its state lives with the optimizer, so a new callback or a loaded model goes on from it."""

    def __init__(self, model: keras.Model, tally: Tally) -> None:
        self._model, self._tally = model, tally
        self._optimizer: PreconditionedSGD = inner_optimizer(model)
        self._probe: Probe | None = None
        self._run: CycleRun | PacedRun | None = None
        self._is_finished = True
        self._updates = 0

    def prepare(self, source: Source, saved: dict[str, Any] | None) -> None:
        """Gives the optimizer its blocks, which the traced step needs."""
        model, space = self._model, self._optimizer.workspace
        with model.distribute_strategy.scope():
            if not model.optimizer.built:
                model.optimizer.build(model.trainable_weights)
        if saved is not None:
            self._optimizer.set_state(saved["optimizer"])
        self._probe = self._probe or Probe(model, source.team, source.seed)
        self._reader = Reader(self._probe, source, self._tally)
        if space.loaded is not None or space.tuning != self._get_tuning:
            self._set_up(space.loaded or space.tuning())
        space.loaded, space.tuning = None, self._get_tuning

    def begin(self, saved: dict[str, Any] | None, changed: bool) -> None:
        if not self._updates:
            self._start()
        resumed = not self._is_finished and self._run is not None
        if self._run is None or (not resumed and self._reader.source.is_one_batch):
            self._run = self._new_run(True) if self._may_cycle() else self._run
        self._run = self._run or self._new_run(False)
        self._run.begin(self._reader, changed, resumed)
        self._is_finished = False

    def plan(self, remaining: float) -> Rate:
        run = self._run
        assert run is not None
        if isinstance(run, PacedRun):
            return run.plan(remaining)
        if not (self._reader.source.sample.varies or run.is_unfit):
            rate = run.plan(remaining)
            if not run.is_unfit:
                return rate
        run.abandon()
        self._run = self._new_run(False)
        self._run.begin(self._reader, True, False)
        return self._run.plan(remaining)

    def observe(self, update: Update, remaining: float) -> Decision | None:
        assert self._run is not None
        self._updates += 1
        return self._run.observe(update, remaining)

    def pause(self) -> None:
        assert self._run is not None
        self._run.pause()

    def resume(self, changed: bool) -> None:
        assert self._run is not None
        self._run.resume(changed)

    def finish(self) -> Decision | None:
        assert self._run is not None
        self._is_finished = True
        return self._run.finish()

    def end(self) -> None:
        self._is_finished = True

    def get_state(self) -> dict[str, Any]:
        return {"optimizer": self._optimizer.get_state()}

    def _set_up(self, tuning: dict[str, Any] | None) -> None:
        self._run, self._updates, self._is_finished = None, 0, True
        if tuning is None or tuning["trainable"] != self._trainable():
            chunks = self._reader.latest(_SURVEY_EXAMPLES)
            self._survey = survey(
                self._model, self._optimizer.workspace.variables, self._reader.probe, chunks
            )
            self._tally.charge(LOSS, self._survey.passes)
            self._survey.is_trained |= tuning is not None
            self._optimizer.arrange(self._survey.shapes)
            return
        shapes = [block.shape for block in self._optimizer.workspace.blocks]
        self._survey = Survey(**{**tuning["survey"], "shapes": shapes})
        self._updates, self._is_finished = tuning["updates"], tuning["is_finished"]
        self._run = self._new_run(tuning["cycles"])
        self._run.set_state(tuning["run"])
        if not self._is_finished:
            self._reader.source.set_state(tuning["source"])

    def _get_tuning(self) -> dict[str, Any] | None:
        if self._run is None:
            return None
        return {
            "trainable": self._trainable_at_start,
            "survey": {**dataclasses.asdict(self._survey), "shapes": None},
            "updates": self._updates,
            "is_finished": self._is_finished,
            "cycles": isinstance(self._run, CycleRun),
            "run": self._run.get_state(),
            "source": self._reader.source.get_state(),
        }

    def _trainable(self) -> list[bool]:
        trained = {id(variable) for variable in self._model.trainable_weights}
        self._trainable_at_start = [id(v) in trained for v in self._optimizer.workspace.variables]
        return self._trainable_at_start

    def _start(self) -> None:
        """Checks the first loss, and fits an untrained model to its features' units."""
        model, reader, found = self._model, self._reader, self._survey
        self._trainable()
        is_drawn = any(np.any(variable.numpy()) for variable in model.trainable_weights)
        may_change = is_drawn and not found.is_trained
        chunks = reader.latest(found.examples if may_change else _SURVEY_EXAMPLES)
        reading = reader.read(chunks)
        if not math.isfinite(reading.loss):
            raise LossNotFiniteError(reading.loss)
        if may_change:
            blocks, variables = self._optimizer.workspace.blocks, model.trainable_weights
            starter = Starter(reader.probe, blocks, found, functools.partial(reader.read, chunks))
            Snapshot(variables, starter.weights(variables, reading)).restore()

    def _may_cycle(self) -> bool:
        """Cycles need a step that is linear in an exact gradient of a smooth loss."""
        optimizer, weights = self._optimizer, self._model.trainable_weights
        if optimizer.clips or optimizer.weight_decay or optimizer.gradient_accumulation_steps:
            return False
        return self._survey.is_linear and all(map(is_quadratic, weights))

    def _new_run(self, cycles: bool) -> CycleRun | PacedRun:
        blocks, found = self._optimizer.workspace.blocks, self._survey
        if cycles:
            return CycleRun(self._model, blocks, found, self._reader)
        factors = AdaptiveFactors(blocks, self._reader.probe.sites, found, self._optimizer.clips)
        return PacedRun(self._model, factors, found.is_trained or self._updates > 1)
