"""Names the batches whose loss is not finite, and refuses a run that has little else."""

import math
import warnings

from tf_fractal.data import non_finite
from tf_fractal.fit.records import Step

_ENOUGH_BATCHES = 100  # to judge the data by; an epoch is enough, if it is shorter


class BadData:
    """Counts the updates of one `fit` that were lost."""

    def __init__(self) -> None:
        self._seen = 0
        self._bad = 0
        self._has_warned = False

    def observe(self, step: Step, updates_per_epoch: int | None) -> None:
        """Warns at the first bad row, and raises `ValueError` if most updates are lost."""
        if step.update is None:
            return
        self._seen += 1
        if math.isfinite(step.update.loss) and step.has_finite_state:
            return
        self._bad += 1
        is_enough = self._seen >= min(updates_per_epoch or _ENOUGH_BATCHES, _ENOUGH_BATCHES)
        if is_enough and 2 * self._bad > self._seen:
            raise ValueError(
                f"The loss and its gradient must be finite on most batches. They were not on "
                f"{self._bad} of {self._seen}, the last at update {step.number}. {explain(step)}"
            )
        found = None if self._has_warned else _rows_of(step)
        if found is not None:
            self._has_warned = True
            warnings.warn(
                f"Update {step.number} was dropped, since its loss or gradient is not finite. "
                f"{found}",
                RuntimeWarning,
                stacklevel=2,
            )


def explain(step: Step) -> str:
    """Returns what is known of why a step's loss is not finite."""
    return _rows_of(step) or "The cause is unknown; `InstabilityMonitor()` looks for it."


def _rows_of(step: Step) -> str | None:
    return None if step.batch is None else non_finite.find_in_data(step.batch.shards)
