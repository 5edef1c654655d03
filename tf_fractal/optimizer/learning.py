"""What a stack learns from one gradient: its inputs, its factors and its paces.

It runs at every update at first, and then rarely.
"""

from typing import Any, NamedTuple

import numpy as np

from tf_fractal.optimizer import backends, inputs, sizes
from tf_fractal.optimizer.backends import ops, rarely_run
from tf_fractal.optimizer.clock import Tick
from tf_fractal.optimizer.factors import Diagonal, Identity, Whole, by_row, total, transposed
from tf_fractal.optimizer.inputs import Inputs, Moments, standardised
from tf_fractal.optimizer.limits import Limit
from tf_fractal.optimizer.settings import TINY, Settings
from tf_fractal.optimizer.sizes import Gains, Paces, Start
from tf_fractal.optimizer.stacks import Facts, Pair, Stack


class Learnt(NamedTuple):
    start: Start
    moments: Moments
    inputs: Inputs
    left: Whole | Identity
    right: Whole | Diagonal
    gains: Gains
    paces: Paces


def first(stack: Stack) -> Learnt:
    count, inputs, outputs = stack.shape
    row, one = np.broadcast_to(0.0, (count, inputs, 1)), np.zeros((count, 1, 1))
    mixes_inputs, mixes_outputs = stack.mixed_sides
    return Learnt(
        Start(0 * stack.facts, one, one, one, one),
        Moments(row, row, one, one),
        Inputs(row, row, row, one, one, one),
        (Whole if mixes_inputs else Identity).first(count, inputs),
        (Whole if mixes_outputs else Diagonal).first(count, outputs),
        Gains(one, one, one, one, one, row, one),
        Paces(row, one, one, one, row, one),
    )


@rarely_run
def learn(
    known: Learnt,
    gradient: Pair,
    momentum: Pair,
    weights: Pair,
    tick: Tick,
    limit: Limit,
    settings: Settings,
) -> Learnt:
    """`momentum` is from before this gradient. Weights that are not finite count as zeros."""
    facts = Facts(*ops.unstack(known.start.facts, len(Facts._fields)))
    weights = Pair(*(ops.where(ops.isfinite(x), x, 0.0) for x in weights))
    momentum = Pair(*(limit.rescale * x for x in momentum))
    noise = Pair(*(g - m for g, m in zip(gradient, momentum, strict=True)))
    share = ops.maximum(2 / (tick.sample + 1), settings.fresh_statistics)
    moments = inputs.observed(known.moments, noise, gradient.kernel * weights.kernel, share)
    grown = by_row(weights.kernel * weights.kernel) / known.start.row_squares
    units = backends.either(
        tick.renews > 0,
        lambda: inputs.measured(moments, grown, facts, tick, settings),
        lambda: known.inputs,
    )
    now, past = standardised(gradient, units), standardised(momentum, units)
    # The inputs go by the noise, since a steady gradient has low rank and would hide the rest.
    left = known.left.observed(now.kernel - past.kernel, share)
    right = known.right.observed(transposed(ops.concatenate(list(now), 1)), share)
    left, right = backends.either(
        tick.renews > 0, lambda: _renewed(left, right, facts, tick, settings), lambda: (left, right)
    )
    learnt = known._replace(moments=moments, inputs=units, left=left, right=right)
    return _paced(learnt, now, past, weights, facts, tick, limit, settings)


def _paced(
    learnt: Learnt,
    now: Pair,
    past: Pair,
    weights: Pair,
    facts: Facts,
    tick: Tick,
    limit: Limit,
    settings: Settings,
) -> Learnt:
    start, moments, units = learnt[:3]
    early = (1 - start.trained) * tick.early
    outputs = sizes.outputs_of(weights, moments, units, facts)
    size = sizes.size_of(outputs, moments, units, start, facts, settings)
    most = ops.exp(settings.boost + settings.first_boost * early)
    most = most * ops.maximum(settings.output_boost * outputs.whole / (size + TINY), 1.0)
    gains = sizes.gains_after(
        learnt.gains, now, past, weights, outputs, units, most, tick, settings
    )
    # With this factor, a step whose squares sum to 1 moves each output by about `size`.
    carried = total(units.variance * units.scale**2) + units.has_bias
    pace = (
        start.pace * size * ops.sqrt((facts.inputs + 1) * facts.outputs) * ops.rsqrt(carried + TINY)
    )
    paces = Paces(
        pace * gains.kernel * units.scale,
        pace * gains.bias * units.bias_scale,
        settings.reach * ops.maximum(gains.kernel, 1.0),
        sizes.decay_of(outputs, gains, start, facts, limit.level, tick, settings),
        *sizes.shrinks_of(outputs, units, gains, facts, early, settings),
    )
    return learnt._replace(gains=gains, paces=paces)


def _renewed(
    left: Any, right: Any, facts: Facts, tick: Tick, settings: Settings
) -> tuple[Any, Any]:
    """Amid noise, weak directions are amplified little, since that would only fit it."""
    share = ops.maximum(tick.unfitted, settings.least_floor)
    mixes = facts.mixes_inputs  # A block that may not gets what `Identity` would give it.
    return (
        left.renewed(facts.inputs * mixes, mixes, (share * settings.floor) ** mixes),
        right.renewed(facts.outputs, facts.mixes_outputs, share * settings.output_floor),
    )
