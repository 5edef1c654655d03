"""What `on_divergence="recover"` does: skip a bad batch, or go back and lower the rate."""

import itertools
import math
import statistics
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from tf_fractal.fit import optimizers
from tf_fractal.fit.dispatcher import Dispatcher
from tf_fractal.fit.records import Step, StepData
from tf_fractal.fit.snapshot import (
    Snapshot,
    TrainingState,
    read,
    restart_averages,
    up_to_date,
    write,
)
from tf_fractal.fit.trials import Trials
from tf_fractal.monitor import rate_search, stalls
from tf_fractal.monitor.bad_batches import BadBatches
from tf_fractal.monitor.events import Event
from tf_fractal.monitor.fallbacks import Fallback, Fallbacks
from tf_fractal.monitor.history import History
from tf_fractal.monitor.inspector import Inspector
from tf_fractal.monitor.lost_progress import LostProgress
from tf_fractal.steps.cycles import Place

# A recovery that is "routine" has been warned of before. One is "declined" if no rate is to blame.
Outcome = Literal["recovered", "routine", "declined", "failed"]

_TRIAL_UPDATES, _LONGEST_TRIAL = 24, 128
_SCORED_BATCHES = 4
_LONGEST_TAIL = 32  # batches that may go unused at the end of a run
_SHOCK = 2.0  # a rise in the loss after which the units are counted
_SURVIVORS = 0.35  # the share of a layer's living units below which a shock has killed it
_LONGEST_GAP = 256  # updates between fallbacks; a copy leaves the accelerator


class Recovery:
    """The optimizer's counter never goes back, so neither do schedules."""

    def __init__(
        self,
        dispatcher: Dispatcher,
        history: History,
        inspector: Inspector,
        fallbacks: Fallbacks,
        limit: int,
        params: dict[str, Any],
    ) -> None:
        self._model, self._updates = dispatcher.model, dispatcher.updates
        self._trials, self._history = Trials(dispatcher), history
        self._inspector, self._fallbacks, self._limit = inspector, fallbacks, limit
        self._epoch_length, epochs = params.get("steps"), params.get("epochs")
        total = self._epoch_length and epochs and self._epoch_length * epochs
        self._total = self._left = params.get("total_steps", total) or math.inf  # in batches
        self.bad_batches = BadBatches(self._trials, inspector, history, self._epoch_length)
        self._progress, self._warned = LostProgress(), set[tuple[str | None, str | None]]()
        self._ceilings = Snapshot(())
        self._shocked = self._troubled = False
        self._is_waiting = False  # for the next cycle, with the weights held
        self._began_fresh, self._is_fresh = self._trials.counter == 0, False
        cuts = history.cuts
        # A stored state may come without the optimizer whose rate was lowered.
        if history.is_resumed and cuts.count:
            factor = cuts.rate / (self._trials.base_rate(cuts.counter) or cuts.rate)
            if factor < 0.999:
                self._lower(
                    cuts.factor if math.isclose(factor, cuts.factor, rel_tol=1e-4) else factor
                )

    @property
    def wants_each_step(self) -> bool:
        """Its trials need a few batches, and of a run of steps it sees only the last one's."""
        recent = self._inspector.recent
        is_ending = self._history.cuts.count > 0 and self._left <= 2 * _LONGEST_TAIL
        return self._is_waiting or self._is_fresh or is_ending or len(recent) < (recent.maxlen or 1)

    def before_step(self, epoch: int, index: int) -> None:
        self._left = self._total - epoch * (self._epoch_length or 0) - index
        # A callback such as `LearningRateScheduler` may set the old rate again.
        for variable, ceiling in zip(self._ceilings.variables, self._ceilings.values, strict=True):
            up_to_date(self._model)
            if read(variable) > ceiling:
                write(variable, float(ceiling))

    def holds_weights(self, step: Step, place: Place | None) -> bool:
        """Undoes an update of a cycle that cannot run whole, and says whether it did."""
        if self._is_waiting:  # The end of a reversed cycle is ruinous without its beginning.
            self._fallbacks.latest.state.restore(keep_clock=True)
            self._is_waiting = step.update is None or not _ends_cycle(place)
            return True
        if not (place and self._history.cuts.count and isinstance(step.before, TrainingState)):
            return False
        # A forward cycle's first steps raise the loss, so a rescued run does not end on them.
        size, is_forward = self._updates.accumulation, self._history.detector.largest_first
        is_cut_short = self._left < (place.length - place.position) * size - step.counter % size
        is_tail = place.length * size <= min(_LONGEST_TAIL, self._total / 4)
        if is_held := is_cut_short and is_tail and is_forward:
            metrics = Snapshot(up_to_date(self._model).metrics_variables)
            step.before.restore(keep_clock=True)
            metrics.restore()
        return is_held

    def skip(self, fault: Event) -> tuple[Outcome, str]:
        if count := self.bad_batches.too_many():
            return "failed", f"Most batches cannot be trained on: {count}."
        is_new = (fault.cause, fault.layer) not in self._warned
        self._warned.add((fault.cause, fault.layer))
        return "recovered" if is_new else "routine", "The batch was skipped."

    def observe(self, step: Step, place: Place | None, level: float | None) -> Event | None:
        """Returns a fault that only a recovery looks for. `level` comes at a window's end."""
        detector, fallbacks, update = self._history.detector, self._fallbacks, step.update
        if update is None or (base := detector.baseline) is None:
            return None
        if self._is_fresh:  # As at a first update, which the counter no longer says that this is
            restart_averages(optimizers.rate_holders(self._model))
            self._is_fresh = False
        if place is None or place.position == 0:
            self._troubled |= detector.high
        self._shocked |= base.rise(update.loss) > _SHOCK
        if level is None:
            return None
        shocked, went_well = self._shocked, not self._troubled
        self._shocked = self._troubled = False
        if not detector.is_contest:  # Losses in a contest need not fall.
            if shocked and base.rise(level) > -0.5 and (killed := self._killed_layer(step)):
                return killed
            rate = update.rate / (1.0 if place is None else place.multiplier)
            if (excess := self._progress.excess(level, rate, base)) is not None:
                if self._loss(step) - self._loss(step, fallbacks.latest) > excess / 2:
                    message = (
                        f"The loss had fallen to {self._progress.best:.4g} and is back at "
                        f"{level:.4g} at update {step.number}, where earlier weights do better on "
                        "the same batches."
                    )
                    return Event("divergence", step.number, update.loss, message)
                self._progress.accept(level)
            went_well = went_well and self._progress.is_near_best(level, base)
        fallbacks.judge(went_well)
        if went_well:
            gap = min(_LONGEST_GAP, (step.number - fallbacks.origin.step) // 8)
            fallbacks.offer(step.number + 1, gap)
        return None

    def answer(self, fault: Event, step: Step, place: Place | None) -> tuple[Outcome, str]:
        fallbacks, trials = self._fallbacks, self._trials
        fallback: Fallback | None = fallbacks.latest
        is_spent = self._history.cuts.count >= self._limit
        if fault.kind == "stall":
            choices = () if is_spent else (fallbacks.latest, fallbacks.origin)
            fallback = next(filter(self._is_alive, choices), None)
        if fallback is None:
            return "declined", ""
        trials.counter += -trials.counter % self._updates.accumulation
        fallbacks.go_back(fallback, keep_clock=True)
        self._is_fresh = self._began_fresh and fallback is fallbacks.origin
        self._updates.drop_accumulated()
        self._progress, self._shocked, self._troubled = LostProgress(), False, False
        trials.restart_metrics(self._batches(step)[-1], step.planned)
        back = f"The weights are back as before update {fallback.step}"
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
                    if not self._trials.step(batch, step.planned).finite:
                        return math.inf
                return self._loss(step)

        return run

    def _batches(self, step: Step) -> list[StepData]:
        """Returns the latest sound batches, or else the step's own."""
        return list(self._inspector.recent) or [batch for batch in [step.batch] if batch]

    def _loss(self, step: Step, fallback: Fallback | None = None) -> float:
        """Returns the mean loss of the latest batches, by default on the present weights."""
        # Workers may hold different numbers of batches, and must run the same number of steps.
        chosen = itertools.islice(itertools.cycle(reversed(self._batches(step))), _SCORED_BATCHES)
        weights = None if fallback is None else fallback.state
        return statistics.mean(self._trials.loss(batch, weights, step.planned) for batch in chosen)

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

    def _is_alive(self, fallback: Fallback) -> bool:
        found = self._inspector.vitals(fallback.state)
        return found is not None and stalls.symptom(found) is None

    def _killed_layer(self, step: Step) -> Event | None:
        """Returns a stall if a layer has lost most of the units that the latest fallback has."""
        now, then = self._inspector.vitals(), self._inspector.vitals(self._fallbacks.latest.state)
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
