"""Finds losses far above what is usual at their place in the cycle."""

import dataclasses

from tf_fractal.monitor.baseline import Baseline
from tf_fractal.monitor.events import Event
from tf_fractal.steps.cycles import Place

_RATIO = 5.0
_SMALLEST = 1e-3  # of the loss's scale
_EARLY_RISE = 10.0
_RECENT, _MIN_RECENT = 32, 8
_CYCLES_KEPT = 2
_PLAIN_HOLD, _LONGEST_HOLD = 2, 64


@dataclasses.dataclass
class SpikeFinder:
    """Reports a spike once it has passed, since one that does not pass is divergence."""

    recent: list[float] = dataclasses.field(default_factory=list)
    cycles: list[list[float]] = dataclasses.field(default_factory=list)
    this_cycle: list[float] = dataclasses.field(default_factory=list)
    usual_examples: float = 0.0
    last_gain: float = 1.0
    # The open spike, if `peak_step` is set.
    peak_step: int | None = None
    peak: float = 0.0
    usual: float = 0.0
    quiet: int = 0

    def stands_out(self, loss: float, place: Place | None, examples: float, base: Baseline) -> bool:
        if loss <= base.level or not self.recent:
            return False
        usual = self._usual()
        gain = 1.0
        if place is not None:
            earlier = [c[place.position] for c in self.cycles if len(c) == place.length]
            if earlier:
                usual = max(*earlier, base.level)
            else:  # With no cycle to compare, allow what the last step can do to a quadratic.
                usual = max(self.recent)
                gain = self.last_gain
        margin = (_RATIO - 1) * usual
        if len(self.recent) < _MIN_RECENT:  # Too few to know the noise by.
            margin = max(margin, _EARLY_RISE * base.scale)
        if base.best <= 0:  # Ratios mean nothing here.
            margin = max(margin, 0.1 * base.scale)
        margin = max(margin, 2 * base.noise, _SMALLEST * base.scale)
        # One bad example weighs more in a short batch.
        if loss - usual <= margin * gain * max(1.0, self.usual_examples / examples):
            return False
        if self.peak_step is None:
            self.usual = usual
        return True

    def observe(
        self,
        step: int,
        loss: float,
        place: Place | None,
        examples: float,
        base: Baseline,
        suspect: bool,
    ) -> Event | None:
        """`suspect` says that the run may be diverging, so that the spike must stay open."""
        high = self.stands_out(loss, place, examples, base)
        if high and (self.peak_step is None or loss > self.peak):
            self.peak_step, self.peak = step, loss
        self.quiet = 0 if high else self.quiet + 1
        self._remember(self.usual if high else loss, place, examples)
        if self.peak_step is None or suspect:
            return None
        hold = _PLAIN_HOLD if place is None else min(place.length, _LONGEST_HOLD)
        return self.close() if self.quiet >= hold else None

    def close(self) -> Event | None:
        step, self.peak_step = self.peak_step, None
        if step is None:
            return None
        message = (
            f"The loss spiked to {self.peak:.4g} at update {step}, where about {self.usual:.4g} "
            "is usual."
        )
        return Event("spike", step, self.peak, message)

    def _usual(self) -> float:
        """Returns the upper quartile. The highest recent loss would let one spike hide the next."""
        return sorted(self.recent)[3 * len(self.recent) // 4]

    def _remember(self, loss: float, place: Place | None, examples: float) -> None:
        self.usual_examples = max(self.usual_examples, examples)
        self.recent.append(loss)
        del self.recent[:-_RECENT]
        if place is None:
            return
        self.last_gain = max(1.0, place.multiplier * place.max_curvature - 1) ** 2
        if place.position == 0:
            self.this_cycle = []
        self.this_cycle.append(loss)
        if len(self.this_cycle) == place.length:
            self.cycles = [*self.cycles, self.this_cycle][-_CYCLES_KEPT:]
