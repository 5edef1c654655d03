"""Follows a step from outside, for other back ends and loops that bypass `train_function`."""

from typing import Any

import keras

from tf_fractal.fit.optimizers import batch_counter, inner_optimizer
from tf_fractal.fit.records import TOKEN_WEIGHT, Rate, Step
from tf_fractal.fit.tap import loss_trackers
from tf_fractal.fit.variables import read, write


class UntappedStep:
    """Begins when it is made."""

    def __init__(self, model: keras.Model) -> None:
        self._model, self._optimizer = model, inner_optimizer(model)
        self._counter = int(read(batch_counter(self._optimizer)))
        self._shown = self._rate = float(keras.ops.convert_to_numpy(self._optimizer.learning_rate))
        self._sums = self._running_sums()
        self._planned: Rate | None = None

    def lend_rate(self, planned: Rate) -> None:
        self._planned, variable = planned, self._optimizer.learning_rate
        base = self._shown if planned.base is None else planned.base
        write(variable, base * planned.place.multiplier)
        self._rate = float(read(variable))

    def take_back_rate(self) -> bool:
        """Says whether the rate was still the one lent. If not, it leaves the newer one."""
        if self._planned is None:
            return True
        variable = self._optimizer.learning_rate
        if intact := float(read(variable)) == self._rate:
            write(variable, self._shown)
        return intact

    def has_run(self) -> bool:
        return self._running_sums()[1] > self._sums[1]

    def end(self, logs: dict[str, Any] | None) -> Step:
        if not self.take_back_rate():
            raise ValueError(
                "Another callback replaced the cycle's rate. List the callback that sets the rate "
                "at each batch before FractalMultiplier or AutoFractal."
            )
        total, count = (
            now - old for now, old in zip(self._running_sums(), self._sums, strict=True)
        )
        if count <= 0:
            if not logs or "loss" not in logs:
                raise ValueError(f'A batch\'s logs must hold "loss". Received: logs={logs}')
            total, count = float(logs["loss"]) * TOKEN_WEIGHT, TOKEN_WEIGHT
        # An execution of several batches counts as its last.
        after = int(read(batch_counter(self._optimizer)))
        counter = max(self._counter, after - 1)
        return Step(counter, after > counter, self._rate, total / count, count, self._planned)

    def _running_sums(self) -> tuple[float, float]:
        trackers = loss_trackers(self._model)
        return (
            sum(float(tracker.total.numpy()) for tracker in trackers),
            sum(float(tracker.count.numpy()) for tracker in trackers),
        )
