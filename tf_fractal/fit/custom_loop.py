"""Follows a step from outside, in a loop that bypasses `train_function`."""

import contextlib
from typing import Any

import keras
from keras import ops

from tf_fractal.fit import optimizers
from tf_fractal.fit.meter import StepMeter
from tf_fractal.fit.records import Keep, Logs, PlannedRate, Step
from tf_fractal.fit.snapshot import read, sync_state, temporary_rate, write


class CustomLoopStep:
    """It begins when it is made."""

    def __init__(self, model: keras.Model) -> None:
        self._model, self._meter = model, StepMeter(model, Keep.NOTHING)
        self._planned: PlannedRate | None = None
        (self._counters, self._rates), self._sums = self._clock(), self._running_sums()
        self._loan = contextlib.ExitStack()

    def lend(self, planned: PlannedRate | None) -> None:
        if planned is not None:
            self._planned = planned
            self._loan.enter_context(
                temporary_rate(self._model, planned.place.multiplier, planned.base)
            )
            self._rates = self._clock()[1]

    def take_back_rate(self) -> bool:
        """Says whether the rate was still the one lent. If not, it leaves the newer one."""
        if self._planned is None:
            return True
        rate = self._clock()[1][0]
        self._loan.close()
        if rate != self._rates[0]:
            write(optimizers.inner_optimizer(self._model).learning_rate, rate)
        return rate == self._rates[0]

    def has_run(self) -> bool:
        return self._running_sums()[1::2] > self._sums[1::2]

    def end(self, logs: Logs | None) -> Step:
        if not self.take_back_rate():
            raise ValueError(
                "Another callback replaced the cycle's rate. List the callback that sets the rate "
                "at each batch before FractalMultiplier or AutoFractal."
            )
        losses = _floats(self._meter.losses_in(logs or self._model.get_metrics_result()))
        running = self._running_sums()
        own = [now - old for now, old in zip(running, self._sums, strict=True)]
        reals = [*self._rates, *_floats(self._meter.step_sizes()), *losses, *own, *running]
        step = self._meter.decode(self._counters + self._clock()[0], self._meter.pooled(reals))
        return step._replace(planned=self._planned)

    def _clock(self) -> tuple[list[int], list[float]]:
        if self._planned is not None:
            sync_state(self._model)
        counters, rates = self._meter.clock()
        return [int(counter) for counter in counters], _floats(rates)

    def _running_sums(self) -> list[float]:
        return [float(read(variable)) for variable in self._meter.sums]


def _floats(tensors: list[Any]) -> list[float]:
    return [float(ops.convert_to_numpy(tensor)) for tensor in tensors]
