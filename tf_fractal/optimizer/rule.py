"""What every update does to a stack, one stage to a function. `docs/rule.md` has the equations."""

from tf_fractal.optimizer.backends import Tensor, ops, shared_trace
from tf_fractal.optimizer.clock import Tick
from tf_fractal.optimizer.factors import by_row, mixed, total, transposed
from tf_fractal.optimizer.inputs import standardised
from tf_fractal.optimizer.learning import Known, Learnt, learnt_of
from tf_fractal.optimizer.limits import Limit
from tf_fractal.optimizer.settings import TINY, Settings
from tf_fractal.optimizer.stacks import Pair


@shared_trace
def step(
    known: Known,
    gradient: Pair,
    momentum: Pair,
    weights: Pair,
    power: Tensor,
    multiplier: Tensor,
    tick: Tick,
    limit: Limit,
    settings: Settings,
) -> tuple[Pair, Tensor, Pair]:
    """Returns the new momentum and power, and what to subtract from the weights."""
    learnt = learnt_of(known)
    momentum, ahead = _nesterov(gradient, momentum, limit)
    white = _whitened(standardised(ahead, learnt.inputs), known)
    rows = by_row(white.kernel * white.kernel)
    squares = total(rows) + total(white.bias * white.bias)
    power = mixed(ops.minimum(power * limit.rescale**2, 1 / TINY), squares, tick.fresh_power)
    size = tick.rate * ops.rsqrt(power + TINY)
    paces, shrinking = _row_shares(rows, weights.kernel, size, learnt, tick, limit, settings)
    # The bias takes up the kernel's move at the mean input. If that is too far, both step less.
    mean = learnt.inputs.mean
    centring = ops.minimum(tick.brake * learnt.paces.offset_shrink, settings.largest_share)
    bias = white.bias * (size * learnt.paces.bias) + centring * weights.bias
    bias = bias + transposed(mean * (centring - shrinking)) @ weights.kernel
    bias = bias - transposed(mean * paces) @ white.kernel
    multiplier = multiplier + limit.spoilt
    share = multiplier * _fitting(bias, weights.bias, learnt, settings)
    kernel = (share * paces) * white.kernel + (multiplier * shrinking) * weights.kernel
    return momentum, power, Pair(kernel, share * bias)


def _nesterov(gradient: Pair, momentum: Pair, limit: Limit) -> tuple[Pair, Pair]:
    """Returns the new momentum, and that momentum one step ahead."""
    kept, added = 1 - limit.fresh, [limit.fresh * part for part in gradient]
    new = Pair(
        *(kept * limit.rescale * old + own for old, own in zip(momentum, added, strict=True))
    )
    return new, Pair(*(kept * part + own for part, own in zip(new, added, strict=True)))


def _whitened(standard: Pair, known: Known) -> Pair:
    return Pair(*map(known.right.on_right, (known.left.on_left(standard.kernel), standard.bias)))


def _row_shares(
    rows: Tensor,
    kernel: Tensor,
    size: Tensor,
    learnt: Learnt,
    tick: Tick,
    limit: Limit,
    settings: Settings,
) -> tuple[Tensor, Tensor]:
    """A row's step and its shrinking together stay within a share of its size, or of the first."""
    paces, largest = learnt.paces, settings.largest_share
    shrinking = ops.minimum(tick.rate * paces.decay + tick.brake * paces.shrink, largest)
    share = ops.minimum(tick.rate * paces.reach, largest - shrinking)
    # A long momentum repeats a rare input's step, which must not multiply its row many times over.
    grown = limit.noise**2 * by_row(kernel * kernel)
    own_size = ops.sqrt(ops.maximum(grown, learnt.start.row_squares))
    return ops.minimum(size * paces.kernel, share * own_size * ops.rsqrt(rows + TINY)), shrinking


def _fitting(move: Tensor, bias: Tensor, learnt: Learnt, settings: Settings) -> Tensor:
    own_size = ops.sqrt(ops.maximum(total(bias * bias), learnt.start.bias_squares))
    return ops.minimum(
        settings.largest_share * own_size * ops.rsqrt(total(move * move) + TINY), 1.0
    )


def with_weight_decay(move: Pair, weights: Pair, shares: Pair) -> Pair:
    """The user's own. A bias that holds the targets' offset decays no faster than one of size 1."""
    bias = ops.clip(weights.bias, -1.0, 1.0)
    return Pair(move.kernel + shares.kernel * weights.kernel, move.bias + shares.bias * bias)


def lag(old: Pair, move: Pair, tick: Tick) -> Pair:
    """Returns how far the weights' running mean lies behind them after the move."""
    return Pair(*((1 - tick.averaging) * (a + b) for a, b in zip(old, move, strict=True)))
