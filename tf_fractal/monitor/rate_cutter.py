"""Lowers the learning rate after a fault, and keeps it low.

The size of a cut comes from trials: short runs of the real training step from the restored weights,
which are then undone. `rate_search.py` chooses which factors to try.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from tf_fractal.fit import optimizers
from tf_fractal.fit.dispatcher import Dispatcher
from tf_fractal.fit.records import Step, StepData
from tf_fractal.fit.snapshot import Snapshot
from tf_fractal.fit.trials import Trials
from tf_fractal.fit.variables import read, sync_state, write
from tf_fractal.monitor import rate_search
from tf_fractal.monitor.cuts import attach_stored_cuts
from tf_fractal.monitor.history import History
from tf_fractal.steps.cycles import Place

_FEWEST_TRIAL_UPDATES = 24
_MOST_TRIAL_UPDATES = 128
_SCORED_BATCHES = 4
_RATE_TOLERANCE = 1e-4  # relative; a file holds the rate in float32

# The points at which a schedule is read, to see how far it has yet to climb.
_POINTS_IN_TRIAL = 4
_POINTS_AHEAD = 32
# A run of unknown length is taken to go on for this many times its length so far, plus a margin.
_GUESSED_LENGTH_RATIO = 9
_GUESSED_EXTRA_BATCHES = 1000


class RateCutter:
    """Multiplies the rates of all the model's optimizers by one factor, chosen by trials.

    When it is made, it also restores the cuts of a run that is being resumed.

    Args:
        dispatcher: That of the `fit`.
        history: The monitor's history, in which it records the cuts.
        params: Keras's `Callback.params`, for the length of the run.
    """

    def __init__(self, dispatcher: Dispatcher, history: History, params: dict[str, Any]) -> None:
        self._model = dispatcher.model
        self._updates = dispatcher.updates
        self._recent = dispatcher.recent
        self._trials = Trials(dispatcher)
        self._history = history
        self._epoch_length = params.get("steps") or 0
        self._total_batches = _total_batches(params)
        self._batches_left = self._total_batches
        self._rate_limits = Snapshot(())  # the rates that are plain numbers, as last cut
        self._stored_cuts = attach_stored_cuts(self._model)
        self._resume_cuts()

    def before_step(self, epoch: int, index: int) -> None:
        """Notes how much of the run is left, and lowers any rate that has been raised again."""
        self._batches_left = self._total_batches - epoch * self._epoch_length - index
        limits = self._rate_limits
        for variable, limit in zip(limits.variables, limits.values, strict=True):
            sync_state(self._model)
            if read(variable) > limit:  # as a `LearningRateScheduler` does at each epoch
                write(variable, float(limit))

    def cut(self, step: Step, place: Place | None) -> float:
        """Lowers the rate after a fault at this step, and returns the factor.

        Healthy weights must already be back.
        """
        begin, end = self._trial_span(step, place)
        factor = self._search(step, counters=range(begin, end, max(1, step.batches)))
        factor /= self._growth_ahead(begin, end)
        self._scale_rates(factor)

        cuts = self._history.cuts
        cuts.count += 1
        cuts.factor *= factor
        cuts.counter = max((begin, end), key=self._trials.base_rate)  # A warm-up begins at 0.
        cuts.rate = self._trials.base_rate(cuts.counter)
        self._store_cuts()
        return factor

    def trial_batches(self, step: Step) -> list[StepData]:
        """Returns the latest good batches, or the step's own if there are none yet."""
        if self._recent.latest or step.batch is None:
            return list(self._recent.latest)
        return [step.batch]

    def _trial_span(self, step: Step, place: Place | None) -> tuple[int, int]:
        """Returns the optimizer's counter where a trial begins and where it ends."""
        accumulation = self._updates.accumulation
        if place is None:
            begin = self._trials.counter
            updates = _FEWEST_TRIAL_UPDATES
        else:  # A trial runs whole cycles, from where the step's own began.
            update_start = step.counter - step.counter % accumulation
            begin = max(0, update_start - place.position * accumulation)
            cycles = math.ceil(_FEWEST_TRIAL_UPDATES / place.length)
            updates = min(cycles * place.length, _MOST_TRIAL_UPDATES)
        return begin, begin + accumulation * updates

    def _search(self, step: Step, counters: range) -> float:
        """Returns the factor that trials recommend. Each makes a step at each of `counters`."""
        start = self._mean_loss(step)
        baseline = self._history.detector.baseline
        first = start if baseline is None else baseline.first
        with self._trials.rates_on_trial() as set_factor:
            return rate_search.choose_factor(
                lambda factor: self._run_trial(step, counters, set_factor, factor), start, first
            )

    def _run_trial(
        self, step: Step, counters: range, set_factor: Callable[[float], None], factor: float
    ) -> float:
        """Returns the loss after a trial at the rate times `factor`, and undoes the trial."""
        with self._trials.undone():
            self._trials.counter = counters[0]
            set_factor(factor)
            batches = itertools.cycle(self.trial_batches(step))
            for batch in itertools.islice(batches, len(counters)):
                if not self._trials.step(batch, step.planned).is_finite:
                    return math.inf
            return self._mean_loss(step)

    def _mean_loss(self, step: Step) -> float:
        """Returns the present weights' mean loss on the latest batches."""
        batches = self.trial_batches(step)[-_SCORED_BATCHES:]
        return float(np.mean(self._trials.losses(batches)))

    def _growth_ahead(self, begin: int, end: int) -> float:
        """Returns how far a schedule has yet to climb above the rates of a trial, as a ratio."""
        batches_left = self._batches_left
        if math.isinf(batches_left):
            batches_left = _GUESSED_LENGTH_RATIO * end + _GUESSED_EXTRA_BATCHES
        last = max(end, self._trials.counter + batches_left)
        soon = np.geomspace(end, last, _POINTS_AHEAD)
        later = np.linspace(end, last, _POINTS_AHEAD)
        tried = self._highest_rate(np.linspace(begin, end, _POINTS_IN_TRIAL))
        peak = self._highest_rate(np.concatenate([soon, later]))
        if 0 < tried < peak < math.inf:
            return peak / tried
        return 1.0

    def _highest_rate(self, counters: Any) -> float:
        """Returns the highest base rate at any of these counts of batches."""
        return max(self._trials.base_rate(int(counter)) for counter in counters)

    def _resume_cuts(self) -> None:
        """Lowers the rate again if a state or a file brought cuts that the optimizer lacks."""
        history = self._history
        loaded = None if self._stored_cuts is None else self._stored_cuts.newly_loaded()
        if loaded is not None and loaded.count > history.cuts.count:
            history.cuts = loaded
        cuts = history.cuts
        is_resumed = loaded is not None or history.is_resumed
        if not (cuts.count and is_resumed):
            return

        present_rate = self._trials.base_rate(cuts.counter) or cuts.rate
        missing_factor = cuts.rate / present_rate
        if math.isclose(missing_factor, cuts.factor, rel_tol=_RATE_TOLERANCE):  # None is applied.
            self._scale_rates(cuts.factor)
        elif math.isclose(missing_factor, 1, rel_tol=_RATE_TOLERANCE):  # All are applied.
            self._limit_rates()
        elif history.is_resumed and missing_factor < 1:
            self._scale_rates(missing_factor)
        self._store_cuts()

    def _scale_rates(self, factor: float) -> None:
        """Multiplies every rate by `factor`."""
        self._trials.scale_rates(factor)
        self._limit_rates()

    def _limit_rates(self) -> None:
        """Keeps other callbacks from raising the rates above their present values."""
        self._rate_limits = Snapshot(optimizers.rate_variables(self._model))

    def _store_cuts(self) -> None:
        """Copies the cuts to where Keras's files will hold them."""
        if self._stored_cuts is not None:
            self._stored_cuts.store(self._history.cuts)


def _total_batches(params: dict[str, Any]) -> float:
    """Returns the batches in the whole run, or infinity if that is unknown."""
    if "total_steps" in params:  # A custom loop that ends within an epoch says so here.
        return params["total_steps"] or math.inf
    if not params.get("steps"):
        return math.inf
    return params.get("epochs", 0) * params["steps"] or math.inf
