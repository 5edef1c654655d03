"""The schedule and the optimizer that the flags ask for."""

import dataclasses
import re
from typing import Any, TypeAlias

import keras
import numpy as np
from keras.optimizers.schedules import CosineDecay, LearningRateSchedule
from numpy.typing import NDArray

import tf_fractal
from tf_fractal.trainers import UsageError
from tf_fractal.trainers.training.settings import Settings

Cycle = tf_fractal.FractalSchedule | tf_fractal.CyclicSchedule
Rate: TypeAlias = LearningRateSchedule | float


def schedule(
    settings: Settings, updates: int = 2**31 - 1, ends_on_a_whole_cycle: bool = False
) -> Rate:
    """Returns the rate. Bad cycle flags are refused even where the schedule ignores them.

    Args:
        settings: The flags.
        updates: The run's length, if it is known yet.
        ends_on_a_whole_cycle: Shorten the last cycle to fit that length.
    """
    base = _base_rate(settings, updates)
    span: dict[str, Any] = {
        "warmup_steps": settings.warmup_steps,
        "initial_step": settings.initial_step,
    }
    if ends_on_a_whole_cycle:
        span["total_steps"] = settings.initial_step + updates
        after_warmup = span["total_steps"] - settings.warmup_steps
        # `CyclicSchedule` would spend the whole of a run shorter than its cycle at its least rate.
        if settings.schedule != "fractal" and 0 < after_warmup < settings.cycle_length:
            settings = dataclasses.replace(settings, cycle_length=after_warmup)
    if settings.schedule != "fractal":
        ignored = ["max_cycle_length", "slow_step_every"]
        if settings.schedule in ("constant", "auto"):
            ignored += ["warmup_steps", "initial_step"]
        for name in ignored:
            if value := getattr(settings, name):
                hint = " Use --linear_warmup_steps." if name == "warmup_steps" else ""
                raise UsageError(
                    f"--{name}={value} does not apply to --schedule={settings.schedule}.{hint}"
                )
    try:
        fractal = tf_fractal.FractalSchedule(
            base,
            min_curvature=settings.min_curvature,
            max_curvature=settings.max_curvature,
            cycle_length=settings.cycle_length,
            reverse=settings.reverse,
            max_cycle_length=settings.max_cycle_length,
            slow_step_every=settings.slow_step_every,
            **span,
        )
        if settings.schedule == "fractal":
            return fractal
        if settings.schedule in ("constant", "auto"):
            return base
        return tf_fractal.CyclicSchedule(base, _multipliers(settings), **span)
    except ValueError as error:
        raise UsageError(re.sub(r"`(?:base_)?(\w+)`", r"--\1", str(error))) from None


def updates_into_cycle(rate: Rate, done: int) -> int:
    """Returns how many updates of the cycle under way lie among the first `done`."""
    if not isinstance(rate, Cycle):
        return 0
    return min(rate.place(done).position, done)


def optimizer(settings: Settings, rate: Rate) -> keras.optimizers.Optimizer:
    momentum = settings.momentum
    if momentum is None:
        momentum = 0.0 if settings.optimizer == "sgd" else 0.9
    if settings.optimizer == "preconditioned":
        chosen = tf_fractal.PreconditionedSGD(rate)
    elif settings.optimizer == "adam":
        chosen = keras.optimizers.Adam(rate, beta_1=momentum)
    else:
        chosen = keras.optimizers.SGD(rate, momentum, nesterov=settings.optimizer == "nesterov")
    return keras.optimizers.LossScaleOptimizer(chosen) if settings.mixed_precision else chosen


def _base_rate(settings: Settings, updates: int) -> Rate:
    peak = settings.learning_rate
    if not settings.has_warmup_or_decay:
        return peak
    warmup = settings.linear_warmup_steps
    if settings.decay == "none":
        # It does not depend on the run's length, so a longer run can go on from a shorter one.
        return CosineDecay(peak / (warmup + 1), 1, 1.0, warmup_target=peak, warmup_steps=warmup)
    if warmup >= updates:
        raise UsageError(
            f"Under --decay, --linear_warmup_steps must be below the run's {updates} updates. "
            f"Received: {warmup}"
        )
    if warmup == 0:
        return CosineDecay(peak, updates)
    return CosineDecay(
        peak / (warmup + 1), updates - warmup, warmup_target=peak, warmup_steps=warmup
    )


def _multipliers(settings: Settings) -> NDArray[np.float64]:
    low, high, length = settings.min_curvature, settings.max_curvature, settings.cycle_length
    if settings.schedule == "random":
        return tf_fractal.random_steps(low, high, length, settings.seed)
    if settings.schedule == "triangular":
        return tf_fractal.triangular_steps(1 / high, 1 / low, length, settings.reverse)
    if settings.schedule == "spiky":
        steps = tf_fractal.spiky_steps(1 / high, 1 / low, length)
        return steps[::-1] if settings.reverse else steps
    if settings.schedule in ("fourth_kind", "composed", "anytime"):
        return getattr(tf_fractal, f"{settings.schedule}_steps")(high, length)
    if length & (length - 1) == 0:
        return tf_fractal.strongly_convex_silver_steps(low, high, length)
    return tf_fractal.silver_steps(high, length)
