"""What `on_divergence="recover"` does: skip a bad batch, or go back and lower the rate."""

import itertools
import math
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from tf_fractal.fit import optimizers
from tf_fractal.fit.dispatcher import Dispatcher
from tf_fractal.fit.records import Step, StepData
from tf_fractal.fit.snapshot import Snapshot, read, restart_averages, sync_state, write
from tf_fractal.fit.trials import Trials
from tf_fractal.monitor import rate_search, stalls
from tf_fractal.monitor.bad_batches import BadBatches
from tf_fractal.monitor.cuts import stored_cuts
from tf_fractal.monitor.events import Event
from tf_fractal.monitor.history import History
from tf_fractal.monitor.inspector import Inspector
from tf_fractal.monitor.lost_progress import LostProgress
from tf_fractal.monitor.rollback import Rollback
from tf_fractal.steps.cycles import Place

# A recovery that is "routine" has been warned of before. One is "declined" if no rate is to blame.
Outcome = Literal["recovered", "routine", "declined", "failed"]

_TRIAL_UPDATES, _LONGEST_TRIAL = 24, 128
_SCORED_BATCHES = 4
_SHOCK = 2.0  # a rise in the loss after which the units are counted
_SURVIVORS = 0.35  # the share of a layer's living units below which a shock has killed it


class Recovery:
    """The optimizer's counter never goes back, so neither do schedules."""

    def __init__(
        self,
        dispatcher: Dispatcher,
        history: History,
        inspector: Inspector,
        rollback: Rollback,
        limit: int,
        params: dict[str, Any],
    ) -> None:
        self._model = dispatcher.model
        self._updates = dispatcher.updates
        self._recent = dispatcher.recent
        self._trials = Trials(dispatcher)
        self._history = history
        self._inspector = inspector
        self._rollback = rollback
        self._limit = limit
        self._epoch_length = params.get("steps")
        total = self._epoch_length and params.get("epochs", 0) * self._epoch_length
        self._total = self._left = params.get("total_steps", total) or math.inf  # in batches
        self.bad_batches = BadBatches(self._trials, self._recent, history, self._epoch_length)
        self._progress = LostProgress()
        self._warned: set[tuple[str | None, str | None]] = set()
        self._ceilings = Snapshot(())
        self._shocked = False
        self._is_waiting = False  # for the next cycle, with the weights held
        self._began_fresh = self._trials.counter == 0
        self._is_fresh = False
        self._stored = stored_cuts(self._model)
        self._resume_cuts()

    @property
    def wants_each_step(self) -> bool:
        """Its trials need a few batches, and of a run of steps it sees only the last one's."""
        return self._is_waiting or self._is_fresh or not self._recent.is_full

    def before_step(self, epoch: int, index: int) -> None:
        self._left = self._total - epoch * (self._epoch_length or 0) - index
        # A callback such as `LearningRateScheduler` may set the old rate again.
        for variable, ceiling in zip(self._ceilings.variables, self._ceilings.values, strict=True):
            sync_state(self._model)
            if read(variable) > ceiling:
                write(variable, float(ceiling))

    def holds_weights(self, step: Step, place: Place | None) -> bool:
        """Undoes an update of a cycle that has lost its beginning, and says whether it did."""
        if not self._is_waiting:
            return False
        # The end of a reversed cycle is ruinous on its own.
        self._rollback.go_back(keep_clock=True)
        self._is_waiting = step.update is None or not _ends_cycle(place)
        return True

    def skip(self, fault: Event) -> tuple[Outcome, str]:
        if count := self.bad_batches.too_many():
            return "failed", f"Most batches cannot be trained on: {count}."
        is_new = (fault.cause, fault.layer) not in self._warned
        self._warned.add((fault.cause, fault.layer))
        return "recovered" if is_new else "routine", "The batch was skipped."

    def observe(self, step: Step, place: Place | None, level: float | None) -> Event | None:
        """Returns a fault that only a recovery looks for. `level` comes at a window's end."""
        detector = self._history.detector
        base = detector.baseline
        if step.update is None or base is None:
            return None
        if self._is_fresh:  # As at a first update, which the counter no longer says that this is
            restart_averages(optimizers.rate_holders(self._model))
            self._is_fresh = False
        self._shocked |= base.rise(step.update.loss) > _SHOCK
        if level is None or detector.is_adversarial:  # Losses in a contest need not fall.
            return None
        was_shocked = self._shocked
        self._shocked = False
        killed = self._killed_layer(step) if was_shocked and base.rise(level) > -0.5 else None
        if killed is not None:
            return killed
        rate = step.update.rate / (1.0 if place is None else place.multiplier)
        excess = self._progress.excess(level, rate, base)
        if excess is None:
            return None
        if not self._rollback.checkpoint.compare().is_worse(excess / 2):
            self._progress.accept(level)
            return None
        message = (
            f"The loss had fallen to {self._progress.best:.4g} and is back at {level:.4g} at "
            f"update {step.number}, where earlier weights do better on the same batches."
        )
        return Event("divergence", step.number, step.update.loss, message)

    def answer(self, fault: Event, step: Step, place: Place | None) -> tuple[Outcome, str]:
        trials = self._trials
        is_spent = self._history.cuts.count >= self._limit
        if fault.kind == "stall" and (is_spent or not self._is_checkpoint_alive()):
            return "declined", ""
        trials.counter += -trials.counter % self._updates.accumulation
        saved = self._rollback.go_back(keep_clock=True)
        self._is_fresh = self._began_fresh and saved == self._rollback.first_step
        self._progress = LostProgress()
        self._shocked = False
        trials.restart_metrics(self._batches(step)[-1], step.planned)
        back = f"The weights are back as before update {saved}"
        factor = None if is_spent else self._cut(step, place)
        self._history.start_over()
        if factor is None:
            return "failed", f"{back}, but `max_recoveries={self._limit}` rate cuts are spent."
        return "recovered", f"{back}, and the rate is divided by {1 / factor:.3g}."

    def _cut(self, step: Step, place: Place | None) -> float:
        """Returns the factor by which it has lowered the rate."""
        trials, cuts, detector = self._trials, self._history.cuts, self._history.detector
        size, length = self._updates.accumulation, 1 if place is None else place.length
        begin = trials.counter
        if place is not None:  # A trial begins where this cycle did.
            begin = max(0, step.counter - step.counter % size - place.position * size)
        end = begin + size * min(-(-_TRIAL_UPDATES // length) * length, _LONGEST_TRIAL)
        start = self._loss(step)
        first = start if detector.baseline is None else detector.baseline.first
        with trials.rates_on_trial() as set_factor:
            trial = self._trial(step, range(begin, end, max(1, step.batches)), set_factor)
            factor = rate_search.choose_factor(trial, start, first)
        factor /= self._growth(begin, end)
        self._lower(factor)
        cuts.count, cuts.factor = cuts.count + 1, cuts.factor * factor
        cuts.counter = max((begin, end), key=trials.base_rate)
        cuts.rate = trials.base_rate(cuts.counter)
        if self._stored is not None:
            self._stored.store(cuts)
        self._is_waiting = not (detector.largest_first or _ends_cycle(place))
        return factor

    def _trial(
        self, step: Step, counters: range, set_factor: Callable[[float], None]
    ) -> Callable[[float], float]:
        def run(factor: float) -> float:
            with self._trials.undone():
                self._trials.counter = counters[0]
                set_factor(factor)
                for _, batch in zip(counters, itertools.cycle(self._batches(step)), strict=False):
                    if not self._trials.step(batch, step.planned).is_finite:
                        return math.inf
                return self._loss(step)

        return run

    def _batches(self, step: Step) -> list[StepData]:
        """Returns the latest sound batches, or else the step's own."""
        return list(self._recent.latest) or [batch for batch in [step.batch] if batch]

    def _loss(self, step: Step) -> float:
        """Returns the present weights' mean loss on the latest batches."""
        return float(np.mean(self._trials.losses(self._batches(step)[-_SCORED_BATCHES:])))

    def _growth(self, begin: int, end: int) -> float:
        """Returns how far a schedule has yet to climb above the rates of the trial."""
        left = self._left if self._left < math.inf else 9 * end + 1000
        last, rate = max(end, self._trials.counter + left), self._trials.base_rate
        ahead = np.concatenate([np.geomspace(end, last, 32), np.linspace(end, last, 32)])
        tried = max(map(rate, np.linspace(begin, end, 4).astype(int).tolist()))
        peak = max(map(rate, ahead.astype(int).tolist()))
        return peak / tried if 0 < tried < peak < math.inf else 1.0

    def _lower(self, factor: float) -> None:
        self._trials.scale_rates(factor)
        self._ceilings = Snapshot(optimizers.rate_variables(self._model))

    def _resume_cuts(self) -> None:
        """Lowers the rate again if a state or a file came without the lowered schedule."""
        history = self._history
        loaded = None if self._stored is None else self._stored.newly_loaded()
        if loaded and loaded.count > history.cuts.count:
            history.cuts = loaded
        cuts = history.cuts
        if not (cuts.count and (loaded or history.is_resumed)):
            return
        factor = cuts.rate / (self._trials.base_rate(cuts.counter) or cuts.rate)
        if math.isclose(factor, cuts.factor, rel_tol=1e-4):
            self._lower(cuts.factor)
        elif math.isclose(factor, 1, rel_tol=1e-4):  # A scheduler must not raise it again.
            self._ceilings = Snapshot(optimizers.rate_variables(self._model))
        elif history.is_resumed and factor < 1:
            self._lower(factor)
        if self._stored is not None:
            self._stored.store(cuts)

    def _is_checkpoint_alive(self) -> bool:
        """Whether it is free of what keeps the model from learning, on the same batches."""
        found = self._inspector.activation_statistics(self._rollback.checkpoint.state)
        return found is not None and stalls.symptom(found) is None

    def _killed_layer(self, step: Step) -> Event | None:
        """Returns a stall if a layer has lost most of the units that the checkpoint has."""
        now, then = (
            self._inspector.activation_statistics(),
            self._inspector.activation_statistics(self._rollback.checkpoint.state),
        )
        for new, old in zip(now.layers, then.layers, strict=False) if now and then else ():
            if 1 - new.dead < _SURVIVORS * (1 - old.dead):
                message = (
                    f"The loss blew up before update {step.number}, and {new.dead:.0%} of the "
                    f"units of layer `{new.path}` are now dead."
                )
                return Event("stall", step.number, step.loss, message, layer=new.name)
        return None


def _ends_cycle(place: Place | None) -> bool:
    return place is None or place.position == place.length - 1
