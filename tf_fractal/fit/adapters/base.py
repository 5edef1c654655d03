"""What the adapters of all back ends have in common."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import keras

from tf_fractal.fit.meter import StepMeter
from tf_fractal.fit.records import Keep, Logs, Step, StepBudget, StepData


class Adapter:
    """Takes the place of a model's `train_function`, until the next `compile`.

    Keras calls it as it would the original. If nobody is listening, it just calls the original.
    Otherwise it hands the execution to the dispatcher, which comes back for `next_batch`,
    `prepare` and `run`.

    Args:
        model: A model that has a `train_function`.
        claim: Returns whether anyone is listening to the coming execution.
        execute: Takes the execution's batches and how many it may use, and returns its logs.

    Attributes:
        meter: Measures each step.
        sparse_embeddings: The variables of which a step changes only a few rows.
    """

    meter: StepMeter

    def __init__(
        self,
        model: keras.Model,
        claim: Callable[[], bool],
        execute: Callable[[Iterator[Any], int], Logs],
    ) -> None:
        self.sparse_embeddings: list[keras.Variable] = []
        self._model = model
        self._claim = claim
        self._execute = execute
        self._original = model.train_function
        self._traces: dict[Any, Any] = {}

    def next_batch(self, batches: Iterator[Any]) -> StepData:
        """Returns the data of the next step, or raises `StopIteration`."""
        data = next(batches)
        return StepData(data, [data])

    def prepare(self, batch: StepData, keep: Keep) -> None:
        """Gets ready to run steps on batches like this one, keeping the given variables."""
        self._keep = keep
        self._eager_steps = 0

    def run(self, batch: StepData, budget: StepBudget) -> tuple[Logs, list[Step]]:
        """Trains on the batch, and perhaps on as many after it as the budget allows.

        Returns:
            The logs for Keras, and what was measured of each step.
        """
        raise NotImplementedError

    def retrace(self) -> None:
        """Takes up a change that a traced step cannot see, such as another schedule."""
        self._model.make_train_function(force=True)
        self._original = self._model.train_function
        self._model.train_function = self
        self._traces = {}

    def _renew_eager_meter(self) -> None:
        """Makes a meter for the first eager step and the second: the first may add variables."""
        if self._eager_steps < 2:
            self.meter = StepMeter(self._model, self._keep)
        self._eager_steps += 1

    def _record(
        self,
        logs: Logs,
        counters: Sequence[int],
        floats: Sequence[float],
        batch: StepData,
        kept: Sequence[Any],
    ) -> tuple[Logs, list[Step]]:
        """Turns the meter's numbers and the kept values into what `run` returns."""
        before = self.meter.kept.holding(list(kept)) if kept else None
        floats = self.meter.pooled(floats)
        step = self.meter.decode(counters, floats)._replace(batch=batch, before=before)
        return self.meter.running_logs(logs, floats), [step]
