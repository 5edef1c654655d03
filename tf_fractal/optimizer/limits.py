"""Follows the whole gradient: it limits it, and tells from its fall how noisy the data is."""

from typing import NamedTuple

from tf_fractal.optimizer.backends import Tensor, ops
from tf_fractal.optimizer.backends import scalars as xp
from tf_fractal.optimizer.clock import Tick
from tf_fractal.optimizer.matrices import Pair, both, mixed
from tf_fractal.optimizer.records import leaves
from tf_fractal.optimizer.settings import TINY, Settings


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
    pull: Tensor  # +1 if this gradient asks for smaller weights as a whole, and −1 if for larger


def limit(
    gradients: list[Pair], weights: list[Pair], old: Level, tick: Tick, settings: Settings
) -> tuple[Limit, Level]:
    """One wild batch counts as no more than a few usual ones. One of zeros leaves the level."""
    peaks = ops.stack([ops.max(abs(part)) for part in leaves(gradients)])
    pull = sum(ops.sum(g * w) for g, w in zip(leaves(gradients), leaves(weights), strict=True))
    pull = ops.sign(ops.where(ops.isfinite(pull), pull, 0.0))
    spoilt, peak = ops.sum(peaks - peaks), ops.max(peaks)
    peak = ops.where(ops.isfinite(spoilt) & (peak > TINY), peak, old.recent)
    level, noise, left = _noise(pull, old, tick, settings)
    fresh = ops.maximum(settings.fresh * noise, tick.least_fresh)
    # The first gradient had none to be compared with, so the second limits it in hindsight.
    hindsight = ops.minimum(old.recent, settings.spike * peak)
    past = mixed(hindsight, old.recent, xp.clip(tick.age - 2, 0.0, 1.0))
    share = ops.minimum(settings.spike * past / (peak + TINY), 1.0)
    share = ops.where(past * (1 - fresh) > 0, share, 1.0)
    level = level._replace(recent=mixed(past, share * peak, fresh))
    unit = level.recent + TINY
    return Limit(share / unit, past / unit, spoilt, fresh, noise, left, pull), level


def limited(gradient: Pair, limit: Limit, share: Tensor = 1.0) -> Pair:
    is_finite, factor = ops.isfinite(limit.spoilt), share * limit.factor
    return both(lambda part: ops.where(is_finite, factor * part, 0.0), gradient)


def _noise(
    pull: Tensor, old: Level, tick: Tick, settings: Settings
) -> tuple[Level, Tensor, Tensor]:
    """Gradients also vanish as labels are learnt by heart, but then all ask for larger weights."""
    logarithm = ops.log(old.recent + TINY)
    settled = mixed(
        old.settled, logarithm, xp.exp(2 * xp.minimum(3 - tick.age, 0.0) / settings.start)
    )
    growing = mixed(old.growing, -pull, settings.fresh_trend)
    left = ops.minimum(ops.exp(2 * (logarithm - settled)) / settings.fitted, 1.0)
    left = ops.maximum(left, tick.has_labels)
    noise = ops.maximum(ops.maximum(left, ops.clip(2 * growing, 0.0, 1.0) ** 4), tick.least_noise)
    return Level(old.recent, settled, growing), noise, left
