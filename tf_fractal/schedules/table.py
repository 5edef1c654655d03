"""The base class of the schedules: a base rate times an entry of a table of multipliers.

The entry is looked up by an integer, since a float32 step loses its place in the cycle after 2**24
updates. Two counts appear here. The optimizer's *counter* counts batches. An *update* changes the
weights, which under gradient accumulation happens only once in several batches.
"""

import contextvars
import numbers
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
from keras import ops
from keras.optimizers.schedules import LearningRateSchedule

from tf_fractal import checks
from tf_fractal.checks import Floats
from tf_fractal.schedules.span import span
from tf_fractal.steps.cycles import Cycles, Place

_MAX_ACCUMULATION_STEPS = 2**30
_MAX_TOTAL_STEPS = 2**31 - 1
_MAX_OUTLINE_UPDATES = 2**21
# `outline` calls a base schedule at this many geometrically spaced updates, and as many even ones.
_OUTLINE_KNOTS = 500

# While `schedule_of` runs, this lists each schedule that is called, with its argument.
_recorded_calls: contextvars.ContextVar[list[tuple["TableSchedule", Any]] | None] = (
    contextvars.ContextVar("schedule_calls", default=None)
)


class TableSchedule(LearningRateSchedule):
    """Multiplies a base rate by a sequence of cycles. It is the base of this package's schedules.

    A subclass builds its `Cycles`, extends `get_options`, and implements `curvature_range`,
    `_shorter_cycle` and `_contraction_text`. `FractalSchedule` documents the other arguments.
    Pickled schedules hold this class's attributes by name, the private ones too.

    Attributes:
        base_learning_rate: A number, or a Keras schedule.
        cycles: The multipliers, with the last cycle shortened to end at `total_steps`.
        accumulation_steps: The number of batches in an update.
        initial_step: The number of batches added to the optimizer's counter.
        total_steps: The number of updates in the run, or None if that is unknown.
    """

    def __init__(
        self,
        base_learning_rate: float | LearningRateSchedule,
        cycles: Cycles,
        accumulation_steps: int,
        initial_step: int,
        total_steps: int | None,
    ) -> None:
        self._has_base_schedule = isinstance(base_learning_rate, LearningRateSchedule)
        if not self._has_base_schedule:
            base_learning_rate = checks.positive("base_learning_rate", base_learning_rate)
        self.base_learning_rate: Any = base_learning_rate
        self.accumulation_steps = checks.integer(
            "accumulation_steps", accumulation_steps, 1, _MAX_ACCUMULATION_STEPS
        )
        self.initial_step = checks.integer("initial_step", initial_step, 0)
        if total_steps is not None:
            total_steps = checks.integer("total_steps", total_steps, 1, _MAX_TOTAL_STEPS)
            cycles = cycles.ending_at(total_steps, self._shorter_cycle)
        self.total_steps = total_steps
        self.cycles = cycles

        # An equivalent but small offset keeps the sum within JAX's 32-bit integers.
        updates, batches = divmod(self.initial_step, self.accumulation_steps)
        self._offset = cycles.earliest_equivalent(updates) * self.accumulation_steps + batches

        # A constant base rate goes into the table, which spares the training graph a product.
        self._table = cycles.table
        if not self._has_base_schedule:
            self._table = cycles.table * self.base_learning_rate
        _check_rates_fit_dtype(self._table)

    def __call__(self, step: Any) -> Any:
        """Returns the learning rate for a value of the optimizer's counter.

        Args:
            step: The number of batches so far, as an integer or a tensor of integers.

        Returns:
            A float32 tensor of the same shape, or a float64 one if that is Keras's `floatx`.

        Examples:
            >>> import tf_fractal
            >>> schedule = tf_fractal.CyclicSchedule(0.5, [4, 1, 2])
            >>> float(schedule(3))
            2.0
        """
        calls = _recorded_calls.get()
        if calls is not None:
            calls.append((self, step))
        dtype = _rate_dtype()
        if isinstance(step, numbers.Number):
            counter = checks.integer("step", step, 0)
            index = self.cycles.index(self._update_number(counter))
            rate = ops.convert_to_tensor(self._table[index], dtype)
        else:
            counter = ops.cast(ops.convert_to_tensor(step), _counter_dtype())
            index = self.cycles.index(self._update_number(counter), ops)
            table = ops.convert_to_tensor(self._table.astype(dtype))
            rate = ops.take(table, index, axis=0)
        if self._has_base_schedule:
            return rate * ops.cast(self.base_learning_rate(step), dtype)
        return rate

    def rates(self, num_updates: int) -> Floats:
        """Returns the learning rates that a new optimizer would use for its first updates.

        Args:
            num_updates: How many rates to return.

        Returns:
            One rate for each update, as a float64 array.

        Examples:
            >>> import tf_fractal
            >>> tf_fractal.CyclicSchedule(0.5, [4, 1, 2]).rates(5).tolist()
            [2.0, 0.5, 1.0, 2.0, 0.5]
        """
        count = checks.integer("num_updates", num_updates, 0)
        updates = np.arange(count)
        return self._rates_at(updates, knots=updates)

    def outline(self) -> Floats:
        """Returns the learning rates of the whole run, to draw or to summarize.

        Without `total_steps`, the run is taken to last for the warm-up and two cycles, or for as
        long as its base schedule changes. A base schedule is interpolated between about a thousand
        points, so use `rates` for exact values.

        Returns:
            One rate for each update, up to 2**21 of them, as a float64 array.

        Examples:
            >>> import tf_fractal
            >>> tf_fractal.CyclicSchedule(0.5, [4, 1], warmup_steps=1).outline().tolist()
            [0.5, 2.0, 0.5, 2.0, 0.5]
        """
        count = min(self._run_length(), _MAX_OUTLINE_UPDATES)
        early_knots = np.geomspace(1, count, _OUTLINE_KNOTS) - 1
        even_knots = np.linspace(0, count, _OUTLINE_KNOTS + 1)
        knots = np.concatenate([early_knots, even_knots]).round().astype(int)
        return self._rates_at(np.arange(count), np.unique(knots))

    def summary(self) -> None:
        """Prints the smallest, mean and largest learning rate, and what to expect of them.

        The rates are those of one cycle, or of the whole run if `total_steps` or a base schedule
        is given. The contraction is the largest share of the distance to the optimum that a cycle
        can leave on a quadratic. A `SuggestedSchedule` prints its reasons in place of that.

        Examples:
            >>> import tf_fractal
            >>> tf_fractal.FractalSchedule(0.1).summary()
            FractalSchedule: a cycle of 8 updates
              smallest rate  0.100921
              mean rate      0.446597
              largest rate   1.69127
              contraction    0.0525109, for curvatures from 0.5 to 10
        """
        print(self._summary_text())

    def place(self, counter: int) -> Place:
        """Returns where the schedule stands in its cycle.

        Args:
            counter: The number of batches that the optimizer has seen.

        Returns:
            A named tuple with the next update's `position`, its cycle's `length` and more.

        Examples:
            >>> import tf_fractal
            >>> place = tf_fractal.CyclicSchedule(0.5, [4, 1, 2]).place(5)
            >>> place.position, place.length, place.multiplier, place.ends_cycle
            (2, 3, 2.0, True)
        """
        return self.cycles.place(self._update_number(counter))

    def curvature_range(self) -> tuple[float, float]:
        """Returns the smallest and largest curvature that the cycles cover at a base rate of 1."""
        raise NotImplementedError

    def get_options(self) -> dict[str, Any]:
        """Returns every argument of the constructor but the base rate, which may have no config."""
        options = {"accumulation_steps": self.accumulation_steps, "initial_step": self.initial_step}
        if self.total_steps is not None:
            options["total_steps"] = self.total_steps
        return options

    def get_config(self) -> dict[str, Any]:
        """Returns the constructor's arguments as plain values, which Keras saves with a model."""
        base = self.base_learning_rate
        if self._has_base_schedule:
            base = keras.optimizers.schedules.serialize(base)
        return {"base_learning_rate": base, **self.get_options()}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "TableSchedule":
        """Builds a schedule from its config.

        Args:
            config: What `get_config` returned.

        Returns:
            A new schedule with the same rates.

        Examples:
            >>> import tf_fractal
            >>> config = tf_fractal.CyclicSchedule(0.5, [4, 1]).get_config()
            >>> tf_fractal.CyclicSchedule.from_config(config).rates(2).tolist()
            [2.0, 0.5]
        """
        arguments = dict(config)
        base = arguments["base_learning_rate"]
        if isinstance(base, dict):
            arguments["base_learning_rate"] = keras.optimizers.schedules.deserialize(base)
        return cls(**arguments)

    def _shorter_cycle(self, updates: int) -> Floats:
        """Returns the multipliers of a last cycle that has only so many updates."""
        raise NotImplementedError

    def _contraction_text(self) -> str:
        """Returns the repeating cycle's contraction, as `summary` prints it."""
        raise NotImplementedError

    def _update_number(self, counter: Any) -> Any:
        """Returns the number in `cycles` of the update that a value of the counter belongs to."""
        # Each condition spares the training graph an operation in the usual case.
        if self._offset:
            counter = counter + self._offset
        if self.accumulation_steps > 1:
            return counter // self.accumulation_steps
        return counter

    def _last_counters(self, updates: Any) -> Any:
        """Returns the counter at each update's last batch, whose rate is the one that is used."""
        return (updates + 1) * self.accumulation_steps - 1

    def _table_entries(self, updates: Any) -> Floats:
        """Returns the table's entry for each of a new optimizer's `updates`."""
        counters = self._last_counters(updates)
        indices = self.cycles.index(self._update_number(counters))
        return self._table[indices]

    def _rates_at(self, updates: Any, knots: Any) -> Floats:
        """Returns the rates of `updates`, with a base schedule interpolated between `knots`."""
        rates = self._table_entries(updates)
        if self._has_base_schedule and len(rates):
            counters = self._last_counters(knots)
            base_rates = [float(self.base_learning_rate(int(counter))) for counter in counters]
            rates *= np.interp(updates, knots, base_rates)
        return rates

    def _run_length(self) -> int:
        """Returns the number of updates that the run has left, or a guess if that is unknown."""
        if self.total_steps is not None:
            updates_done = self.initial_step // self.accumulation_steps
            return max(1, self.total_steps - updates_done)
        length = self.cycles.repeat_from + 2 * len(self.cycles.repeating)
        if self._has_base_schedule:
            return max(length, span(self.base_learning_rate) // self.accumulation_steps)
        return length

    def _summary_text(self) -> str:
        """Returns the text that `summary` prints."""
        heading = self._cycle_heading()
        base_rate = self.base_learning_rate
        if self._has_base_schedule:
            rates = self.outline()
            multipliers = self._table_entries(np.arange(len(rates)))
            base_rate = float(np.max(rates / multipliers))
            base_name = type(self.base_learning_rate).__name__
            heading += f", at a base rate of up to {base_rate:.6g} from {base_name}"
        elif self.total_steps is not None:
            rates = self.outline()
        else:
            rates = base_rate * self.cycles.repeating

        low, high = self.curvature_range()
        if base_rate != 0:  # A base schedule may be zero throughout.
            low /= base_rate
            high /= base_rate
        contraction = f"{self._contraction_text()}, for curvatures from {low:.6g} to {high:.6g}"
        return format_summary(heading, rates, [f"  contraction    {contraction}"])

    def _cycle_heading(self) -> str:
        """Returns a line that says how long the cycle is, and where it repeats and is shortened."""
        cycles = self.cycles
        heading = f"{type(self).__name__}: a cycle of {len(cycles.repeating)} updates"
        if cycles.repeat_from:
            heading += f", repeated from update {cycles.repeat_from}"
        if self.total_steps is not None and cycles.tail_start != self.total_steps:
            heading += f", and a shorter last one from update {cycles.tail_start}"
        return heading


def format_summary(heading: str, rates: Floats, notes: Sequence[str]) -> str:
    """Returns a schedule's summary: the heading, the range and mean of the rates, and the notes."""
    lines = [
        heading,
        f"  smallest rate  {rates.min():.6g}",
        f"  mean rate      {rates.mean():.6g}",
        f"  largest rate   {rates.max():.6g}",
        *notes,
    ]
    return "\n".join(lines)


def schedule_of(optimizer: keras.optimizers.Optimizer) -> TableSchedule | None:
    """Returns the schedule of this package that sets the optimizer's rate, if there is one.

    Keras has no public accessor for it, and `get_config` fails for many custom base schedules.
    So this asks for the rate, and sees which schedule is called with the optimizer's counter.
    """
    calls: list[tuple[TableSchedule, Any]] = []
    token = _recorded_calls.set(calls)
    try:
        _ = optimizer.learning_rate
    finally:
        _recorded_calls.reset(token)
    for schedule, step in calls:
        if isinstance(step, keras.Variable):
            return schedule
    return None


def _rate_dtype() -> str:
    """Returns the dtype of the rates, which is never narrower than float32."""
    return "float64" if keras.config.floatx() == "float64" else "float32"


def _counter_dtype() -> str:
    """Returns the widest integer dtype of the back end. JAX has no int64 by default."""
    return "int" if keras.backend.backend() == "jax" else "int64"


def _check_rates_fit_dtype(rates: Floats) -> None:
    """Raises a `ValueError` if a rate would overflow or underflow in the optimizer."""
    smallest = rates.min()
    largest = rates.max()
    limits = np.finfo(_rate_dtype())
    if not float(limits.tiny) <= smallest <= largest <= float(limits.max):
        raise ValueError(
            f"`base_learning_rate` times the steps must fit {_rate_dtype()}. "
            f"Received rates from {smallest:.3g} to {largest:.3g}"
        )
