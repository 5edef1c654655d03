"""Tells a planned overshoot from a spike and from divergence, given only the losses."""

import dataclasses
import math
from typing import Any

from tf_fractal.monitor.baseline import SMALLEST_SCALE, Baseline
from tf_fractal.monitor.divergence import (
    PLAIN_CYCLE,
    SHORTEST_CYCLE,
    Streaks,
    Thresholds,
    planned_overshoot,
)
from tf_fractal.monitor.events import Event
from tf_fractal.monitor.spikes import SpikeFinder
from tf_fractal.steps.cycles import Place

_ADVERSARIAL_RISE = 100.0
_UPDATES_TO_CLEAR_ALARM = 2 * PLAIN_CYCLE


def cycle_position(step: int, place: Place | None) -> tuple[int, int]:
    """Returns an update's position in its cycle, and the cycle's length."""
    if place is None or place.length == 1:
        return step % PLAIN_CYCLE, PLAIN_CYCLE
    return place.position, place.length


def rate_advice(place: Place | None) -> str:
    """Returns what a message should advise when the rate is too high."""
    if place is None or place.length == 1:
        return "lower the learning rate"
    return "lower the learning rate, or raise `max_curvature` and `min_curvature` with it"


class Detector:
    """Watches the loss of each update, and gives one event for each fault.

    It joins the rules in `divergence.py` and `spikes.py`. Divergence or a non-finite loss raises
    the alarm, after which the detector is silent until the loss has come back down.

    Attributes:
        baseline: What is normal for the run, or None before its first finite loss.
        is_adversarial: Whether the loss is a sum of several that compete, as in a GAN.

    Examples:
        >>> detector = Detector()
        >>> for step in range(40):
        ...     for event in detector.observe(step, loss=2.0**step):
        ...         print(event.kind, event.step)
        divergence 12
    """

    def __init__(self) -> None:
        self.baseline: Baseline | None = None
        self.is_adversarial = False
        self._thresholds = Thresholds()
        self._spikes = SpikeFinder()
        self._streaks = Streaks()

    def observe(
        self, step: int, loss: float, place: Place | None = None, examples: float = 1.0
    ) -> list[Event]:
        """Takes an update's loss, and returns the faults that it makes certain.

        Args:
            step: The update's number.
            loss: Its loss.
            place: Its place in the cycle, if the rate has one.
            examples: The size of its batch.
        """
        if place is not None and place.length == 1:  # A warm-up step has no cycle.
            place = None
        if not math.isfinite(loss):
            message = f"The loss is {loss} at update {step}. The cause is unknown."
            return self._if_new(Event("non_finite", step, loss, message))
        if self.baseline is None or self._is_new_task(loss, place, examples):
            self.baseline = Baseline.starting_at(loss)
            self._spikes = SpikeFinder()

        streaks = self._streaks
        streaks.fit_updates += 1
        has_diverged = streaks.add(step, loss, place, self.baseline, self._thresholds)
        if has_diverged:
            message = (
                f"The loss diverged: it rose above {self.baseline.first:.4g} at update "
                f"{streaks.since} and is {loss:.4g} at update {step}. "
                f"As a first try, {rate_advice(place)}."
            )
            return self._if_new(Event("divergence", step, loss, message))

        spike = self._spikes.observe(step, loss, place, examples, self.baseline, streaks.is_high)
        self.baseline.add(loss)
        if streaks.alarmed:
            self._count_toward_clearing_alarm()
            return []
        return [] if spike is None else [spike]

    def finish(self) -> list[Event]:
        """Returns the event of a spike that is still open when training ends."""
        spike = self._spikes.close()
        return [] if spike is None else [spike]

    # The state of the run, as of its last loss.

    @property
    def is_healthy(self) -> bool:
        """Whether no fault lasts, and none is suspected."""
        return not (self.is_alarmed or self.is_high or self.spike_step is not None)

    @property
    def is_alarmed(self) -> bool:
        """Whether a fault has been reported, and the run has not yet come back from it."""
        return self._streaks.alarmed

    @property
    def is_high(self) -> bool:
        """Whether the loss is well above its start, as it may be in a planned overshoot."""
        return self._streaks.is_high

    @property
    def suspects_divergence(self) -> bool:
        """Whether the loss has been high for longer than an overshoot or a bad batch lasts."""
        streaks = self._streaks
        return streaks.alarmed or streaks.cycles > 0 or streaks.lasting >= SHORTEST_CYCLE

    @property
    def spike_step(self) -> int | None:
        """The update at the peak of a spike that has not yet passed."""
        return self._spikes.peak_step

    @property
    def is_largest_first(self) -> bool:
        """Whether cycles begin with their largest step, as all but reversed ones do."""
        return self._streaks.largest_first

    @property
    def high_loss(self) -> float:
        """The loss above which `is_high` becomes true."""
        if self.baseline is None:
            return math.inf
        return self.baseline.first + self._thresholds.lasting * self.baseline.scale

    @property
    def divergence_margin(self) -> float:
        """The least by which diverged weights do worse than healthy ones, on the same batches."""
        if self.baseline is None:
            return 0.0
        return self._thresholds.lasting * self.baseline.scale / 2

    # Questions about one loss, which is not counted.

    def is_settled(self, loss: float) -> bool:
        """Returns whether the loss is about as low as it has been, in a run with no fault."""
        if self.is_alarmed or loss > self.high_loss:
            return False
        return self.baseline is None or self.is_adversarial or self.baseline.is_near_best(loss)

    def is_severe(self, loss: float, place: Place | None) -> bool:
        """Returns whether the loss is too high for a planned overshoot or noise to explain."""
        if not math.isfinite(loss):
            return True
        return self._exceeds(loss, self._thresholds.severe * planned_overshoot(place))

    def is_runaway(self, loss: float, place: Place | None) -> bool:
        """Returns whether the loss is so high that a few like it are divergence."""
        return self._exceeds(loss, self._thresholds.runaway * planned_overshoot(place))

    def is_outlier(self, loss: float, place: Place | None, examples: float) -> bool:
        """Returns whether the loss would be a severe spike in a run that is healthy so far."""
        baseline = self.baseline
        if baseline is None or not self._exceeds(loss, self._thresholds.severe):
            return False
        if not baseline.has_scale or self._streaks.may_restart or self.is_alarmed:
            return False
        return self._spikes.stands_out(loss, place, examples, baseline)

    # What the rest of the monitor tells the detector.

    def begin_fit(self) -> None:
        """Allows for new data, so that a jump in the next loss is no fault."""
        self._streaks.may_restart = self.is_healthy and self._streaks.fit_updates > 1
        self._streaks.fit_updates = 0

    def expect_adversarial_losses(self, loss: float) -> None:
        """Raises the thresholds for a sum of losses, any of which may rise as another falls."""
        first = loss if self.baseline is None else self.baseline.first
        rise = _ADVERSARIAL_RISE
        if first < 1:  # Such losses may all begin near zero, so count in units of at least 1.
            rise /= max(first, SMALLEST_SCALE)
        self._thresholds = Thresholds(lasting=rise, severe=rise, settled=rise, runaway=10 * rise)
        self.is_adversarial = True

    def raise_alarm(self) -> bool:
        """Marks the run as faulty, and returns whether the fault is a new one."""
        is_new = not self._streaks.alarmed
        self._streaks.alarmed = True
        self._streaks.recovered = 0
        self._spikes.close()  # An open spike was the start of this fault.
        return is_new

    def start_over(self) -> None:
        """Forgets all but the first loss, since healthy weights have been restored."""
        self._forget_fault()
        if self.baseline is not None:
            self.baseline = Baseline.starting_at(self.baseline.first)

    def accept_harder_data(self, loss: float) -> None:
        """Takes back a divergence, since healthy weights have this loss on the latest batch."""
        self._forget_fault()
        if self.baseline is not None and loss > self.baseline.first:
            self.baseline.first = loss
            self.baseline.scale = max(self.baseline.scale, abs(loss))

    def get_state(self) -> dict[str, Any]:
        """Returns the state as plain values."""
        baseline = None if self.baseline is None else dataclasses.asdict(self.baseline)
        return {
            "baseline": baseline,
            "spikes": dataclasses.asdict(self._spikes),
            "streaks": dataclasses.asdict(self._streaks),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        """Takes up a state from `get_state`."""
        baseline = dict(state["baseline"] or {})
        baseline.pop("best_noise", None)  # Only older states have it.
        self.baseline = Baseline(**baseline) if baseline else None
        self._spikes = SpikeFinder(**state["spikes"])
        self._streaks = Streaks(**state["streaks"])
        # The run goes on with the same data, so the next `fit` must not take a jump for new data.
        self._streaks.fit_updates = 0

    def _exceeds(self, loss: float, rise: float) -> bool:
        """Returns whether the loss has risen by more than `rise`."""
        return self.baseline is not None and self.baseline.rise(loss) > rise

    def _is_new_task(self, loss: float, place: Place | None, examples: float) -> bool:
        """Returns whether this is the first loss of a `fit`, and so high that the data is new."""
        if not self._streaks.may_restart or self.baseline is None:
            return False
        self._streaks.may_restart = False
        if place is None and self._exceeds(loss, self._thresholds.lasting):
            return True
        return self._spikes.stands_out(loss, place, examples, self.baseline)

    def _if_new(self, fault: Event) -> list[Event]:
        """Raises the alarm, and returns the fault unless the alarm was already up."""
        return [fault] if self.raise_alarm() else []

    def _count_toward_clearing_alarm(self) -> None:
        """Clears the alarm once the loss has stayed low for long enough."""
        self._spikes.close()  # A spike under the alarm is part of the same fault.
        if self.is_high:
            self._streaks.recovered = 0
        else:
            self._streaks.recovered += 1
        self._streaks.alarmed = self._streaks.recovered < _UPDATES_TO_CLEAR_ALARM

    def _forget_fault(self) -> None:
        """Clears the alarm, the streaks and any open spike."""
        self._spikes = SpikeFinder()
        self._streaks = Streaks(largest_first=self.is_largest_first)
