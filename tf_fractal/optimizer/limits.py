"""Limits the whole gradient, and takes it to units in which no square overflows or vanishes."""

from collections.abc import Sequence
from typing import NamedTuple

from tf_fractal.optimizer.backends import Tensor, ops, shared_trace
from tf_fractal.optimizer.backends import scalars as xp
from tf_fractal.optimizer.clock import Tick
from tf_fractal.optimizer.factors import mixed
from tf_fractal.optimizer.settings import TINY, Settings
from tf_fractal.optimizer.stacks import Pair


class Level(NamedTuple):
    """The size of the gradient's largest entry. Gradients and momenta are in units of `recent`."""

    recent: Tensor = 0.0
    usual: Tensor = 0.0  # the mean of its logarithm, over the whole run


class Limit(NamedTuple):
    level: Level
    is_finite: Tensor
    factor: Tensor  # limits the gradient, and takes it to the level's units
    rescale: Tensor  # takes the momentum from the last update's units to these
    spoilt: Tensor  # 0, or NaN: such a gradient spoils the weights, as with Adam, but nothing else


def limit(gradients: Sequence[Pair], level: Level, tick: Tick, settings: Settings) -> Limit:
    peaks = [ops.max(abs(part)) for pair in gradients for part in pair]
    return _limit(ops.stack(peaks), level, tick, settings)


def limited(gradient: Pair, limit: Limit) -> Pair:
    return Pair(*(ops.where(limit.is_finite, limit.factor * part, 0.0) for part in gradient))


@shared_trace
def _limit(peaks: Tensor, level: Level, tick: Tick, settings: Settings) -> Limit:
    """One wild batch counts as no more than a few usual ones. One of zeros leaves the level."""
    spoilt, peak = ops.sum(peaks - peaks), ops.max(peaks)
    is_finite = ops.isfinite(spoilt)
    peak = ops.where(is_finite & (peak > TINY), peak, level.recent)
    # The first gradient had none to be compared with, so the second limits it in hindsight.
    hindsight = ops.minimum(level.recent, settings.spike * peak)
    past = mixed(hindsight, level.recent, xp.clip(tick.age - 2, 0.0, 1.0))
    share = ops.minimum(settings.spike * past / (peak + TINY), 1.0)
    share = ops.where(past * (1 - tick.fresh) > 0, share, 1.0)
    recent = mixed(past, share * peak, tick.fresh)
    unit = recent + TINY
    usual = mixed(level.usual, ops.log(unit), 1 / xp.maximum(tick.age - 1, 1.0))
    return Limit(Level(recent, usual), is_finite, share / unit, past / unit, spoilt)
