"""What a stack learns from one gradient: its inputs, its factors and its paces.

It runs at every update at first, and then rarely.
"""

from typing import Any, NamedTuple, cast

import numpy as np

from tf_fractal.optimizer import backends, inputs, sizes
from tf_fractal.optimizer.backends import Tensor, ops, rarely_run
from tf_fractal.optimizer.clock import Tick
from tf_fractal.optimizer.factors import Diagonal, Identity, Whole, by_row, total, transposed
from tf_fractal.optimizer.inputs import Inputs, Moments, standardised
from tf_fractal.optimizer.limits import Limit
from tf_fractal.optimizer.records import mapped, named
from tf_fractal.optimizer.settings import TINY, Settings
from tf_fractal.optimizer.sizes import Gains, Paces, Start
from tf_fractal.optimizer.stacks import Facts, Pair, Stack


class Learnt(NamedTuple):
    start: Start
    moments: Moments
    inputs: Inputs
    gains: Gains
    paces: Paces


class Known(NamedTuple):
    """`Learnt` as it is stored, and the factors."""

    numbers: Tensor  # the fields that have one for each block
    rows: Tensor  # and for each of a block's rows
    left: Whole | Identity
    right: Whole | Diagonal


_IS_BY_ROW = Learnt(
    Start(Facts(*[False] * 7), *[False] * 5),
    Moments(True, True, False, False, False),
    Inputs(True, True, True, False, False, False),
    Gains(False, False, False, False, False, False, False, True),
    Paces(True, False, False, False, True, False),
)
FIELDS = {
    part: [name for name, own in named(_IS_BY_ROW) if own == (part == "rows")]
    for part in ("numbers", "rows")
}


def first(stack: Stack) -> Known:
    count, inputs, outputs = stack.shape
    mixes_inputs, mixes_outputs = stack.mixed_sides
    return Known(
        np.zeros((len(FIELDS["numbers"]), count, 1, 1)),
        np.broadcast_to(0.0, (len(FIELDS["rows"]), count, inputs, 1)),
        (Whole if mixes_inputs else Identity).first(count, inputs),
        (Whole if mixes_outputs else Diagonal).first(count, outputs),
    )


def learnt_of(known: Known) -> Learnt:
    parts = [iter(ops.unstack(getattr(known, part), len(FIELDS[part]))) for part in FIELDS]
    return cast(Learnt, mapped(lambda is_by_row: next(parts[is_by_row]), _IS_BY_ROW))


def _stored(learnt: Learnt, left: Any, right: Any) -> Known:
    fields = dict(named(learnt))
    numbers, rows = (ops.stack([fields[name] for name in names]) for names in FIELDS.values())
    return Known(numbers, rows, left, right)


@rarely_run
def learn(
    stored: Known,
    start: Start,
    gradient: Pair,
    momentum: Pair,
    weights: Pair,
    directions: Tensor,
    tick: Tick,
    limit: Limit,
    settings: Settings,
) -> Known:
    """`momentum` is from before this gradient. Weights that are not finite count as zeros."""
    known, facts = learnt_of(stored), start.facts
    weights = Pair(*(ops.where(ops.isfinite(x), x, 0.0) for x in weights))
    momentum = Pair(*(limit.rescale * x for x in momentum))
    noise = Pair(*(g - m for g, m in zip(gradient, momentum, strict=True)))
    share = ops.maximum(2 / (tick.sample + 1), settings.fresh_statistics)
    pulls = gradient.kernel * weights.kernel
    recent = ops.maximum(1 / tick.sample, settings.fresh_signs)
    moments = inputs.observed(known.moments, noise, pulls, share, recent)
    grown = by_row(weights.kernel * weights.kernel) / start.row_squares
    units = backends.either(
        tick.renews > 0,
        lambda: inputs.measured(moments, grown, known.gains.row_signs, facts, tick, settings),
        lambda: known.inputs,
    )
    now, past = standardised(gradient, units), standardised(momentum, units)
    # The inputs go by the noise, since a steady gradient has low rank and would hide the rest.
    left = stored.left.observed(now.kernel - past.kernel, share)
    right = stored.right.observed(transposed(ops.concatenate(list(now), 1)), share)
    left, right = backends.either(
        tick.renews > 0,
        lambda: _renewed(left, right, facts, limit, settings),
        lambda: (left, right),
    )
    early = (1 - start.trained) * tick.early
    pull = total(pulls) + units.has_bias * total(gradient.bias * weights.bias)
    row_pulls = by_row(now.kernel * weights.kernel)
    pulled = pull, row_pulls
    gains = sizes.gains_after(known.gains, now, past, pulled, early, facts, tick, settings)
    size, present = sizes.size_of(weights, moments, units, start, facts, settings)
    # With this factor, a step whose squares sum to 1 moves each output by about `size`.
    carried = total(units.variance * units.scale**2) + units.has_bias + TINY
    pace = start.pace * size * ops.sqrt((facts.inputs + 1) * facts.outputs) * ops.rsqrt(carried)
    paces = Paces(
        pace * gains.kernel * units.scale,
        pace * gains.bias * units.bias_scale,
        settings.reach * ops.maximum(gains.kernel, 1.0),
        sizes.decay_of(gains, start, directions, tick, limit, settings),
        *sizes.shrinks_of(weights, present, units, gains, facts, settings.shrink * early),
    )
    return _stored(Learnt(start, moments, units, gains, paces), left, right)


def _renewed(
    left: Any, right: Any, facts: Facts, limit: Limit, settings: Settings
) -> tuple[Any, Any]:
    """Amid noise, weak directions are amplified little, since that would only fit it."""
    share = limit.noise**2
    mixes = facts.mixes_inputs  # A block that may not gets what `Identity` would give it.
    return (
        left.renewed(facts.inputs * mixes, mixes, (share * settings.floor) ** mixes),
        right.renewed(facts.outputs, facts.mixes_outputs, share * settings.output_floor),
    )
