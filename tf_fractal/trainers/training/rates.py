"""Makes the learning-rate schedule and the optimizer that the flags ask for."""

import dataclasses
import re
from typing import Any, TypeAlias

import keras
import numpy as np
from keras.optimizers.schedules import CosineDecay, LearningRateSchedule
from numpy.typing import NDArray

import tf_fractal
from tf_fractal.trainers import UsageError
from tf_fractal.trainers.training.settings import MAX_INT32, Settings

Cycle = tf_fractal.FractalSchedule | tf_fractal.CyclicSchedule
Rate: TypeAlias = LearningRateSchedule | float

_SCHEDULES_WITHOUT_CYCLE = ("constant", "auto")
# These steps need no smallest curvature.
_CONVEX_STEPS = {
    "fourth_kind": tf_fractal.fourth_kind_steps,
    "composed": tf_fractal.composed_steps,
    "anytime": tf_fractal.anytime_steps,
}
_USUAL_MOMENTUM = 0.9


def schedule(
    settings: Settings, updates: int = MAX_INT32, ends_on_a_whole_cycle: bool = False
) -> Rate:
    """Returns the learning rate, as a number or a Keras schedule.

    Args:
        settings: The flags.
        updates: The run's length, if it is known yet.
        ends_on_a_whole_cycle: Whether to shorten the last cycle to fit that length.

    Raises:
        UsageError: If a cycle flag is invalid, even one that this schedule ignores.
    """
    base_rate = _base_rate(settings, updates)
    _refuse_flags_that_do_not_apply(settings)
    timing: dict[str, Any] = {
        "warmup_steps": settings.warmup_steps,
        "initial_step": settings.initial_step,
    }
    if ends_on_a_whole_cycle:
        timing["total_steps"] = settings.initial_step + updates
        after_warmup = timing["total_steps"] - settings.warmup_steps
        # `CyclicSchedule` would spend the whole of a run shorter than its cycle at its least rate.
        if settings.schedule != "fractal" and 0 < after_warmup < settings.cycle_length:
            settings = dataclasses.replace(settings, cycle_length=after_warmup)
    try:
        return _with_cycle(base_rate, settings, timing)
    except ValueError as error:
        # The message names arguments, such as `base_learning_rate`, which users know as flags.
        message = re.sub(r"`(?:base_)?(\w+)`", r"--\1", str(error))
        raise UsageError(message) from None


def updates_into_cycle(rate: Rate, done: int) -> int:
    """Returns how many updates of the cycle under way lie among the first `done`."""
    if not isinstance(rate, Cycle):
        return 0
    return min(rate.place(done).position, done)


def optimizer(settings: Settings, rate: Rate) -> keras.optimizers.Optimizer:
    """Returns the optimizer, with loss scaling under --mixed_precision."""
    momentum = settings.momentum
    if momentum is None:
        momentum = 0.0 if settings.optimizer == "sgd" else _USUAL_MOMENTUM
    if settings.optimizer == "preconditioned":
        inner = tf_fractal.PreconditionedSGD(rate)
    elif settings.optimizer == "adam":
        inner = keras.optimizers.Adam(rate, beta_1=momentum)
    else:
        inner = keras.optimizers.SGD(rate, momentum, nesterov=settings.optimizer == "nesterov")
    if settings.mixed_precision:
        return keras.optimizers.LossScaleOptimizer(inner)
    return inner


def _base_rate(settings: Settings, updates: int) -> Rate:
    """Returns the rate that the cycle multiplies: --learning_rate, with its warm-up and decay."""
    peak = settings.learning_rate
    if not settings.has_warmup_or_decay:
        return peak
    warmup = settings.linear_warmup_steps
    first = peak / (warmup + 1)
    if settings.decay == "none":
        # With alpha at 1 the rate stays at its peak. That does not depend on the run's length, so
        # a longer run can go on from a shorter one.
        return CosineDecay(first, 1, alpha=1.0, warmup_target=peak, warmup_steps=warmup)
    if warmup >= updates:
        raise UsageError(
            f"Under --decay, --linear_warmup_steps must be below the run's {updates} updates. "
            f"Received: {warmup}"
        )
    if warmup == 0:
        return CosineDecay(peak, updates)
    return CosineDecay(first, updates - warmup, warmup_target=peak, warmup_steps=warmup)


def _refuse_flags_that_do_not_apply(settings: Settings) -> None:
    if settings.schedule == "fractal":
        return
    names = ["max_cycle_length", "slow_step_every"]
    if settings.schedule in _SCHEDULES_WITHOUT_CYCLE:
        names += ["warmup_steps", "initial_step"]
    for name in names:
        value = getattr(settings, name)
        if not value:
            continue
        message = f"--{name}={value} does not apply to --schedule={settings.schedule}."
        if name == "warmup_steps":
            message += " Use --linear_warmup_steps."
        raise UsageError(message)


def _with_cycle(base_rate: Rate, settings: Settings, timing: dict[str, Any]) -> Rate:
    """Returns `base_rate` multiplied by the cycle that --schedule names, if it names one."""
    # It is built under every schedule, because it checks the cycle flags.
    fractal = tf_fractal.FractalSchedule(
        base_rate,
        min_curvature=settings.min_curvature,
        max_curvature=settings.max_curvature,
        cycle_length=settings.cycle_length,
        reverse=settings.reverse,
        max_cycle_length=settings.max_cycle_length,
        slow_step_every=settings.slow_step_every,
        **timing,
    )
    if settings.schedule == "fractal":
        return fractal
    if settings.schedule in _SCHEDULES_WITHOUT_CYCLE:
        return base_rate
    return tf_fractal.CyclicSchedule(base_rate, _multipliers(settings), **timing)


def _multipliers(settings: Settings) -> NDArray[np.float64]:
    """Returns one cycle of a schedule other than the fractal one."""
    low = settings.min_curvature
    high = settings.max_curvature
    length = settings.cycle_length
    if settings.schedule in _CONVEX_STEPS:
        return _CONVEX_STEPS[settings.schedule](high, length)
    if settings.schedule == "random":
        return tf_fractal.random_steps(low, high, length, settings.seed)
    if settings.schedule == "triangular":
        return tf_fractal.triangular_steps(1 / high, 1 / low, length, settings.reverse)
    if settings.schedule == "spiky":
        steps = tf_fractal.spiky_steps(1 / high, 1 / low, length)
        return steps[::-1] if settings.reverse else steps
    assert settings.schedule == "silver", f"--schedule={settings.schedule} has no steps here."
    # The silver steps for strongly convex losses exist only for powers of two.
    if length.bit_count() == 1:
        return tf_fractal.strongly_convex_silver_steps(low, high, length)
    return tf_fractal.silver_steps(high, length)
