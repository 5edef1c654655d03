"""The adapter for PyTorch, whose steps run eagerly."""

from collections.abc import Iterable
from typing import Any

from tf_fractal.fit.adapters.base import Adapter
from tf_fractal.fit.records import Logs, Step, StepBudget, StepData


class TorchAdapter(Adapter):
    """Measures before and after each call of the original `train_function`."""

    def __call__(self, batches: Iterable[Any]) -> Logs:
        """Trains on the batches of one execution."""
        if not self._claim():
            return self._original(batches)
        batches = list(batches)
        return self._execute(iter(batches), len(batches))

    def run(self, batch: StepData, budget: StepBudget) -> tuple[Logs, list[Step]]:
        """Trains on this one batch."""
        import torch

        self._renew_eager_meter()
        with torch.no_grad():
            kept = [variable.value.clone() for variable in self.meter.kept.variables]
            start = self.meter.begin()
        logs = self._original([batch.data])
        with torch.no_grad():
            counters, floats = self.meter.end(logs, start)
        return self._record(logs, counters.tolist(), floats.tolist(), batch, kept)
