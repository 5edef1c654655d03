"""What every update does to a shelf, one stage to a function. `docs/rule.md` has the equations."""

import functools

from tf_fractal.optimizer.backends import Tensor, ops
from tf_fractal.optimizer.clock import Tick
from tf_fractal.optimizer.inputs import NORMED, standardised
from tf_fractal.optimizer.learning import Known, Learnt
from tf_fractal.optimizer.limits import Limit, limited
from tf_fractal.optimizer.matrices import (
    Columns,
    Numbers,
    Pair,
    Rows,
    both,
    each,
    mixed,
    row_dots,
    stacked,
    total,
    weighted_sum,
)
from tf_fractal.optimizer.settings import TINY, Settings


def step(
    known: Known,
    learnt: Learnt,
    gradient: Pair,
    momentum: Pair,
    weights: Pair,
    power: Numbers,
    multiplier: Tensor,
    tick: Tick,
    limit: Limit,
    settings: Settings,
) -> tuple[Pair, Numbers, Pair]:
    """Returns the new momentum and power, and what to subtract from the weights."""
    momentum, ahead = _nesterov(gradient, momentum, limit)
    white = _whitened(standardised(ahead, learnt.inputs), known)
    rows = row_dots(white.kernel, white.kernel)
    squares = total(rows) + total(white.bias * white.bias)
    power = mixed(ops.minimum(power * limit.rescale**2, 1 / TINY), squares, tick.fresh_power)
    size = tick.rate * ops.rsqrt(power + TINY)
    paces, shrinking = _row_shares(rows, weights, size, learnt, tick, limit, settings)
    # The bias takes up the kernel's move at the mean input. If that is too far, both step less.
    mean = learnt.inputs.mean
    centring = ops.minimum(tick.brake * learnt.paces.offset_shrink, settings.largest_share)
    bias = white.bias * (size * learnt.paces.bias) + centring * weights.bias
    bias = bias + weighted_sum(mean * (centring - shrinking), weights.kernel)
    bias = bias - weighted_sum(mean * paces, white.kernel)
    multiplier, excess = multiplier + limit.spoilt, _excess(bias, weights.bias, learnt, settings)
    shares = multiplier * paces / excess, multiplier * shrinking
    kernel = each(lambda z, w, a, b: a * z + b * w, white.kernel, weights.kernel, *shares)
    return momentum, power, Pair(kernel, multiplier * bias / excess)


def _nesterov(gradient: Pair, momentum: Pair, limit: Limit) -> tuple[Pair, Pair]:
    """Returns the new momentum, and that momentum one step ahead."""
    kept, added = 1 - limit.fresh, limited(gradient, limit, limit.fresh)
    carried = kept * limit.rescale
    new = both(lambda old, own: carried * old + own, momentum, added)
    return new, both(lambda part, own: kept * part + own, new, added)


def _whitened(standard: Pair, known: Known) -> Pair:
    kernel = each(
        lambda x, a, d: d.on_right(a.on_left(x)), standard.kernel, known.left, known.right
    )
    return Pair(kernel, stacked(each(lambda _, x, d: d.on_right(x), *standard, known.right)))


def _row_shares(
    rows: Rows,
    weights: Pair,
    size: Numbers,
    learnt: Learnt,
    tick: Tick,
    limit: Limit,
    settings: Settings,
) -> tuple[Rows, Rows]:
    """A row's step and its shrinking together stay within a share of its size, or of the first."""
    paces, largest = learnt.paces, settings.largest_share
    shrinking = ops.minimum(tick.rate * paces.decay + tick.brake * paces.shrink, largest)
    share = ops.minimum(tick.rate * paces.reach, largest - shrinking)
    # A long momentum repeats a rare input's step, which must not multiply its row many times over.
    grown = limit.noise**2 * row_dots(weights.kernel, weights.kernel)
    own_size = ops.sqrt(ops.maximum(grown, learnt.start.row_squares))
    return ops.minimum(size * paces.kernel, share * own_size * ops.rsqrt(rows + TINY)), shrinking


def _excess(move: Columns, bias: Columns, learnt: Learnt, settings: Settings) -> Numbers:
    own_size = ops.sqrt(ops.maximum(total(bias * bias), learnt.start.bias_squares))
    length = ops.sqrt(total(move * move) + TINY)
    return ops.maximum(length / (settings.largest_share * own_size), 1.0)


def with_weight_decay(move: Pair, weights: Pair, of_kernel: Numbers, of_bias: Numbers) -> Pair:
    """The user's own. A bias that holds the targets' offset decays no faster than one of size 1."""
    kernel = each(lambda x, w, share: x + share * w, move.kernel, weights.kernel, of_kernel)
    return Pair(kernel, move.bias + of_bias * ops.clip(weights.bias, -1.0, 1.0))


def averaging(learnt: list[Learnt], tick: Tick) -> Tensor:
    """Returns the new weights' share in their running mean."""
    scaling = functools.reduce(ops.minimum, (ops.min(own.moments.scaling) for own in learnt))
    is_normed = ops.cast(scaling < NORMED, scaling.dtype)
    return tick.averaging + (tick.normed_averaging - tick.averaging) * is_normed


def lag(old: Pair, move: Pair, share: Tensor) -> Pair:
    """Returns how far the weights' running mean lies behind them after the move."""
    kept = 1 - share
    return both(lambda behind, moved: kept * (behind + moved), old, move)
