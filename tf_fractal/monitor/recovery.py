"""Goes back to healthy weights and lowers the rate."""

import dataclasses
import itertools
import math
import statistics
from collections.abc import Callable
from typing import Any

import keras
import numpy as np

from tf_fractal.fit.rate_dial import RateDial
from tf_fractal.fit.records import Step, Update
from tf_fractal.fit.rehearsal import Rehearsal
from tf_fractal.monitor import rate_search
from tf_fractal.monitor.anchors import Anchor, Anchors
from tf_fractal.monitor.detector import Detector
from tf_fractal.monitor.events import Event
from tf_fractal.monitor.examiner import Examiner
from tf_fractal.monitor.relapse import Relapse
from tf_fractal.steps.cycles import Place

_TRIAL_UPDATES, _LONGEST_TRIAL = 24, 128
_SCORED_BATCHES = 4
_SHOCK = 2.0  # a rise in the loss after which the units are counted


@dataclasses.dataclass
class Cuts:
    """How far the rate has been lowered. It outlives a `fit`."""

    count: int = 0
    factor: float = 1.0
    # The base rate after the last cut, and the counter at which it held.
    rate: float = math.inf
    counter: int = 0

    def get_state(self) -> dict[str, Any] | None:
        return dataclasses.asdict(self) if self.count else None


class Recovery:
    """One `fit`'s rate cuts. The optimizer's counter never goes back, so neither do schedules."""

    def __init__(
        self,
        model: keras.Model,
        examiner: Examiner,
        cuts: Cuts,
        step: int,
        batches: int | None,
    ) -> None:
        """`step` numbers the coming update, and `batches` is how many the `fit` has, if known."""
        self._examiner, self._cuts = examiner, cuts
        self._rehearsal, self._dial = Rehearsal(model), RateDial(model)
        self._anchors = Anchors(self._rehearsal.learned, step)
        self._last_counter = None if batches is None else self._rehearsal.counter + batches
        self._relapse = Relapse()
        self._ceiling: float | None = None
        self._shocked = self._troubled = False
        self.is_waiting = False  # for the next cycle, with the weights held

    def resume(self) -> None:
        """Lowers the rate as the stored state says, unless the optimizer came with that done."""
        cuts = self._cuts
        if cuts.count and (rate := self._dial.base_rate(cuts.counter)) > cuts.rate * 1.001:
            factor = cuts.rate / rate
            self._lower(cuts.factor if math.isclose(factor, cuts.factor, rel_tol=1e-4) else factor)

    def hold_rate_down(self) -> None:
        """A callback such as `LearningRateScheduler` may set the old rate again."""
        if self._ceiling is not None and (rate := self._dial.base_rate(0)) > self._ceiling * 1.001:
            self._dial.scale(self._ceiling / rate)

    def wait(self, step: Step, place: Place | None) -> None:
        """The end of a reversed cycle is ruinous without its beginning."""
        self._anchors.latest.weights.restore()
        self.is_waiting = step.update is None or not _ends_cycle(place)

    def observe(
        self, step: Step, update: Update, place: Place | None, level: float | None, seen: Detector
    ) -> Event | None:
        """Returns a fault that only a recovery looks for. `level` comes at a window's end."""
        if (base := seen.baseline) is None:
            return None
        if place is None or place.position == 0:
            self._troubled |= seen.high
            self._shocked |= base.rise(update.loss) > _SHOCK
        if level is None:
            return None
        shocked, troubled = self._shocked, self._troubled
        self._shocked = self._troubled = False
        is_poor, earlier = base.rise(level) > -0.5, self._anchors.latest.weights
        if shocked and is_poor and (killed := self._examiner.killed_since(earlier, update)):
            return killed
        rate = update.rate / (1.0 if place is None else place.multiplier)
        if (excess := self._relapse.excess(level, rate, base)) is not None:
            if self._loss(step, None) - self._loss(step, self._anchors.latest) > excess / 2:
                message = (
                    f"The loss had fallen to {self._relapse.best:.4g} and is back at {level:.4g} "
                    f"at update {update.step}, where earlier weights do better on the same batches."
                )
                return Event("divergence", update.step, update.loss, message)
            self._relapse.accept(level)
        is_near_best = self._relapse.is_near_best(level, base)
        self._anchors.end_window(update.step, is_near_best and not troubled)
        return None

    def anchor_for(self, fault: Event) -> Anchor | None:
        """Returns None for a stall that the `fit` began with, which no rate is to blame for."""
        anchors = self._anchors
        if fault.kind != "stall":
            return anchors.latest
        choices = anchors.latest, anchors.origin
        return next((a for a in choices if self._examiner.is_alive(a.weights)), None)

    def go_back(self, anchor: Anchor, step: Step) -> None:
        rehearsal = self._rehearsal
        rehearsal.counter += -rehearsal.counter % rehearsal.accumulation
        self._anchors.go_back(anchor)
        self._relapse, self._shocked, self._troubled = Relapse(), False, False
        rehearsal.restart_metrics(self._examiner.batches(step)[-1], step.planned)

    def cut(self, step: Step, place: Place | None, seen: Detector) -> float:
        """Call it after `go_back`. Returns the factor by which it has lowered the rate."""
        rehearsal, dial, cuts = self._rehearsal, self._dial, self._cuts
        counter, length = rehearsal.counter, 1 if place is None else place.length
        updates = min(-(-_TRIAL_UPDATES // length) * length, _LONGEST_TRIAL)
        begin = counter
        if place is not None:  # A trial begins where this cycle did.
            begin = step.counter - step.counter % rehearsal.accumulation
            begin = max(0, begin - place.position * rehearsal.accumulation)
        end = begin + updates * rehearsal.accumulation
        start = self._loss(step, None)
        with rehearsal.undone(), dial.on_trial() as set_factor:
            trial = self._trial(step, range(begin, end), set_factor)
            first = start if seen.baseline is None else seen.baseline.first
            factor = rate_search.choose_factor(trial, start, first)
        factor /= self._growth(begin, end)
        self._lower(factor)
        cuts.count, cuts.factor = cuts.count + 1, cuts.factor * factor
        cuts.counter = max((begin, end), key=dial.base_rate)
        cuts.rate = dial.base_rate(cuts.counter)
        self.is_waiting = not (seen.largest_first or _ends_cycle(place))
        return factor

    def _trial(
        self, step: Step, counters: range, set_factor: Callable[[float], None]
    ) -> Callable[[float], float]:
        def run(factor: float) -> float:
            self._anchors.latest.weights.restore()
            self._rehearsal.counter = counters[0]
            set_factor(factor)
            batches = itertools.cycle(self._examiner.batches(step))
            for _, batch in zip(counters, batches, strict=False):
                if not self._rehearsal.step(batch, step.planned).finite:
                    return math.inf
            return self._loss(step, None)

        return run

    def _loss(self, step: Step, anchor: Anchor | None) -> float:
        """Returns the mean loss of the latest batches, by default on the present weights."""
        batches = itertools.cycle(reversed(self._examiner.batches(step)))
        weights = None if anchor is None else anchor.weights
        # Workers may hold different numbers of batches, and must run the same number of steps.
        chosen = itertools.islice(batches, _SCORED_BATCHES)
        return statistics.mean(self._rehearsal.loss(b, weights, step.planned) for b in chosen)

    def _growth(self, begin: int, end: int) -> float:
        """Returns how far a schedule has yet to climb above the rates of the trial."""
        last = max(end, self._last_counter or 10 * end + 1000)
        ahead = np.concatenate([np.geomspace(end, last, 32), np.linspace(end, last, 32)])
        tried = max(map(self._dial.base_rate, np.linspace(begin, end, 4).astype(int).tolist()))
        peak = max(map(self._dial.base_rate, ahead.astype(int).tolist()))
        return peak / tried if 0 < tried < peak < math.inf else 1.0

    def _lower(self, factor: float) -> None:
        self._dial.scale(factor)
        if self._dial.is_plain:
            self._ceiling = self._dial.base_rate(0)


def _ends_cycle(place: Place | None) -> bool:
    return place is None or place.position == place.length - 1
