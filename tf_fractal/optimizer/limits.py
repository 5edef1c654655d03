"""Follows the whole gradient: it limits it, and tells from its fall how noisy the data is."""

from collections.abc import Sequence
from typing import NamedTuple

from tf_fractal.optimizer.backends import Tensor, ops, shared_trace
from tf_fractal.optimizer.backends import scalars as xp
from tf_fractal.optimizer.clock import Tick
from tf_fractal.optimizer.factors import mixed
from tf_fractal.optimizer.records import joined, split
from tf_fractal.optimizer.settings import TINY, Settings
from tf_fractal.optimizer.stacks import Pair


class Level(NamedTuple):
    """The size of the gradient's largest entry. Gradients and momenta are in units of `recent`."""

    recent: Tensor = 0.0
    settled: Tensor = 0.0  # its logarithm, as the start left it
    growing: Tensor = 0.0  # a mean of +1 where the gradient asks for larger weights, else −1


class Limit(NamedTuple):
    factor: Tensor  # limits the gradient, and takes it to the level's units
    rescale: Tensor  # takes the momentum from the last update's units to these
    spoilt: Tensor  # 0, or NaN: such a gradient spoils the weights, as with Adam, but nothing else
    fresh: Tensor  # the gradient's share in the momentum
    noise: Tensor  # 1, falling as the gradient vanishes
    left: Tensor  # of the gradient, or 1 under a loss on labels


def limit(
    gradients: Sequence[Pair],
    weights: Sequence[Pair],
    level: Tensor,
    tick: Tick,
    settings: Settings,
) -> tuple[Limit, Tensor]:
    """Also returns the later `Level`, as it is stored."""
    peaks = [ops.max(abs(part)) for pair in gradients for part in pair]
    pull = sum(ops.sum(g.kernel * w.kernel) for g, w in zip(gradients, weights, strict=True))
    return _limit(ops.stack(peaks), pull, level, tick, settings)


def limited(gradient: Pair, limit: Limit) -> Pair:
    is_finite = ops.isfinite(limit.spoilt)
    return Pair(*(ops.where(is_finite, limit.factor * part, 0.0) for part in gradient))


@shared_trace
def _limit(
    peaks: Tensor, pull: Tensor, stored: Tensor, tick: Tick, settings: Settings
) -> tuple[Limit, Tensor]:
    """One wild batch counts as no more than a few usual ones. One of zeros leaves the level."""
    old = split(Level(), stored)
    spoilt, peak = ops.sum(peaks - peaks), ops.max(peaks)
    peak = ops.where(ops.isfinite(spoilt) & (peak > TINY), peak, old.recent)
    level, noise, left = _noise(ops.where(ops.isfinite(pull), pull, 0.0), old, tick, settings)
    fresh = ops.maximum(settings.fresh * noise, tick.least_fresh)
    # The first gradient had none to be compared with, so the second limits it in hindsight.
    hindsight = ops.minimum(old.recent, settings.spike * peak)
    past = mixed(hindsight, old.recent, xp.clip(tick.age - 2, 0.0, 1.0))
    share = ops.minimum(settings.spike * past / (peak + TINY), 1.0)
    share = ops.where(past * (1 - fresh) > 0, share, 1.0)
    level = level._replace(recent=mixed(past, share * peak, fresh))
    unit = level.recent + TINY
    return Limit(share / unit, past / unit, spoilt, fresh, noise, left), joined(level)


def _noise(
    pull: Tensor, old: Level, tick: Tick, settings: Settings
) -> tuple[Level, Tensor, Tensor]:
    """Gradients also vanish as labels are learnt by heart, but then all ask for larger weights."""
    logarithm = ops.log(old.recent + TINY)
    settled = mixed(
        old.settled, logarithm, xp.exp(2 * xp.minimum(3 - tick.age, 0.0) / settings.start)
    )
    growing = mixed(old.growing, -ops.sign(pull), settings.fresh_trend)
    left = ops.minimum(ops.exp(2 * (logarithm - settled)) / settings.fitted, 1.0)
    left = ops.maximum(left, tick.has_labels)
    noise = ops.maximum(ops.maximum(left, ops.clip(2 * growing, 0.0, 1.0) ** 4), tick.least_noise)
    return Level(old.recent, settled, growing), noise, left
