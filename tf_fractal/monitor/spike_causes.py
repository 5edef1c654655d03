"""Tells a spike that came from a batch's data from one that came from the weights."""

import dataclasses

from tf_fractal.fit.dispatcher import Dispatcher
from tf_fractal.fit.records import Step, StepData
from tf_fractal.fit.trials import Trials
from tf_fractal.monitor.events import Event

_MOST_EXPLAINED = 8  # spikes in a `fit`, since each costs two training steps
_SHARE_DUE_TO_DATA = 0.25  # The data is blamed if this much of a spike shows on later weights.


class SpikeCauses:
    """Keeps the batch at a spike's peak, and scores it again once the spike has passed."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._trials = Trials(dispatcher)
        self._peak_batch: StepData | None = None
        self._explained = 0

    def observe(self, step: Step, peak_step: int | None) -> None:
        """Takes each step, and the update at the peak of the open spike, if there is one."""
        if peak_step is None:
            self._peak_batch = None
        elif peak_step == step.number:
            self._peak_batch = step.batch

    def explain(self, spike: Event, latest: Step) -> Event:
        """Returns the event with the spike's cause in its message, if that can be measured."""
        if self._peak_batch is None or latest.batch is None or self._explained >= _MOST_EXPLAINED:
            return spike
        self._explained += 1
        peak_batch_loss, latest_batch_loss = self._trials.losses([self._peak_batch, latest.batch])
        height = abs(spike.loss - latest_batch_loss)
        if peak_batch_loss - latest_batch_loss > _SHARE_DUE_TO_DATA * height:
            cause = "Later weights do badly on that batch too, and not on others: check its data."
        else:
            cause = "Later weights do as well there as elsewhere. If spikes recur, lower the rate."
        return dataclasses.replace(spike, message=f"{spike.message} {cause}")
