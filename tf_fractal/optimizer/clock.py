"""Counts the updates, and computes the numbers that all layers share at each one.

Those are the learning rate, the weight decay, the shares of the running means, and whether to
sample the gradient. Flags are stored as the floats 0 and 1, so that a record fits one variable.
"""

import math
import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple

from tf_fractal import keras_internals
from tf_fractal.optimizer.backends import full_like
from tf_fractal.optimizer.backends import scalar_ops as ops
from tf_fractal.optimizer.settings import Settings

MAX_STEPS = 2**24  # Float32 counts exactly up to here.
_MAX_AGE = 2**20  # The age is halved here, which changes nothing that depends on it.
_DEFAULT_NORM_MOMENTUM = 0.99  # This is the default of Keras's `BatchNormalization`.
_CLASSES_FOR_REGRESSION = 6.0  # The weight decay assumes these if the targets are not labels.
_REPEATS_AT_HALF_DECAY = 2.5
_UPDATES_PER_AVERAGED_UPDATE = 8

# Samples and refreshes grow rarer with age. Each interval is the largest power of 2 that is at most
# the age over the divisor, and at most the maximum.
_SAMPLE_AGE_DIVISOR = 16
_MAX_SAMPLE_INTERVAL = 4
_REFRESH_AGE_DIVISOR = 4
_MAX_REFRESH_INTERVAL = 32


class Clock(NamedTuple):
    """Holds the counts of updates. They are floats, since TensorFlow keeps an int32 off the GPU.

    Attributes:
        age: The number of updates since the statistics were last reset.
        updates: The number of all updates, including those before an older file was loaded.
        shows_average: 1 while the variables hold the averaged weights, not the training weights.
        began_fresh: 1 if an older file says that the run began from random weights.
    """

    age: Any = 0.0
    updates: Any = 0.0
    shows_average: Any = 0.0
    began_fresh: Any = 0.0


class TrainingPlan(NamedTuple):
    """Holds what `AutoFractal` tells the optimizer about the run. A zero means "unknown".

    Attributes:
        total_steps: The number of updates in the whole run.
        remaining_steps: The number that are still to come.
        steps_per_epoch: The number of updates in one pass over the data.
        counts_passes: 1 if the callback counts the passes, and recalibrates batch norms.
        passes: The number of whole passes so far, if examples repeat.
        examples: The size of the training set.
        classes: The number of classes, if the loss is on labels.
        backoff: A factor on the learning rate.
        holds: 1 makes the next update reset the statistics, move nothing, and store its gradient.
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
    """Holds the numbers that all layers share at one update.

    Attributes:
        age: The update's number since the statistics were last reset, from 1.
        updates: Its number among all updates.
        run_age: Its number within the planned run, which is at most `age`.
        rate: η, the learning rate.
        decay: λ, the weight decay.
        first_gain: The gain at a run's start. It is lower if only the statistics are new.
        began_fresh: The clock's field of that name.
        momentum_share: q, the gradient's share in the momentum. It falls from 1 to 1 − β₁.
        velocity_share: Its square's share in the velocity. It falls from 1 to 1 − β₂.
        sample_share: a, the share of a sample in the statistics.
        window: The number of updates over which the weights are averaged.
        batch_norm_window: That number for a model with a batch norm.
        takes_sample: Whether the update samples the gradient.
        refreshes_factors: Whether a sample also refreshes the whitening factors.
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
    takes_sample: Any
    refreshes_factors: Any


class Run(NamedTuple):
    """Holds what is known of the model and the run when the optimizer is built.

    Attributes:
        weight_count: C, the number of weights in the model.
        norm_momentum: ω, the momentum of its batch norms' statistics.
        total_steps: The optimizer's argument of that name.
        steps_per_epoch: The optimizer's argument of that name.
    """

    weight_count: int
    norm_momentum: float
    total_steps: int | None = None
    steps_per_epoch: int | None = None

    @classmethod
    def of(
        cls,
        variables: Sequence[Any],
        total_steps: int | None = None,
        steps_per_epoch: int | None = None,
    ) -> "Run":
        """Returns the record for a model with these trainable variables."""
        weight_count = sum(math.prod(variable.shape) for variable in variables)
        norm_momentum = _DEFAULT_NORM_MOMENTUM
        momenta = [layer.momentum for layer in keras_internals.batch_norms_of(variables)]
        if momenta:
            norm_momentum = min(statistics.median(momenta), _DEFAULT_NORM_MOMENTUM)
        return cls(weight_count, norm_momentum, total_steps, steps_per_epoch)


def tick(
    clock: Clock, plan: TrainingPlan, earlier_updates: Any, run: Run, settings: Settings
) -> Tick:
    """Returns the numbers of the coming update.

    Args:
        clock: The counts before the update.
        plan: The callback's plan. The optimizer's own arguments, in `run`, override it.
        earlier_updates: Keras's count of updates, which is read only while the age is 0.
        run: What was known when the optimizer was built.
        settings: The rule's constants.
    """
    is_not_held = 1 - plan.holds
    age = is_not_held * clock.age + 1
    updates = ops.where(clock.age > 0, clock.updates, earlier_updates) + 1
    has_callback = plan.counts_passes > 0
    plan = _override_plan(plan, updates, run)
    planned_age = ops.minimum(age, plan.total_steps - plan.remaining_steps + 1)
    run_age = ops.where(plan.remaining_steps > 0, planned_age, age)

    sample_interval = _power_of_two(age / _SAMPLE_AGE_DIVISOR, _MAX_SAMPLE_INTERVAL)
    refresh_interval = _power_of_two(age / _REFRESH_AGE_DIVISOR, _MAX_REFRESH_INTERVAL)
    share_per_update = ops.maximum(2 / (age + sample_interval), 1 - settings.beta_2)

    window = ops.clip(run_age / _UPDATES_PER_AVERAGED_UPDATE, 1.0, settings.average_steps)
    # With no callback to recalibrate the batch norms, the weights must be averaged over the same
    # window as their statistics.
    statistics_window = (1 - run.norm_momentum**age) / (1 - run.norm_momentum)
    return Tick(
        age=age,
        updates=updates,
        run_age=run_age,
        rate=is_not_held * plan.backoff * learning_rate(updates, plan, settings),
        decay=weight_decay(updates, plan, run.weight_count, settings),
        first_gain=settings.first_gain / ops.sqrt(updates - age + 1),
        began_fresh=clock.began_fresh,
        momentum_share=ops.maximum(1 / age, 1 - settings.beta_1),
        velocity_share=ops.maximum(1 / age, 1 - settings.beta_2),
        sample_share=ops.minimum(sample_interval * share_per_update, 1.0),
        window=window,
        batch_norm_window=ops.where(has_callback, window, ops.maximum(statistics_window, 1.0)),
        takes_sample=_divides(sample_interval, age),
        refreshes_factors=_divides(refresh_interval, age),
    )


def advance(
    now: Tick, clock: Clock, plan: TrainingPlan, has_begun: Any
) -> tuple[Clock, TrainingPlan]:
    """Returns the clock and the plan after an update. `has_begun` is 0 until a finite gradient."""
    age = has_begun * (1 - plan.holds) * now.age
    age = ops.where(age < _MAX_AGE, age, age / 2)
    zero = 0 * now.age
    clock = clock._replace(age=age, updates=now.updates, shows_average=zero)
    plan = plan._replace(remaining_steps=plan.remaining_steps - 1, holds=zero)
    return clock, plan


def learning_rate(updates: Any, plan: TrainingPlan, settings: Settings) -> Any:
    """Returns η, which falls as 1/√t, and also linearly to 0 if the run's end is known.

        η = η₀ (R/P) / √(1 + t/T₂),  or without P:  η = η₀ / √(1 + t/T₁)

    t is `updates`. P and R are the plan's `total_steps` and `remaining_steps`.
    """
    remaining_share = plan.remaining_steps / ops.maximum(plan.total_steps, 1.0)
    planned = remaining_share / ops.sqrt(1 + updates / settings.planned_hold_steps)
    open_ended = 1 / ops.sqrt(1 + updates / settings.hold_steps)
    return settings.peak_rate * ops.where(plan.remaining_steps > 0, planned, open_ended)


def weight_decay(updates: Any, plan: TrainingPlan, weight_count: int, settings: Settings) -> Any:
    """Returns λ, which starts once examples repeat, or is mild throughout if that is unknown.

        λ = λ₁ · e/(e + 2.5) · C/(C + 2N) / (K√B),  or without B:  λ = λ₀ / √(1 + t/T₂)

    t is `updates` and C is `weight_count`. e counts the plan's `passes` beyond the first, and N, K
    and B are its `examples`, `classes` and `steps_per_epoch`.
    """
    repeats = ops.maximum(plan.passes - 1, 0.0)
    capacity = weight_count / (weight_count + 2 * plan.examples)
    classes = ops.where(plan.classes > 0, plan.classes, _CLASSES_FOR_REGRESSION)
    planned = settings.repeat_decay * repeats / (repeats + _REPEATS_AT_HALF_DECAY) * capacity
    planned = planned / (classes * ops.sqrt(ops.maximum(plan.steps_per_epoch, 1.0)))
    open_ended = settings.weight_decay / ops.sqrt(1 + updates / settings.planned_hold_steps)
    return ops.where(plan.counts_passes > 0, planned, open_ended)


def _override_plan(plan: TrainingPlan, updates: Any, run: Run) -> TrainingPlan:
    """Returns the plan with the optimizer's own arguments in place of the callback's findings."""
    if run.total_steps is not None:
        total_steps = full_like(updates, run.total_steps)
        plan = plan._replace(total_steps=total_steps, remaining_steps=total_steps - updates + 1)
    if run.steps_per_epoch is not None:
        plan = plan._replace(
            steps_per_epoch=full_like(updates, run.steps_per_epoch),
            counts_passes=full_like(updates, 1),
            # The half keeps a GPU's inexact division on the right side of a whole number.
            passes=ops.floor((updates - 0.5) / run.steps_per_epoch),
        )
    return plan


def _power_of_two(limit: Any, largest: int) -> Any:
    """Returns the largest power of 2 up to `limit`, between 1 and `largest`."""
    power = full_like(limit, 1)
    for exponent in range(1, largest.bit_length()):
        power = ops.where(limit >= 2**exponent, 2 * power, power)
    return power


def _divides(divisor: Any, number: Any) -> Any:
    """Returns whether one whole float divides another, even where division is inexact."""
    quotient = ops.floor((number + 0.5) / divisor)
    return number - divisor * quotient < 0.5
