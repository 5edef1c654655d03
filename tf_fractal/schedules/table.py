"""What the schedules share: a base rate times a table entry, looked up by an integer."""

import contextvars
import numbers
from typing import Any

import keras
import numpy as np
from keras import ops
from keras.optimizers.schedules import LearningRateSchedule

from tf_fractal import checks
from tf_fractal.checks import Floats
from tf_fractal.schedules.span import span
from tf_fractal.steps.cycles import Cycles, Place

_LONGEST_OUTLINE = 2**21
_KNOTS = 500

_calls: contextvars.ContextVar[list[tuple["TableSchedule", Any]] | None] = contextvars.ContextVar(
    "schedule_calls", default=None
)


class TableSchedule(LearningRateSchedule):
    """The base of this package's schedules."""

    def __init__(
        self,
        base_learning_rate: float | LearningRateSchedule,
        cycles: Cycles,
        accumulation_steps: int,
        initial_step: int,
        total_steps: int | None,
    ) -> None:
        self._has_base_schedule = isinstance(base_learning_rate, LearningRateSchedule)
        self.base_learning_rate: Any = base_learning_rate
        if not self._has_base_schedule:
            self.base_learning_rate = checks.positive("base_learning_rate", base_learning_rate)
        self.accumulation_steps = checks.integer("accumulation_steps", accumulation_steps, 1, 2**30)
        self.initial_step = checks.integer("initial_step", initial_step, 0)
        self.total_steps = total_steps
        if total_steps is not None:
            self.total_steps = checks.integer("total_steps", total_steps, 1, 2**31 - 1)
            cycles = cycles.ending_at(self.total_steps, self._shorter_cycle)
        self.cycles = cycles
        # An equivalent but small offset keeps the sum within JAX's 32-bit integers.
        updates, batches = divmod(self.initial_step, self.accumulation_steps)
        self._offset = cycles.earliest_equivalent(updates) * self.accumulation_steps + batches
        self._table = cycles.table * (1.0 if self._has_base_schedule else self.base_learning_rate)
        smallest, largest = self._table.min(), self._table.max()
        limits = np.finfo(_rate_dtype())
        if not float(limits.tiny) <= smallest <= largest <= float(limits.max):
            raise ValueError(
                f"`base_learning_rate` times the steps must fit {_rate_dtype()}. "
                f"Received rates from {smallest:.3g} to {largest:.3g}"
            )

    def __call__(self, step: Any) -> Any:
        if (calls := _calls.get()) is not None:
            calls.append((self, step))
        dtype = _rate_dtype()
        if isinstance(step, numbers.Number):
            update = self._update(checks.integer("step", step, 0))
            rate = ops.convert_to_tensor(self._table[self.cycles.index(update)], dtype)
        else:
            counter = ops.convert_to_tensor(step)
            counter = ops.cast(counter, "int" if keras.backend.backend() == "jax" else "int64")
            index = self.cycles.index(self._update(counter), ops)
            rate = ops.take(ops.convert_to_tensor(self._table.astype(dtype)), index, axis=0)
        if self._has_base_schedule:
            return rate * ops.cast(self.base_learning_rate(step), dtype)
        return rate

    def place(self, counter: int) -> Place:
        """Returns the place in the cycle when the optimizer has seen `counter` batches."""
        return self.cycles.place(self._update(counter))

    def rates(self, num_updates: int) -> Floats:
        """Returns the rates of a fresh optimizer's first `num_updates` updates."""
        count = checks.integer("num_updates", num_updates, 0)
        return self._rates_at(np.arange(count), np.arange(count))

    def outline(self) -> Floats:
        """Returns the rates of the whole run, up to 2**21 updates, to draw or sum up.

        Without `total_steps` the run is taken to last two cycles, or as long as its base schedule
        changes. A base schedule is interpolated between at most a thousand points.
        """
        count = self.cycles.repeat_from + 2 * len(self.cycles.repeating)
        if self.total_steps is not None:
            count = max(1, self.total_steps - self.initial_step // self.accumulation_steps)
        elif self._has_base_schedule:
            count = max(count, span(self.base_learning_rate) // self.accumulation_steps)
        updates = np.arange(min(count, _LONGEST_OUTLINE))
        early = np.geomspace(1, len(updates), _KNOTS) - 1
        even = np.linspace(0, len(updates), _KNOTS + 1)
        knots = np.unique(np.concatenate([early, even]).round().astype(int))
        return self._rates_at(updates, knots)

    def summary(self) -> None:
        """Prints the smallest, mean and largest rate, and the cycle's contraction.

        They are a cycle's rates, or the whole run's if `total_steps` or a base schedule is given.
        """
        cycles = self.cycles
        heading = f"{type(self).__name__}: a cycle of {len(cycles.repeating)} updates"
        if cycles.repeat_from:
            heading += f", repeated from update {cycles.repeat_from}"
        if cycles.tail_start is not None and self.total_steps not in (None, cycles.tail_start):
            heading += f", and a shorter last one from update {cycles.tail_start}"
        base = self.base_learning_rate
        if self._has_base_schedule:
            rates = self.outline()
            multipliers = self._table[self._indices(np.arange(len(rates)))]
            base = float(np.max(rates / multipliers))
            source = type(self.base_learning_rate).__name__
            heading += f", at a base rate of up to {base:.6g} from {source}"
        elif self.total_steps is not None:
            rates = self.outline()
        else:
            rates = base * cycles.repeating
        print(heading)
        print(f"  smallest rate  {rates.min():.6g}")
        print(f"  mean rate      {rates.mean():.6g}")
        print(f"  largest rate   {rates.max():.6g}")
        print(f"  contraction    {self._describe_contraction(base or 1.0)}")

    def curvature_range(self) -> tuple[float, float]:
        """Returns the curvatures that the cycle is meant for at a base rate of 1."""
        raise NotImplementedError

    def get_config(self) -> dict[str, Any]:
        base = self.base_learning_rate
        if self._has_base_schedule:
            base = keras.optimizers.schedules.serialize(base)
        return {"base_learning_rate": base, **self.get_options()}

    def get_options(self) -> dict[str, Any]:
        """Returns every argument but the base rate, which may have no config."""
        options = {"accumulation_steps": self.accumulation_steps, "initial_step": self.initial_step}
        if self.total_steps is not None:
            options["total_steps"] = self.total_steps
        return options

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "TableSchedule":
        base = config["base_learning_rate"]
        if isinstance(base, dict):
            base = keras.optimizers.schedules.deserialize(base)
        return cls(**{**config, "base_learning_rate": base})

    def _shorter_cycle(self, updates: int) -> Floats:
        raise NotImplementedError

    def _contraction(self) -> str:
        raise NotImplementedError

    def _describe_contraction(self, base: float) -> str:
        low, high = self.curvature_range()
        return f"{self._contraction()}, for curvatures from {low / base:.6g} to {high / base:.6g}"

    def _update(self, counter: Any) -> Any:
        # Each branch spares the training graph an operation.
        if self._offset:
            counter = counter + self._offset
        return counter // self.accumulation_steps if self.accumulation_steps > 1 else counter

    def _counters(self, updates: Any) -> Any:
        """With accumulation, the rate that counts is that of an update's last batch."""
        return (updates + 1) * self.accumulation_steps - 1

    def _indices(self, updates: Any) -> Any:
        return self.cycles.index(self._update(self._counters(updates)))

    def _rates_at(self, updates: Any, knots: Any) -> Floats:
        """Returns the rates of `updates`, asking a base schedule only for those of `knots`."""
        rates = self._table[self._indices(updates)]
        if self._has_base_schedule and len(rates):
            bases = [float(self.base_learning_rate(int(at))) for at in self._counters(knots)]
            rates *= np.interp(updates, knots, bases)
        return rates


def schedule_of(optimizer: keras.optimizers.Optimizer) -> TableSchedule | None:
    """Returns the schedule of this package that sets the optimizer's rate, if there is one.

    Keras has no public accessor for it, and `get_config` fails for many custom base schedules.
    So this asks for the rate, and sees which schedule is called with the optimizer's counter.
    """
    calls: list[tuple[TableSchedule, Any]] = []
    token = _calls.set(calls)
    try:
        _ = optimizer.learning_rate
    finally:
        _calls.reset(token)
    return next((schedule for schedule, step in calls if isinstance(step, keras.Variable)), None)


def _rate_dtype() -> str:
    return "float64" if keras.config.floatx() == "float64" else "float32"
