"""Finds where each step stands in the cycle of learning rates."""

import keras

from tf_fractal.fit import optimizers, settled
from tf_fractal.fit.dispatcher import Dispatcher
from tf_fractal.fit.records import Step
from tf_fractal.monitor.detector import cycle_position
from tf_fractal.schedules import FractalSchedule, TableSchedule, schedule_of
from tf_fractal.steps.cycles import Place


def is_guarded(step: Step) -> bool:
    """Returns whether `AutoFractal` set this step's rate, and will itself undo a bad cycle."""
    return step.planned is not None and step.planned.guarded


def has_own_base_rate(step: Step) -> bool:
    """Returns whether the step's base rate is the optimizer's, and not `AutoFractal`'s."""
    return step.planned is None or step.planned.base is None


class RateCycle:
    """Reads the cycle from the optimizer's schedule, or from a callback that sets the rate.

    A rate with no cycle has no `Place`, and counts every 16 updates as one.

    Attributes:
        optimizer: The first optimizer that has one of this package's schedules, if any does.
        schedule: That optimizer's schedule.
    """

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher
        self.optimizer: keras.optimizers.Optimizer | None = None
        self.schedule: TableSchedule | None = None
        for optimizer in optimizers.rate_holders(dispatcher.model):
            schedule = schedule_of(optimizer)
            if schedule is not None:
                _require_same_accumulation(schedule, optimizer)
                self.optimizer = optimizer
                self.schedule = schedule
                break

    @property
    def initial_step(self) -> int:
        """The batches that the user says came before the optimizer's first."""
        if self.schedule is None:
            return self._dispatcher.initial_step
        return self.schedule.initial_step

    @property
    def is_at_schedule_start(self) -> bool:
        """Whether there is a schedule, and the next batch is its very first."""
        if self.schedule is None:
            return False
        counter = int(optimizers.batch_counter(self.optimizer).numpy())
        return counter + self.schedule.initial_step == 0

    def place_of(self, step: Step) -> Place | None:
        """Returns the step's place in its cycle, if it has one."""
        if self.schedule is not None and step.batches <= 1:
            return self.schedule.place(step.counter)
        if step.planned is not None:
            return step.planned.place
        return None

    def place_after(self, step: Step) -> Place | None:
        """Returns the next step's place, if a schedule makes that known."""
        if self.schedule is None:
            return None
        return self.schedule.place(step.counter + step.batches)

    def ends_with(self, step: Step, place: Place | None) -> bool:
        """Returns whether the step holds the last update of a cycle."""
        position, length = cycle_position(step.number, place)
        updates = max(1, step.batches // self._dispatcher.updates.accumulation)
        return position + updates >= length

    def may_overshoot_after(self, step: Step) -> bool:
        """Returns whether the step may have left the weights in a schedule's planned overshoot."""
        is_reversed = isinstance(self.schedule, FractalSchedule) and self.schedule.options.reverse
        return settled.may_overshoot(self.place_after(step), is_reversed)

    def epoch_ends_in_cycle_after(self, step: Step) -> bool:
        """Returns whether the epoch will end within the schedule's cycle that follows the step."""
        next_place = self.place_after(step)
        if next_place is None:
            return False
        cycle_batches = next_place.length * self._dispatcher.updates.accumulation
        return self._dispatcher.left_in_epoch < cycle_batches


def _require_same_accumulation(
    schedule: TableSchedule, optimizer: keras.optimizers.Optimizer
) -> None:
    """Raises a ValueError unless the schedule knows how many batches make an update."""
    steps = optimizers.accumulation_steps(optimizer)
    if schedule.accumulation_steps != steps:
        raise ValueError(
            "The schedule's `accumulation_steps` must equal the optimizer's "
            "`gradient_accumulation_steps`, or updates skip or repeat entries of the cycle. "
            f"Received: accumulation_steps={schedule.accumulation_steps}, "
            f"gradient_accumulation_steps={steps}"
        )
