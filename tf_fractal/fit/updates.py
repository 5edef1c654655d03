"""Turns the batches that Keras ran into the updates that the weights received."""

import math

from tf_fractal.fit.records import Step, Update

# Loss scaling skips a batch whose loss overflows. This many in a row is not bad luck.
_OVERFLOW_PATIENCE = 8


class UpdateReader:
    """Merges accumulated batches and drops those that loss scaling skipped."""

    def __init__(self, accumulation: int) -> None:
        self._accumulation = accumulation
        self._total = self._examples = 0.0
        self._overflows = 0

    def read(self, step: Step) -> Update | None:
        number = step.counter // self._accumulation
        if not step.applied:
            self._overflows = 0 if math.isfinite(step.loss) else self._overflows + 1
            if self._overflows < _OVERFLOW_PATIENCE:
                return None
            return Update(number, step.counter, step.rate, step.loss, step.examples, False)
        self._overflows = 0
        if step.counter % self._accumulation == 0:
            self._total = self._examples = 0.0
        self._total += step.loss * step.examples
        self._examples += step.examples
        if (step.counter + 1) % self._accumulation:
            return None
        return Update(number, step.counter, step.rate, self._total / self._examples, self._examples)
