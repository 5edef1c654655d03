"""Tells a bad batch from bad weights, and counts the batches skipped."""

import collections
import math

from tf_fractal.fit.checkpoint import Checkpoint
from tf_fractal.fit.recent_batches import RecentBatches
from tf_fractal.fit.records import Step
from tf_fractal.fit.trials import Trials
from tf_fractal.monitor.diagnosis import Finding
from tf_fractal.monitor.history import History
from tf_fractal.steps.cycles import Place

_COUNTED, _FEWEST = 200, 100  # batches; an epoch is enough, if it is shorter
_DOUBTFUL_SKIPS = 3  # in a row, with nothing to show against the batches


class BadBatches:
    def __init__(
        self, trials: Trials, recent: RecentBatches, history: History, epoch: int | None
    ) -> None:
        """`epoch` is the number of batches in one, if known."""
        self._trials = trials
        self._recent = recent
        self._history = history
        self._fewest = min(epoch or _FEWEST // 4, _FEWEST)
        self._skipped: collections.deque[bool] = collections.deque(maxlen=_COUNTED)
        self._doubtful = 0

    def skips(self, step: Step, finding: Finding | None, place: Place | None) -> bool:
        """`finding` says why the step is not finite, if it is not."""
        if finding is None:
            is_bad = self._is_outlier(step, place)
        else:
            is_bad = finding.is_in_data or self._spares_weights(step, finding, place)
        self._skipped.append(is_bad)
        if not is_bad and (
            finding is not None or not self._history.detector.is_wild(step.loss, place)
        ):
            self._doubtful = 0
        return is_bad

    def too_many(self) -> str | None:
        """Gives the count if most batches are bad, and not by the luck of a few."""
        seen, bad = len(self._skipped), sum(self._skipped)
        lead = 2 * bad - seen
        if seen >= self._fewest and lead > (0 if seen == _COUNTED else 2 * math.sqrt(seen)):
            return f"{bad} of the last {seen} batches were bad"
        return None

    def _spares_weights(self, step: Step, finding: Finding, place: Place | None) -> bool:
        """Whether the weights still do well on a batch that they have trained on."""
        if finding.overflow and step.planned is not None and step.planned.guarded:
            return False
        # Until an update has been made, a forward or backward pass owes nothing to the rate.
        if not self._recent.latest and finding.cause is not None:
            return True
        if self._recent.latest:
            (loss,) = self._trials.score(step.before, 1)
            if self._history.detector.is_wild(loss, place):
                return False
        return (finding.cause is not None and not finding.overflow) or self._may_doubt()

    def _is_outlier(self, step: Step, place: Place | None) -> bool:
        """Whether a finite batch, and not the weights, made a severe loss that did harm."""
        detector = self._history.detector
        base = detector.baseline
        if not (self._recent.latest and detector.is_outlier(step.loss, place, step.examples)):
            return False
        assert base is not None and step.before is not None
        comparison = Checkpoint(step.before, self._trials.score).compare(1)
        if detector.high or not base.rise(comparison.saved_loss) <= 0.5:
            return False
        # An adaptive optimizer takes a huge gradient calmly, and then all but stops.
        did_harm = detector.is_runaway(step.loss, place) or comparison.is_worse(base.scale)
        return did_harm and self._may_doubt()

    def _may_doubt(self) -> bool:
        self._doubtful += 1
        return self._doubtful <= _DOUBTFUL_SKIPS
