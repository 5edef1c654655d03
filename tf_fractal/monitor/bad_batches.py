"""Tells a bad batch, which can be skipped, from bad weights, which must be rolled back."""

import collections
import math

from tf_fractal.fit.checkpoint import Checkpoint
from tf_fractal.fit.dispatcher import Dispatcher
from tf_fractal.fit.records import Step
from tf_fractal.fit.trials import Trials
from tf_fractal.monitor.finding import Finding
from tf_fractal.monitor.history import History
from tf_fractal.monitor.rate_cycle import is_guarded
from tf_fractal.steps.cycles import Place

_COUNTED_BATCHES = 200
# It takes this many batches to say that most are bad. An epoch is enough, if that is shorter.
_FEWEST_BATCHES = 100
_FEWEST_IF_EPOCH_UNKNOWN = 25
_MOST_UNPROVEN_SKIPS = 3  # in a row, of batches in which nothing wrong was found
_HEALTHY_RISE = 0.5  # the most that healthy weights show on an ordinary batch


class BadBatches:
    """Decides which batches are bad, and counts them.

    Args:
        dispatcher: That of the `fit`.
        history: The monitor's history, for its detector.
        epoch_length: The batches in an epoch, if that is known.
    """

    def __init__(self, dispatcher: Dispatcher, history: History, epoch_length: int | None) -> None:
        self._trials = Trials(dispatcher)
        self._recent = dispatcher.recent
        self._history = history
        self._fewest_batches = min(epoch_length or _FEWEST_IF_EPOCH_UNKNOWN, _FEWEST_BATCHES)
        self._was_bad: collections.deque[bool] = collections.deque(maxlen=_COUNTED_BATCHES)
        self._unproven_skips = 0

    def is_bad(self, step: Step, finding: Finding | None, place: Place | None) -> bool:
        """Returns whether the step's batch should be skipped, and counts the answer.

        Args:
            step: A step that can still be undone.
            finding: Where its NaN or infinity arose, or None if it has none.
            place: Its place in the cycle, if the rate has one.
        """
        if finding is None:
            is_bad = self._is_harmful_outlier(step, place)
        elif finding.is_in_data:
            is_bad = True
        else:
            is_bad = self._has_broken_healthy_weights(step, finding, place)
        self._was_bad.append(is_bad)
        if is_bad:
            return True
        if finding is not None or not self._history.detector.is_severe(step.loss, place):
            self._unproven_skips = 0
        return False

    def describe_majority(self) -> str | None:
        """Returns a clause that gives the counts, if most batches are bad, or else None."""
        seen = len(self._was_bad)
        bad = sum(self._was_bad)
        good = seen - bad
        if seen == _COUNTED_BATCHES:
            needed_lead = 0.0
        else:  # Among few batches the bad ones must lead by two standard deviations of chance.
            needed_lead = 2 * math.sqrt(seen)
        if seen >= self._fewest_batches and bad - good > needed_lead:
            return f"{bad} of the last {seen} batches were bad"
        return None

    def _has_broken_healthy_weights(
        self, step: Step, finding: Finding, place: Place | None
    ) -> bool:
        """Returns whether a batch of finite data is to blame for a NaN that arose in the model."""
        if finding.overflow and is_guarded(step):
            return False
        has_cause = finding.cause is not None
        if self._recent.latest:
            (loss_on_good_batch,) = self._trials.score(step.before, 1)
            if self._history.detector.is_severe(loss_on_good_batch, place):
                return False
        elif has_cause:  # Before any update, a forward or backward pass owes nothing to the rate.
            return True
        if has_cause and not finding.overflow:
            return True
        return self._allow_unproven_skip()

    def _is_harmful_outlier(self, step: Step, place: Place | None) -> bool:
        """Returns whether the batch, and not the weights, made a huge finite loss that did harm."""
        detector = self._history.detector
        if not self._recent.latest or not detector.is_outlier(step.loss, place, step.examples):
            return False
        baseline = detector.baseline
        assert baseline is not None and step.before is not None
        comparison = Checkpoint(step.before, self._trials.score).compare(1)
        weights_were_healthy = baseline.rise(comparison.saved_loss) <= _HEALTHY_RISE
        if detector.is_high or not weights_were_healthy:
            return False
        # After a huge gradient an adaptive optimizer's weights are fine, but it all but stops.
        did_harm = detector.is_runaway(step.loss, place) or comparison.is_worse(baseline.scale)
        return did_harm and self._allow_unproven_skip()

    def _allow_unproven_skip(self) -> bool:
        """Counts a skip on suspicion alone, and returns whether it is within the limit."""
        self._unproven_skips += 1
        return self._unproven_skips <= _MOST_UNPROVEN_SKIPS
