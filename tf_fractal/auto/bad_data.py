"""Names the batches whose loss is not finite, and refuses a run that has little else."""

import math
import warnings

from tf_fractal.data import non_finite
from tf_fractal.fit.progress import FitProgress
from tf_fractal.fit.records import Step

_ENOUGH_UPDATES = 100  # to judge the data by; an epoch is enough, if it is shorter


class BadDataCheck:
    """Counts the updates of one `fit` that were lost to a loss or gradient that was not finite."""

    def __init__(self, progress: FitProgress) -> None:
        self._progress = progress
        self._updates = 0
        self._lost = 0
        self._has_warned = False

    def after_step(self, step: Step) -> None:
        """Warns at the first bad example, and raises `ValueError` if most updates are lost."""
        if step.update is None:
            return
        self._updates += 1
        if math.isfinite(step.update.loss) and step.has_finite_state:
            return
        self._lost += 1
        if self._has_seen_enough() and 2 * self._lost > self._updates:
            raise ValueError(
                "The loss and its gradient must be finite on most batches. They were not on "
                f"{self._lost} of {self._updates}, the last at update {step.number}. "
                f"{explain(step)}"
            )
        if self._has_warned:
            return
        bad_examples = _describe_bad_examples(step)
        if bad_examples is not None:
            self._has_warned = True
            warnings.warn(
                f"Update {step.number} was dropped, since its loss or gradient is not finite. "
                f"{bad_examples}",
                RuntimeWarning,
                stacklevel=2,
            )

    def _has_seen_enough(self) -> bool:
        progress = self._progress
        if progress.batches_per_epoch and self._updates >= progress.epoch_updates:
            return True
        return self._updates >= _ENOUGH_UPDATES


def explain(step: Step) -> str:
    """Returns what is known of why a step's loss is not finite."""
    bad_examples = _describe_bad_examples(step)
    return bad_examples or "The cause is unknown; `InstabilityMonitor()` looks for it."


def _describe_bad_examples(step: Step) -> str | None:
    return None if step.batch is None else non_finite.find_in_data(step.batch.shards)
