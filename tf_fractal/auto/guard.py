"""What AutoFractal adds to PreconditionedSGD on any model: the run's length, and a way back."""

import math
import re
import statistics
import warnings
from collections.abc import Callable

import keras
import numpy as np

from tf_fractal.auto.horizon import Horizon
from tf_fractal.auto.planners import Plan
from tf_fractal.auto.tuner import Decision, Outcome
from tf_fractal.fit import optimizers
from tf_fractal.fit.records import Leeway, Step, StepData, Update
from tf_fractal.fit.snapshot import Snapshot, TrainingState, up_to_date
from tf_fractal.optimizer import PreconditionedSGD
from tf_fractal.optimizer.clock import Advice

_WINDOW_SHARE, _WINDOW = 0.5, (16, 512)  # of the updates so far, and its limits
_RUINOUS_RISE = 1.0  # above the best window, in units of the first window's loss
_CLEAR_GAIN = 0.3  # of the first loss, after which the end need not be compared with the start
_BRAKING, _EASING = 0.5, 1.25
_COMPARED_BATCHES = 8
_USUAL_BATCH = 32
_SETTLING_UPDATES = (
    24  # Until then the loss may be all the data's units, and show nothing of its noise.
)


def preconditioned_optimizers(model: keras.Model) -> list[PreconditionedSGD]:
    return [each for each in optimizers.rate_holders(model) if isinstance(each, PreconditionedSGD)]


class Guard:
    """Watches one `fit` by its batches' losses, in windows of updates.

    `loss_on` gives a batch's loss on a snapshot's weights, or with None on the present ones.
    """

    def __init__(
        self,
        model: keras.Model,
        horizon: Horizon,
        loss_on: Callable[[StepData, Snapshot | None], float],
    ) -> None:
        self._model, self._horizon, self._loss_on = model, horizon, loss_on
        self._unplanned = self._optimizers = preconditioned_optimizers(model)
        self._start: Snapshot | None = None
        self._kept: TrainingState | None = None  # a state that a good window has followed
        self._latest: TrainingState | None = None
        self._losses: list[float] = []
        self._batches: list[StepData] = []  # the latest
        self._first_batches: list[StepData] = []  # which it has had longest to forget
        self._first = self._first_level = self._best_level = math.nan
        self.epoch_sums = np.zeros(3)  # its updates so far, their rows and their losses
        self._updates, self._brake, self._has_bad_data = 0, 1.0, False
        self._has_labels = _has_labels(model)
        self.has_restored_start = False

    def plan_again(self) -> None:
        self._unplanned = self._optimizers

    def before_step(self) -> None:
        horizon = self._horizon
        if self._unplanned:
            up_to_date(self._model)
            for optimizer in filter(lambda each: each.built, self._unplanned):
                self._plan(optimizer)
            # A custom step builds its optimizers at its first run, if it uses them at all.
            self._unplanned = [x for x in self._unplanned if not x.built and not self._updates]
        if self._latest is None:
            self._kept = self._latest = TrainingState(self._model)
            self._brake = min([1.0, *(each.advice.brake for each in self._built())])
            if horizon.is_at_run_start:
                self._start = Snapshot(self._model.weights)

    def _plan(self, optimizer: PreconditionedSGD) -> None:
        horizon = self._horizon
        if horizon.is_at_first_batch:  # Another `fit` may bring other data.
            optimizer.advise(**Advice()._asdict())
        if horizon.planned < math.inf:
            optimizer.advise(planned=horizon.planned, remaining=horizon.remaining)

    def leeway(self) -> Leeway:
        return Leeway(
            1
            if self._unplanned or not self._updates
            else max(1, self._window() - len(self._losses))
        )

    def after_step(self, step: Step) -> Decision | None:
        if step.update is None:
            return None
        if not math.isfinite(step.update.loss):
            return self._after_non_finite(step)
        self._updates += 1
        self._losses.append(step.update.loss)
        if len(step.losses) == 1:  # Rival losses, as in a GAN, need not fall.
            self._note(step.update, step.batch)
        self._first = step.update.loss if self._updates == 1 else self._first
        if self._horizon.is_at_epoch_end:
            self._end_epoch()
        if self._horizon.remaining < 1:
            return self._last_decision()
        return self._end_window() if len(self._losses) >= self._window() else None

    def _end_epoch(self) -> None:
        (count, rows, losses), self.epoch_sums = self.epoch_sums, np.zeros(3)
        updates = self._horizon.epoch_updates
        for optimizer in self._built() if count else ():
            known, loss = optimizer.advice, losses / count
            is_early = (known.passes - 1) * updates < _SETTLING_UPDATES
            first = abs(loss) if is_early else known.first_loss
            # On labels, a loss that vanishes shows learning by heart, not data with no noise.
            left = 1.0 if self._has_labels or not first else max(loss, 0.0) / first
            optimizer.advise(rows=updates * rows / count, batches=updates)
            optimizer.advise(passes=known.passes + 1, first_loss=first, loss_left=left)

    def end(self) -> None:
        if self._latest is not None and not _is_finite(Snapshot(up_to_date(self._model).weights)):
            self._latest.restore(keep_clock=True)
        for optimizer in self._built():  # What follows is another run.
            optimizer.advise(**Advice()._asdict())

    def _note(self, update: Update, batch: StepData | None) -> None:
        # A custom step may count batches, or nothing, in place of rows.
        rows = update.examples if update.examples > 1.5 else _USUAL_BATCH
        self.epoch_sums = self.epoch_sums + np.array([1, rows, update.loss])
        if self._updates == 1 and self._horizon.batches_per_epoch:
            for optimizer in (each for each in self._built() if not each.advice.rows):
                optimizer.advise(rows=rows * self._horizon.epoch_updates)
        if batch is not None:
            self._batches = [*self._batches[1 - _COMPARED_BATCHES :], batch]
            self._first_batches = [*self._first_batches, batch][:_COMPARED_BATCHES]

    def _built(self) -> list[PreconditionedSGD]:
        up_to_date(self._model)
        return [optimizer for optimizer in self._optimizers if optimizer.built]

    def _window(self) -> float:
        """Where bad batches keep coming, little may be lost to each."""
        done = self._updates - len(self._losses)
        return 2 if self._has_bad_data else int(np.clip(_WINDOW_SHARE * done, *_WINDOW))

    def _end_window(self) -> Decision | None:
        assert self._kept is not None
        level, limit = statistics.median(self._losses), _RUINOUS_RISE * abs(self._first_level)
        # The data may have become harder, so the kept weights must do better on the same batches.
        if level > self._best_level + limit and self._is_worse_than(
            self._kept, self._batches, limit / 2
        ):
            return self._go_back(self._kept, level, _BRAKING)
        self._first_level = level if math.isnan(self._first_level) else self._first_level
        self._best_level = self._best_level if level > self._best_level else level
        decision = self._decide("accepted", level)
        if self._brake < 1:
            self._set_brake(min(1.0, _EASING * self._brake))
        if _is_finite(state := TrainingState(self._model)):
            self._kept, self._latest = self._latest, state
        return None if self._has_bad_data else decision

    def _last_decision(self) -> Decision:
        """A model that came well trained gets its weights back, if the run has left it worse."""
        start, self._start, level = self._start, None, statistics.median(self._losses)
        is_doubtful = level > self._first - _CLEAR_GAIN * abs(self._first)
        if start is not None and is_doubtful and self._is_worse_than(start, self._first_batches):
            start.restore()
            self.has_restored_start = True
            return self._decide("rejected", level)
        return self._decide("accepted", level)

    def _is_worse_than(
        self, earlier: Snapshot, batches: list[StepData], margin: float = 0.0
    ) -> bool:
        """Whether the loss is higher by `margin`, and by more than the batches' luck explains."""
        rises = []
        for batch in batches:
            rises.append(self._loss_on(batch, None) - self._loss_on(batch, earlier) - margin)
            if len(rises) > 1 and sum(rises) < 0:
                return False
        error = float(np.std(rises, ddof=1)) / math.sqrt(len(rises)) if len(rises) > 1 else 0.0
        return bool(rises) and float(np.mean(rises)) > 2 * error

    def _after_non_finite(self, step: Step) -> Decision:
        assert self._latest is not None
        if step.batch is not None and math.isfinite(self._loss_on(step.batch, self._latest)):
            return self._go_back(self._latest, math.inf, _BRAKING)
        if not self._has_bad_data:
            self._has_bad_data = True
            warnings.warn(
                "A batch's loss is not finite even at healthy weights, so AutoFractal undid the "
                "updates since its last check. Check the data for NaN and infinity. "
                '`InstabilityMonitor(on_divergence="recover")` names and skips such batches.',
                RuntimeWarning,
                stacklevel=2,
            )
        return self._go_back(self._latest, math.inf, 1.0)

    def _go_back(self, state: TrainingState, level: float, braking: float) -> Decision:
        decision, self._latest = self._decide("rejected", level), state
        state.restore(keep_clock=True)
        self._set_brake(braking * self._brake)
        self.plan_again()
        return decision

    def _set_brake(self, brake: float) -> None:
        self._brake = brake
        for optimizer in self._built():
            optimizer.advise(brake=brake)

    def _decide(self, outcome: Outcome, loss: float) -> Decision:
        """Its plan is the brake, as one constant rate."""
        updates, self._losses, brake = max(len(self._losses), 1), [], max(self._brake, 1e-30)
        result = f"loss {loss:.7g}" if math.isfinite(loss) else "the loss blew up"
        text = f"{outcome}: {updates} steps at {brake:.3g} times the optimizer's own; {result}"
        return Decision(
            outcome, Plan(1 / brake, 1 / brake, 1, False, updates), math.nan, loss, text
        )


def _has_labels(model: keras.Model) -> bool:
    losses = keras.tree.flatten(getattr(model, "loss", None))
    names = (str(getattr(loss, "name", getattr(loss, "__name__", loss))) for loss in losses)
    return any(re.search("crossentropy|hinge|^[bs]?c?ce$", name, re.IGNORECASE) for name in names)


def _is_finite(snapshot: Snapshot) -> bool:
    return not any(np.isnan(value).any() for value in snapshot.values if value.dtype.kind == "f")
