"""PreconditionedSGD on noisy gradients or a deep model: a paced rate, and averaged weights."""

import dataclasses
import math
import warnings
from typing import Any

import keras
import numpy as np

from tf_fractal.auto.pacer import RATE, Pacer
from tf_fractal.auto.planners import Plan
from tf_fractal.auto.readings import Reader
from tf_fractal.auto.tuner import Decision
from tf_fractal.fit.averaging import Averager
from tf_fractal.fit.optimizers import loss_scale_variables
from tf_fractal.fit.records import Rate, Update
from tf_fractal.fit.snapshot import Snapshot
from tf_fractal.optimizer.adaptive import AdaptiveFactors, Amounts
from tf_fractal.steps.cycles import Place

AVERAGED_SHARE = 0.15  # of the updates so far, that the weights shown are an average of
_FLAT = Place(0, 1, 1.0, 1.0, 1.0)
_STUCK_AFTER = 8  # non-finite updates in a row


@dataclasses.dataclass(frozen=True)
class PacedDecision(Decision):
    """Its plan is one constant rate, its loss the batches' mean, and its curvature NaN."""

    @property
    def message(self) -> str:
        result = f"loss {self.loss:.7g}" if math.isfinite(self.loss) else "the loss blew up"
        return (
            f"{self.outcome.replace('_', ' ')}: {self.plan.repeats} steps, "
            f"rate {1 / self.plan.max_curvature:.3g}; {result}"
        )


class PacedRun:
    """Goes back after a stretch that raised the loss, and protects a model that came trained."""

    is_unfit = False

    def __init__(self, model: keras.Model, factors: AdaptiveFactors, is_trained: bool) -> None:
        self._model, self._factors, self._is_trained = model, factors, is_trained
        self._pacer = Pacer(is_linear=factors.is_linear)
        self._averager = Averager(model.trainable_weights)
        self._start: Snapshot | None = None  # a trained model's weights as the run began
        self._rate, self._non_finite, self._warned = RATE, 0, False
        self._decision: Decision | None = None
        self._keep()

    def begin(self, reader: Reader, changed: bool, resumed: bool) -> None:
        self._reader = reader
        if not resumed:
            self._pacer.begin_run()
            is_trained = self._is_trained or self._pacer.lifetime
            self._start = Snapshot(self._variables()) if is_trained else None
            self._averager.forget()
            self._factors.reset()
            self._keep()
        self.resume(changed)

    def plan(self, remaining: float) -> Rate:
        self._averager.hide()
        if self._pacer.updates >= self._pacer.due:
            self._decision = self._measure()
        self._rate = self._pacer.rate(remaining)
        return Rate(_FLAT, self._rate, self._non_finite < _STUCK_AFTER, self._go_back)

    def observe(self, update: Update, remaining: float) -> Decision | None:
        decision, self._decision = self._decision, None
        if not math.isfinite(update.loss):
            return self._after_non_finite()
        self._non_finite = 0
        self._pacer.observe(update.loss)
        self._averager.observe(self._pacer.updates, AVERAGED_SHARE)
        return decision

    def pause(self) -> None:
        self._averager.show()

    def resume(self, changed: bool) -> None:
        if not self._averager.hide() or changed:
            self._averager.forget()
            self._keep()

    def finish(self) -> Decision | None:
        if not all(np.isfinite(v).all() for v in Snapshot(self._model.trainable_weights).values):
            self._go_back()
        self._averager.show()
        start, self._start = self._start, None
        if start is None:
            return None
        source = self._reader.source
        source.refresh()
        chunks = list(source.chunks())
        loss, earlier = (self._reader.loss(chunks, w) for w in (None, self._trainable(start)))
        if loss <= earlier or not math.isfinite(earlier):
            return None
        start.restore()
        self._averager.forget()
        return self._decide("rejected", self._pacer.updates, loss)

    def get_state(self) -> dict[str, Any]:
        return {
            "pacer": dataclasses.asdict(self._pacer),
            "factors": self._factors.get_state(),
            "averager": self._averager.get_state(),
            "kept": self._kept.values,
            "start": self._start and self._start.values,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self._pacer = Pacer(**state["pacer"])
        self._factors.set_state(state["factors"])
        self._averager.set_state(state["averager"])
        self._kept = Snapshot(self._variables(), state["kept"])
        self._start = state["start"] and Snapshot(self._variables(), state["start"])

    def _variables(self) -> list[keras.Variable]:
        model = self._model
        return model.trainable_weights + model.non_trainable_weights + loss_scale_variables(model)

    def _trainable(self, snapshot: Snapshot) -> list[Any]:
        return snapshot.values[: len(self._model.trainable_weights)]

    def _keep(self) -> None:
        self._kept = Snapshot(self._variables())

    def _go_back(self) -> None:
        self._kept.restore()
        self._factors.reset()
        self._averager.forget()

    def _measure(self) -> Decision | None:
        pacer, reader, source = self._pacer, self._reader, self._reader.source
        steps, chunks = pacer.window_updates, reader.latest(self._factors.examples)
        reading = reader.read(chunks)
        if not math.isfinite(reading.loss):
            return None  # The step will show it, and the next batch is measured instead.
        (level, is_high), outcome = pacer.close_window(), "accepted"
        if steps and self._start is not None:
            outcome = pacer.judge(reading.loss, reader.loss(chunks, self._trainable(self._start)))
        if is_high and outcome == "accepted":
            outcome = pacer.judge(reading.loss, reader.loss(chunks, self._trainable(self._kept)))
        if outcome == "rejected":
            self._go_back()
        else:
            batch = source.batch or 1
            summed = batch * reader.probe.is_summed
            amounts = Amounts(batch * source.accumulation, source.epoch_examples, summed)
            self._factors.refresh(reading, amounts)
        if outcome == "accepted":
            pacer.ease()
            self._keep()
        return self._decide(outcome, steps, level) if steps else None

    def _after_non_finite(self) -> Decision:
        self._go_back()
        self._non_finite += 1
        if math.isfinite(self._reader.loss(self._reader.latest())):
            self._pacer.blow_up()
        elif not self._warned:
            self._warned = True
            warnings.warn(
                "A batch's loss is not finite even at healthy weights, so AutoFractal undid the "
                "updates since its last check. Check the data for NaN and infinity. "
                '`InstabilityMonitor(on_divergence="recover")` names and skips such batches.',
                RuntimeWarning,
                stacklevel=2,
            )
        return self._decide("rejected", self._pacer.window_updates + 1, math.inf)

    def _decide(self, outcome: Any, steps: int, loss: float) -> Decision:
        return PacedDecision(
            outcome, Plan(1 / self._rate, 1 / self._rate, 1, False, steps), math.nan, loss
        )
