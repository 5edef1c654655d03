"""Tells planned overshoot from spikes and divergence, given only the numbers."""

import dataclasses
import math
from typing import Any

from tf_fractal.monitor.baseline import SMALLEST_SCALE, Baseline
from tf_fractal.monitor.events import Event
from tf_fractal.monitor.spikes import SpikeFinder
from tf_fractal.steps.cycles import Place

PLAIN_CYCLE = 16  # updates that count as a cycle when the rate has none

_SHORTEST_CYCLE = 4
_RUNAWAY_UPDATES = 3
_ADVERSARIAL_RISE = 100.0


def cycle_position(step: int, place: Place | None) -> tuple[int, int]:
    """Returns an update's position in its cycle, and the cycle's length."""
    if place is None or place.length == 1:
        return step % PLAIN_CYCLE, PLAIN_CYCLE
    return place.position, place.length


def _overshoot(place: Place | None) -> float:
    """The most by which a cycle may multiply a quadratic loss on its way."""
    if place is None or place.length == 1:
        return 1.0
    return (place.largest_multiplier * place.max_curvature) ** 2


def rate_advice(place: Place | None) -> str:
    if place is None or place.length == 1:
        return "lower the learning rate"
    return "lower the learning rate, or raise `max_curvature` and `min_curvature` with it"


@dataclasses.dataclass(frozen=True)
class Thresholds:
    """Rises above the first loss, in units of the loss's scale, that mean divergence."""

    lasting: float = 0.5  # if the loss stays above it for two cycles
    severe: float = 10.0  # for one cycle
    settled: float = 1.0  # if three cycles in a row leave it above this
    runaway: float = 1000.0  # times the planned overshoot, for a few updates


@dataclasses.dataclass
class _Streaks:
    """Counts of consecutive updates, and the rest of what the detector remembers."""

    lasting: int = 0
    severe: int = 0
    runaway: int = 0
    cycles: int = 0
    since: int = 0  # the update from which the loss has been high
    recovered: int = 0
    alarmed: bool = False
    fit_updates: int = 0
    may_restart: bool = False
    largest_first: bool = True
    last_loss: float = 0.0

    @property
    def high(self) -> bool:
        return bool(self.lasting or self.cycles)


class Detector:
    """Gives one event for each fault. After divergence it is silent until the run recovers.

    A fractal cycle overshoots but comes back before it ends, so a run has diverged only if its
    loss is high between cycles, or stays high at every place in them.

    >>> detector = Detector()
    >>> events = [e for step in range(40) for e in detector.observe(step, 2.0 ** step)]
    >>> [(event.kind, event.step) for event in events]
    [('divergence', 12)]
    """

    def __init__(self, thresholds: Thresholds | None = None) -> None:
        self._thresholds = thresholds or Thresholds()
        self.is_adversarial = False
        self.baseline: Baseline | None = None
        self._spikes, self._streaks = SpikeFinder(), _Streaks()

    @property
    def healthy(self) -> bool:
        """Whether nothing is wrong, or under suspicion, as of the last loss."""
        streaks = self._streaks
        return not (streaks.alarmed or streaks.high or self._spikes.peak_step is not None)

    @property
    def spike_step(self) -> int | None:
        """The update at the peak of a spike that has not yet passed."""
        return self._spikes.peak_step

    @property
    def alarmed(self) -> bool:
        """Whether a fault has been reported, and the run has not yet come back from it."""
        return self._streaks.alarmed

    @property
    def high(self) -> bool:
        """Whether the loss is well above its start, as it may be in a planned overshoot."""
        return self._streaks.high

    @property
    def suspects_divergence(self) -> bool:
        """Whether the loss has been high for longer than an overshoot or a bad batch lasts."""
        streaks = self._streaks
        return streaks.alarmed or streaks.cycles > 0 or streaks.lasting >= _SHORTEST_CYCLE

    @property
    def largest_first(self) -> bool:
        return self._streaks.largest_first

    @property
    def limit(self) -> float:
        """The loss above which it would be `high`."""
        base = self.baseline
        return math.inf if base is None else base.first + self._thresholds.lasting * base.scale

    def expect_adversarial_losses(self, loss: float) -> None:
        """Says that the loss is a sum of several, any of which may rise as another falls."""
        first = loss if self.baseline is None else self.baseline.first
        # Such losses may all begin near zero, so a rise counts in units of at least 1.
        rise = _ADVERSARIAL_RISE / max(first, SMALLEST_SCALE) if first < 1 else _ADVERSARIAL_RISE
        self._thresholds, self.is_adversarial = Thresholds(rise, rise, rise, 10 * rise), True

    @property
    def margin(self) -> float:
        """The least by which diverged weights do worse than healthy ones, on the same batches."""
        return 0.0 if self.baseline is None else self._thresholds.lasting * self.baseline.scale / 2

    def is_settled(self, loss: float) -> bool:
        """Whether the loss is about as low as it has been, in a run with no fault."""
        if self.alarmed or loss > self.limit:
            return False
        return self.baseline is None or self.is_adversarial or self.baseline.is_near_best(loss)

    def is_wild(self, loss: float, place: Place | None) -> bool:
        """Whether no planned overshoot or noise could explain the loss."""
        base = self.baseline
        if base is None or not math.isfinite(loss):
            return not math.isfinite(loss)
        return base.rise(loss) > self._thresholds.severe * _overshoot(place)

    def is_runaway(self, loss: float, place: Place | None) -> bool:
        base = self.baseline
        return base is not None and base.rise(loss) > self._thresholds.runaway * _overshoot(place)

    def is_outlier(self, loss: float, place: Place | None, examples: float) -> bool:
        """Whether the loss would be a severe spike in a run that is healthy so far."""
        base = self.baseline
        return (
            base is not None
            and base.rise(loss) > self._thresholds.severe
            and base.has_scale
            and not (self._streaks.may_restart or self.alarmed)
            and self._spikes.stands_out(loss, place, examples, base)
        )

    def observe(
        self, step: int, loss: float, place: Place | None = None, examples: float = 1.0
    ) -> list[Event]:
        """Takes an update's loss, its place if the rate has a cycle, and its batch's size."""
        streaks = self._streaks
        if place is not None and place.length == 1:
            place = None
        if not math.isfinite(loss):
            return self._fault("non_finite", step, loss, place)
        if self.baseline is None or self._is_new_task(loss, place, examples):
            self.baseline, self._spikes = Baseline.starting_at(loss), SpikeFinder()
        streaks.fit_updates += 1
        if self._has_diverged(step, loss, place, self.baseline):
            return self._fault("divergence", step, loss, place)
        spike = self._spikes.observe(step, loss, place, examples, self.baseline, streaks.high)
        self.baseline.add(loss)
        if streaks.alarmed:
            self._spikes.close()
            streaks.recovered = 0 if streaks.high else streaks.recovered + 1
            streaks.alarmed = streaks.recovered < 2 * PLAIN_CYCLE
            return []
        return [] if spike is None else [spike]

    def begin_fit(self) -> None:
        """Says that the data may change now, so that a jump in the next loss is no fault."""
        self._streaks.may_restart = self.healthy and self._streaks.fit_updates > 1
        self._streaks.fit_updates = 0

    def start_over(self) -> None:
        """Says that healthy weights are back, so it forgets all but the first loss."""
        self._spikes, self._streaks = SpikeFinder(), _Streaks(largest_first=self.largest_first)
        if self.baseline is not None:
            self.baseline = Baseline.starting_at(self.baseline.first)

    def accept_harder_data(self, loss: float) -> None:
        """Takes back a divergence: healthy weights have this loss too, on the latest batches."""
        self._spikes = SpikeFinder()
        self._streaks = _Streaks(largest_first=self.largest_first)
        if self.baseline is not None and loss > self.baseline.first:
            self.baseline.first = loss
            self.baseline.scale = max(self.baseline.scale, abs(loss))

    def raise_alarm(self) -> bool:
        """Says whether the fault is a new one."""
        streaks = self._streaks
        already, streaks.alarmed, streaks.recovered = streaks.alarmed, True, 0
        self._spikes.close()  # An open spike was the start of this fault.
        return not already

    def finish(self) -> list[Event]:
        """Reports a spike that is still open."""
        spike = self._spikes.close()
        return [] if spike is None else [spike]

    def get_state(self) -> dict[str, Any]:
        parts: dict[str, Any] = {
            "baseline": self.baseline,
            "spikes": self._spikes,
            "streaks": self._streaks,
        }
        return {name: part and dataclasses.asdict(part) for name, part in parts.items()}

    def set_state(self, state: dict[str, Any]) -> None:
        stored = dict(state["baseline"] or {})
        stored.pop("best_noise", None)  # Only older states have it.
        self.baseline = Baseline(**stored) if stored else None
        self._spikes = SpikeFinder(**state["spikes"])
        # The run goes on with the same data, so the next fit must not take a jump for new data.
        self._streaks = _Streaks(**{**state["streaks"], "fit_updates": 0})

    def _is_new_task(self, loss: float, place: Place | None, examples: float) -> bool:
        if not self._streaks.may_restart or self.baseline is None:
            return False
        self._streaks.may_restart = False
        if place is None and self.baseline.rise(loss) > self._thresholds.lasting:
            return True
        return self._spikes.stands_out(loss, place, examples, self.baseline)

    def _has_diverged(self, step: int, loss: float, place: Place | None, base: Baseline) -> bool:
        streaks, limits = self._streaks, self._thresholds
        rise, previous, streaks.last_loss = base.rise(loss), streaks.last_loss, loss
        if not streaks.high:
            streaks.since = step
        if place is not None and place.position == 0:
            streaks.largest_first = place.multiplier == place.largest_multiplier
            streaks.cycles = streaks.cycles + 1 if rise > limits.settled else 0
        # Until the noise is known, a tenfold fall shows that tiny batches make the loss erratic.
        erratic = place is None and not base.noise and 0 < 10 * loss < previous
        if rise <= limits.lasting or erratic:
            streaks.lasting = streaks.severe = streaks.runaway = 0
            return False
        cycle, overshoot = PLAIN_CYCLE, _overshoot(place)
        if place is not None:
            spread = place.largest_multiplier * place.max_curvature
            settles = 8 * math.sqrt(spread)  # A long cycle settles about every 8√κ updates.
            cycle = max(_SHORTEST_CYCLE, min(place.length, math.ceil(settles)))
        streaks.lasting += 1
        streaks.severe = streaks.severe + 1 if rise > limits.severe else 0
        streaks.runaway = streaks.runaway + 1 if rise > limits.runaway * overshoot else 0
        return (
            streaks.lasting >= 2 * cycle
            or streaks.cycles >= 3
            or streaks.severe >= cycle
            or (streaks.runaway >= _RUNAWAY_UPDATES and base.has_scale)
        )

    def _fault(self, kind: Any, step: int, loss: float, place: Place | None) -> list[Event]:
        if not self.raise_alarm():
            return []
        advice = rate_advice(place)
        if kind == "non_finite":
            message = f"The loss is {loss} at update {step}. The cause is unknown."
        else:
            assert self.baseline is not None
            message = (
                f"The loss diverged: it rose above {self.baseline.first:.4g} at update "
                f"{self._streaks.since} and is {loss:.4g} at update {step}. "
                f"As a first try, {advice}."
            )
        return [Event(kind, step, loss, message)]
