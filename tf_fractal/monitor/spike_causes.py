"""Tells a spike that came from a batch's data from one that came from the weights."""

import dataclasses

from tf_fractal.fit.dispatcher import Dispatcher
from tf_fractal.fit.records import Step, StepData
from tf_fractal.fit.trials import Trials
from tf_fractal.monitor.events import Event

_MOST_EXPLAINED = 8  # in a `fit`, since each costs two steps


class SpikeCauses:
    """Scores a spike's batch again once the spike has passed."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._trials = Trials(dispatcher)
        self._batch: StepData | None = None
        self._explained = 0

    def see(self, step: Step, spike_step: int | None) -> None:
        """Takes each step, and the update at the peak of any spike that is under way."""
        if spike_step == step.number:
            self._batch = step.batch
        elif spike_step is None:
            self._batch = None

    def explained(self, spike: Event, latest: Step) -> Event:
        """Returns the event with what the measurement shows, if one can be made."""
        if self._batch is None or latest.batch is None or self._explained >= _MOST_EXPLAINED:
            return spike
        self._explained += 1
        again, other = self._trials.losses([self._batch, latest.batch])
        if again - other > abs(spike.loss - other) / 4:
            note = "Later weights do badly on that batch too, and not on others: check its data."
        else:
            note = "Later weights do as well there as elsewhere. If spikes recur, lower the rate."
        return dataclasses.replace(spike, message=f"{spike.message} {note}")
