"""What all of a model's blocks share: the rate, the decay, and when to learn."""

import math
from typing import Any, NamedTuple

from tf_fractal.optimizer.backends import scalars as xp
from tf_fractal.optimizer.settings import RENEWAL, SAMPLING, Settings

_NORMS_MEMORY = 0.99  # the default `momentum` of Keras's `BatchNormalization`


class Clock(NamedTuple):
    """Counts are floats, since TensorFlow would keep an int32 off the GPU, where XLA fails."""

    age: Any = 0.0  # updates since the statistics began
    updates: Any = 0.0  # those from before that too, as after loading an older file
    samples: Any = 0.0
    since_sample: Any = 0.0
    since_renewal: Any = 0.0
    shows_average: Any = 0.0  # 1 while the variables hold the average, not the training weights


class Advice(NamedTuple):
    """What `AutoFractal` tells the optimizer. A zero stands for "unknown"."""

    planned: Any = 0.0  # updates in the whole run
    remaining: Any = 0.0
    rows: Any = 0.0  # in the training data
    batches: Any = 0.0  # updates in one pass over them
    passes: Any = 0.0  # whole passes so far
    classes: Any = 0.0  # under a loss on labels, which vanishes only as they are learnt by heart
    brake: Any = 1.0
    holds: Any = 0.0  # 1 makes the next update move nothing, and only note the gradients


class Tick(NamedTuple):
    """Describes the coming update."""

    brake: Any
    rate: Any
    has_labels: Any
    least_noise: Any
    least_fresh: Any  # of the gradient's share in the momentum
    fresh_power: Any
    averaging: Any
    normed_averaging: Any  # in its place, if the model has a batch norm
    age: Any
    updates: Any
    sample: Any  # its number from 1, or 0 if this update takes none
    renews: Any


class Sample(NamedTuple):
    """Describes an update from which the statistics learn."""

    number: Any
    renews: Any
    share: Any  # in the moments
    updates: Any
    early: Any  # 1 at the start, and fading
    decay: Any
    repeat_decay: Any
    repeated: Any  # the agreement that learning a few batches' labels by heart explains


def tick(
    clock: Clock, advice: Advice, earlier: Any, settings: Settings
) -> tuple[Tick, Clock, Advice]:
    """`earlier` counts the updates before the statistics began. Returns the later records too."""
    is_on = 1 - advice.holds
    age, updates = clock.age + 1, xp.where(clock.age > 0, clock.updates, earlier) + 1
    samples = is_on * _is_due(clock.since_sample, age, *SAMPLING)
    renews = samples * _is_due(clock.since_renewal, age, *RENEWAL)
    run = xp.where(
        advice.remaining > 0, xp.minimum(age, advice.planned - advice.remaining + 1), age
    )
    window = xp.clip(run / settings.averaged_share, 1.0, settings.longest_average)
    # Keras's batch statistics fit the weights that are averaged as they are. A plan renews them.
    norms_window = (1 - xp.exp(age * math.log(_NORMS_MEMORY))) / (1 - _NORMS_MEMORY)
    brake = is_on * advice.brake
    now = Tick(
        brake=brake,
        rate=_rate(brake * xp.minimum(run / settings.warm_up, 1.0), advice, updates, settings),
        has_labels=xp.minimum(advice.classes, 1.0),
        least_noise=xp.maximum(xp.exp(-run / settings.start / 4), settings.least_noise),
        least_fresh=xp.maximum(1 / age, advice.holds),
        fresh_power=xp.maximum(1 / age, settings.fresh),
        averaging=1 / window,
        normed_averaging=1 / xp.where(advice.remaining > 0, window, norms_window),
        age=age,
        updates=updates,
        sample=samples * (clock.samples + 1),
        renews=renews,
    )
    later = Clock(
        clock.age + is_on,
        updates,
        clock.samples + samples,
        (clock.since_sample + 1) * (1 - samples),
        (clock.since_renewal + 1) * (1 - renews),
        zero := 0 * is_on,
    )
    return now, later, advice._replace(remaining=advice.remaining - 1, holds=zero)


def sample(now: Tick, advice: Advice, weights: int, settings: Settings) -> Sample:
    """Decay is strongest where a model with many `weights` sees few rows again and again."""
    spare = weights / (weights + settings.weights_per_row * advice.rows)
    repeats, batches = xp.maximum(advice.passes - 1, 0.0), xp.maximum(advice.batches, 1.0)
    repeats = repeats / (repeats + settings.repeat_passes) / xp.sqrt(batches)
    # Telling many classes apart takes large weights, whether or not any row is learnt by heart.
    classes = xp.where(advice.classes > 0, advice.classes, settings.numeric_classes)
    return Sample(
        number=now.sample,
        renews=now.renews,
        share=xp.maximum(2 / (now.sample + 1), settings.fresh_statistics),
        updates=now.updates,
        early=xp.exp(-now.updates / settings.start),
        decay=spare * settings.decay,
        repeat_decay=spare * settings.repeat_decay * repeats / classes,
        repeated=now.has_labels * xp.minimum(advice.passes, 1.0) / batches,
    )


def _is_due(since: Any, age: Any, share: int, longest: int) -> Any:
    """1 once the wait is a `share`-th of the age, or `longest`. Whole numbers keep it exact."""
    return xp.clip(xp.maximum((since + 1) * share - age, since + 1 - longest) + 1, 0.0, 1.0)


def _rate(factor: Any, advice: Advice, updates: Any, settings: Settings) -> Any:
    """Falls as 1/√updates, and to zero at a known end. A short run after many takes less."""
    is_planned, whole = advice.remaining > 0, xp.maximum(updates + advice.remaining - 1, 1.0)
    share = xp.minimum(advice.planned / whole, 1.0) ** (1 / 3)
    share = xp.where(is_planned, share * advice.remaining / xp.maximum(advice.planned, 1.0), 1.0)
    age = xp.where(is_planned, updates / settings.planned_steady, updates / settings.steady)
    return settings.rate * factor * share / xp.sqrt(1 + age)
