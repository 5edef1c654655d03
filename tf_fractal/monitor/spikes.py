"""Finds spikes: losses far above what is usual at their place in the cycle."""

import dataclasses

from tf_fractal.monitor.baseline import Baseline
from tf_fractal.monitor.events import Event
from tf_fractal.steps.cycles import Place

_SPIKE_RATIO = 5.0  # to the usual loss
# The least by which a spike exceeds the usual loss, in units of the loss's scale.
_SMALLEST_MARGIN = 1e-3
_MARGIN_IF_NEGATIVE = 0.1
_MARGIN_AT_FIRST = 10.0

_RECENT_LOSSES = 32
_FEWEST_RECENT_LOSSES = 8
_CYCLES_KEPT = 2
# A spike has passed after a cycle of ordinary losses, within these limits.
_QUIET_UPDATES_WITHOUT_CYCLE = 2
_MOST_QUIET_UPDATES = 64


@dataclasses.dataclass
class SpikeFinder:
    """Reports a spike once it has passed, since one that does not pass is divergence.

    In the stored losses, a spike's own are replaced by the usual one.

    Attributes:
        recent: The latest losses.
        cycles: The losses of the latest whole cycles.
        this_cycle: The losses of the present cycle so far.
        usual_examples: The size of the largest batch so far.
        last_gain: The most by which the last update could have multiplied a quadratic loss.
        peak_step: The update at the peak of the open spike, or None if no spike is open.
        peak: The loss at that peak.
        usual: The loss that was usual when the spike began.
        quiet: The updates in a row that have not stood out.
    """

    recent: list[float] = dataclasses.field(default_factory=list)
    cycles: list[list[float]] = dataclasses.field(default_factory=list)
    this_cycle: list[float] = dataclasses.field(default_factory=list)
    usual_examples: float = 0.0
    last_gain: float = 1.0
    peak_step: int | None = None
    peak: float = 0.0
    usual: float = 0.0
    quiet: int = 0

    def observe(
        self,
        step: int,
        loss: float,
        place: Place | None,
        examples: float,
        baseline: Baseline,
        may_be_diverging: bool,
    ) -> Event | None:
        """Takes an update's loss, and returns the event of a spike that has now passed.

        Args:
            step: The update's number.
            loss: Its loss.
            place: Its place in the cycle, if the rate has one.
            examples: The size of its batch.
            baseline: What is normal for the run.
            may_be_diverging: Whether an open spike must stay open, since it may be divergence.
        """
        if self.stands_out(loss, place, examples, baseline):
            if self.peak_step is None or loss > self.peak:
                self.peak_step = step
                self.peak = loss
            self.quiet = 0
            self._remember(self.usual, place, examples)
        else:
            self.quiet += 1
            self._remember(loss, place, examples)

        if self.peak_step is None or may_be_diverging:
            return None
        if place is None:
            quiet_needed = _QUIET_UPDATES_WITHOUT_CYCLE
        else:
            quiet_needed = min(place.length, _MOST_QUIET_UPDATES)
        if self.quiet < quiet_needed:
            return None
        return self.close()

    def stands_out(
        self, loss: float, place: Place | None, examples: float, baseline: Baseline
    ) -> bool:
        """Returns whether the loss is high enough for a spike. A new spike also sets `usual`."""
        if loss <= baseline.level or not self.recent:
            return False
        usual, gain = self._expectation(place, baseline)
        # One bad example weighs more in a short batch.
        short_batch_factor = max(1.0, self.usual_examples / examples)
        if loss - usual <= self._margin(usual, baseline) * gain * short_batch_factor:
            return False
        if self.peak_step is None:
            self.usual = usual
        return True

    def close(self) -> Event | None:
        """Ends the open spike, if there is one, and returns its event."""
        step = self.peak_step
        if step is None:
            return None
        self.peak_step = None
        message = (
            f"The loss spiked to {self.peak:.4g} at update {step}, where about {self.usual:.4g} "
            "is usual."
        )
        return Event("spike", step, self.peak, message)

    def _expectation(self, place: Place | None, baseline: Baseline) -> tuple[float, float]:
        """Returns the usual loss at this place, and a factor by which to widen the margin."""
        if place is None:
            # The highest recent loss would let one spike hide the next.
            upper_quartile = sorted(self.recent)[3 * len(self.recent) // 4]
            return upper_quartile, 1.0
        earlier = [cycle[place.position] for cycle in self.cycles if len(cycle) == place.length]
        if earlier:
            return max(*earlier, baseline.level), 1.0
        # With no cycle to compare with, allow what the last update can do to a quadratic.
        return max(self.recent), self.last_gain

    def _margin(self, usual: float, baseline: Baseline) -> float:
        """Returns how far a spike must exceed the usual loss."""
        margin = (_SPIKE_RATIO - 1) * usual
        if len(self.recent) < _FEWEST_RECENT_LOSSES:  # The noise is not yet known.
            margin = max(margin, _MARGIN_AT_FIRST * baseline.scale)
        if baseline.best <= 0:  # A ratio means nothing for such losses.
            margin = max(margin, _MARGIN_IF_NEGATIVE * baseline.scale)
        return max(margin, 2 * baseline.noise, _SMALLEST_MARGIN * baseline.scale)

    def _remember(self, loss: float, place: Place | None, examples: float) -> None:
        """Stores a loss for later ones to be compared with."""
        self.usual_examples = max(self.usual_examples, examples)
        self.recent.append(loss)
        del self.recent[:-_RECENT_LOSSES]
        if place is None:
            return
        self.last_gain = max(1.0, place.multiplier * place.max_curvature - 1) ** 2
        if place.position == 0:
            self.this_cycle = []
        self.this_cycle.append(loss)
        if len(self.this_cycle) == place.length:
            self.cycles = [*self.cycles, self.this_cycle][-_CYCLES_KEPT:]
