"""Measures a step from outside, in a loop that bypasses `train_function`."""

import contextlib
from typing import Any

import keras
from keras import ops

from tf_fractal.fit import optimizers
from tf_fractal.fit.meter import Floats, StepMeter
from tf_fractal.fit.records import Keep, Logs, PlannedRate, Step
from tf_fractal.fit.variables import read, sync_state, temporary_rate, write


class CustomLoopStep:
    """One step, between a batch's two callback hooks. Make it before the step, and `end` it after.

    The batch's own loss is the difference in the loss trackers' sums.
    """

    def __init__(self, model: keras.Model) -> None:
        self._model = model
        self._meter = StepMeter(model, Keep.NOTHING)
        self._planned: PlannedRate | None = None
        self._rate_scope = contextlib.ExitStack()
        self._counters = self._read_counters()
        self._rates = self._read_rates()
        self._sums = self._read_sums()

    def set_rate(self, planned: PlannedRate | None) -> None:
        """Gives the optimizer the planned rate, if there is one, until `restore_rate`."""
        if planned is None:
            return
        self._planned = planned
        scope = temporary_rate(self._model, planned.place.multiplier, planned.base)
        self._rate_scope.enter_context(scope)
        self._rates = self._read_rates()

    def restore_rate(self) -> bool:
        """Puts the base rate back. Returns False, and leaves it, if others have set the rate."""
        if self._planned is None:
            return True
        rate = self._read_rates()[0]
        self._rate_scope.close()
        if rate == self._rates[0]:
            return True
        write(optimizers.inner_optimizer(self._model).learning_rate, rate)
        return False

    def has_run(self) -> bool:
        """Returns whether the loss trackers have counted a batch since this object was made."""
        counts = slice(1, None, 2)
        return self._read_sums()[counts] > self._sums[counts]

    def end(self, logs: Logs | None) -> Step:
        """Returns the record of the step, given the logs that the loop passed to the callbacks."""
        if not self.restore_rate():
            raise ValueError(
                "Another callback replaced the cycle's rate. List the callback that sets the rate "
                "at each batch before FractalMultiplier or AutoFractal."
            )
        losses = self._meter.losses_in(logs or self._model.get_metrics_result())
        sums = self._read_sums()
        floats = Floats(
            rates=self._rates,
            step_sizes=_as_floats(self._meter.step_sizes()),
            losses=_as_floats(losses),
            batch_sums=[after - before for after, before in zip(sums, self._sums, strict=True)],
            epoch_sums=sums,
        )
        counters = self._counters + self._read_counters()
        step = self._meter.decode(counters, self._meter.pooled(floats.flatten()))
        return step._replace(planned=self._planned)

    def _read_counters(self) -> list[int]:
        self._sync_if_planned()
        return [int(counter) for counter in self._meter.counters()]

    def _read_rates(self) -> list[float]:
        self._sync_if_planned()
        return _as_floats(self._meter.rates())

    def _read_sums(self) -> list[float]:
        return [float(read(variable)) for variable in self._meter.sums]

    def _sync_if_planned(self) -> None:
        if self._planned is not None:
            sync_state(self._model)


def _as_floats(tensors: list[Any]) -> list[float]:
    return [float(ops.convert_to_numpy(tensor)) for tensor in tensors]
