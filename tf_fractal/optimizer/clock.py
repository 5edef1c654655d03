"""What all layers share at an update: the rate, the decay, and when to take a sample."""

import math
import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple

from tf_fractal import keras_internals
from tf_fractal.optimizer.backends import scalar_ops as ops
from tf_fractal.optimizer.settings import Settings

MOST_STEPS = 2**24  # that float32 counts exactly
_OLDEST = 2**20  # An age then goes back by half, which changes nothing that depends on it.
_USUAL_NORM_MOMENTUM = 0.99  # Keras's default
_NUMERIC_CLASSES = 6.0  # stands for targets that are not labels


class Clock(NamedTuple):
    """The counts of updates. They are floats, since TensorFlow keeps an int32 off the GPU.

    Attributes:
        age: The updates since the statistics began.
        updates: All updates, with those before an older file was loaded.
        shows_average: 1 while the variables hold the average, and not the training weights.
        began_fresh: 1 if an older file says that the run began on random weights.
    """

    age: Any = 0.0
    updates: Any = 0.0
    shows_average: Any = 0.0
    began_fresh: Any = 0.0


class TrainingPlan(NamedTuple):
    """What `AutoFractal` tells the optimizer. A zero stands for "unknown".

    Attributes:
        total_steps: The updates in the whole run.
        remaining_steps: Those still to come.
        steps_per_epoch: The updates in one pass over the data.
        counts_passes: 1 if it counts them, and recalibrates batch statistics.
        passes: The whole passes so far, if examples repeat.
        examples: The size of the training set.
        classes: The number of classes, under a loss on labels.
        backoff: A factor on the rate.
        holds: 1 makes the next update start afresh, move nothing, and keep its gradient.
    """

    total_steps: Any = 0.0
    remaining_steps: Any = 0.0
    steps_per_epoch: Any = 0.0
    counts_passes: Any = 0.0
    passes: Any = 0.0
    examples: Any = 0.0
    classes: Any = 0.0
    backoff: Any = 1.0
    holds: Any = 0.0


class Tick(NamedTuple):
    """The numbers of one update.

    Attributes:
        age: Its number among those since the statistics began, from 1.
        updates: Its number among all updates.
        run_age: Its number within the planned run, and at most `age`.
        rate: The learning rate η.
        decay: The weight decay λ.
        first_gain: The gain at a run's start. It is lower if only the statistics are new.
        began_fresh: The clock's field.
        momentum_share: The gradient's share in the momentum.
        velocity_share: Its square's share in the velocity.
        sample_share: A sample's share in the statistics.
        window: The updates that the delivered weights average.
        batch_norm_window: The same, for a model with a batch norm.
        samples: Whether it takes a sample.
        refreshes: Whether a sample also refreshes the factors.
    """

    age: Any
    updates: Any
    run_age: Any
    rate: Any
    decay: Any
    first_gain: Any
    began_fresh: Any
    momentum_share: Any
    velocity_share: Any
    sample_share: Any
    window: Any
    batch_norm_window: Any
    samples: Any
    refreshes: Any


class Run(NamedTuple):
    """What is known when the optimizer is built.

    Attributes:
        weights: The model's count of weights.
        norm_momentum: The momentum of its batch norms' statistics.
        total_steps: The optimizer's argument.
        steps_per_epoch: The optimizer's argument.
    """

    weights: int
    norm_momentum: float
    total_steps: int | None = None
    steps_per_epoch: int | None = None

    @classmethod
    def of(cls, variables: Sequence[Any], **arguments: int | None) -> "Run":
        """Reads the model's part from its variables."""
        weights = sum(math.prod(variable.shape) for variable in variables)
        momenta = [layer.momentum for layer in keras_internals.batch_norms_of(variables)]
        momentum = statistics.median(momenta or [_USUAL_NORM_MOMENTUM])
        return cls(weights, min(momentum, _USUAL_NORM_MOMENTUM), **arguments)


def tick(
    clock: Clock, plan: TrainingPlan, earlier_updates: Any, run: Run, settings: Settings
) -> Tick:
    """Returns the coming update's numbers. `earlier_updates` counts only at an age of 0."""
    age = (1 - plan.holds) * clock.age + 1
    updates = ops.where(clock.age > 0, clock.updates, earlier_updates) + 1
    has_callback = plan.counts_passes > 0
    plan = _completed(plan, updates, run)
    planned_age = ops.minimum(age, plan.total_steps - plan.remaining_steps + 1)
    run_age = ops.where(plan.remaining_steps > 0, planned_age, age)
    interval = _power_of_two(age / 16, 4)
    window = ops.clip(run_age / 8, 1.0, settings.average_steps)
    # With no callback to recalibrate batch statistics, average as Keras averages those.
    lagging_window = ops.maximum((1 - run.norm_momentum**age) / (1 - run.norm_momentum), 1.0)
    sample_share = interval * ops.maximum(2 / (age + interval), 1 - settings.beta_2)
    return Tick(
        age=age,
        updates=updates,
        run_age=run_age,
        rate=(1 - plan.holds) * plan.backoff * learning_rate(updates, plan, settings),
        decay=weight_decay(updates, plan, run.weights, settings),
        first_gain=settings.first_gain / ops.sqrt(updates - age + 1),
        began_fresh=clock.began_fresh,
        momentum_share=ops.maximum(1 / age, 1 - settings.beta_1),
        velocity_share=ops.maximum(1 / age, 1 - settings.beta_2),
        sample_share=ops.minimum(sample_share, 1.0),
        window=window,
        batch_norm_window=ops.where(has_callback, window, lagging_window),
        samples=_divides(interval, age),
        refreshes=_divides(_power_of_two(age / 4, 32), age),
    )


def advanced(
    now: Tick, clock: Clock, plan: TrainingPlan, has_begun: Any
) -> tuple[Clock, TrainingPlan]:
    """Returns the clock and the plan after an update. `has_begun` is 1 once a gradient counted."""
    age = has_begun * (1 - plan.holds) * now.age
    age = ops.where(age < _OLDEST, age, age / 2)
    zero = 0 * now.age
    later = plan._replace(remaining_steps=plan.remaining_steps - 1, holds=zero)
    return clock._replace(age=age, updates=now.updates, shows_average=zero), later


def learning_rate(updates: Any, plan: TrainingPlan, settings: Settings) -> Any:
    """Returns a rate that falls as 1/√updates, and also linearly to 0 if the end is known."""
    remaining = plan.remaining_steps / ops.maximum(plan.total_steps, 1.0)
    planned = remaining / ops.sqrt(1 + updates / settings.planned_hold_steps)
    open_ended = 1 / ops.sqrt(1 + updates / settings.hold_steps)
    return settings.peak_rate * ops.where(plan.remaining_steps > 0, planned, open_ended)


def weight_decay(updates: Any, plan: TrainingPlan, weights: int, settings: Settings) -> Any:
    """Returns a decay that starts once examples repeat, or a mild one if that is unknown."""
    repeats = ops.maximum(plan.passes - 1, 0.0)
    capacity = weights / (weights + 2 * plan.examples)
    classes = ops.where(plan.classes > 0, plan.classes, _NUMERIC_CLASSES)
    planned = settings.repeat_decay * repeats / (repeats + 2.5) * capacity
    planned = planned / (classes * ops.sqrt(ops.maximum(plan.steps_per_epoch, 1.0)))
    open_ended = settings.weight_decay / ops.sqrt(1 + updates / settings.planned_hold_steps)
    return ops.where(plan.counts_passes > 0, planned, open_ended)


def _completed(plan: TrainingPlan, updates: Any, run: Run) -> TrainingPlan:
    """Returns the plan with the optimizer's own arguments in place of the callback's findings."""
    zero = 0 * updates
    if run.total_steps is not None:
        total_steps = zero + run.total_steps
        plan = plan._replace(total_steps=total_steps, remaining_steps=total_steps - updates + 1)
    if run.steps_per_epoch is not None:
        # The half keeps a GPU's inexact division on the right side of a whole number.
        passes = ops.floor((updates - 0.5) / run.steps_per_epoch)
        plan = plan._replace(
            steps_per_epoch=zero + run.steps_per_epoch, counts_passes=zero + 1, passes=passes
        )
    return plan


def _power_of_two(limit: Any, largest: int) -> Any:
    """Returns the largest power of 2 up to `limit`, between 1 and `largest`."""
    power = 0 * limit + 1
    for exponent in range(1, largest.bit_length()):
        power = ops.where(limit >= 2**exponent, 2 * power, power)
    return power


def _divides(divisor: Any, number: Any) -> Any:
    return number - divisor * ops.floor((number + 0.5) / divisor) < 0.5
