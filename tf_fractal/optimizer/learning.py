"""What a shelf learns from one gradient: its inputs, its factors and its paces.

It runs at every update at first, and then rarely.
"""

from operator import mul, sub
from typing import Any, NamedTuple, cast

import numpy as np

from tf_fractal.optimizer import backends, inputs, matrices, records, sizes
from tf_fractal.optimizer.backends import Tensor, ops
from tf_fractal.optimizer.clock import Sample
from tf_fractal.optimizer.factors import Diagonal, Identity, Whole
from tf_fractal.optimizer.inputs import Inputs, Moments, standardised
from tf_fractal.optimizer.limits import Limit, limited
from tf_fractal.optimizer.matrices import Matrices, Pair, both, each, row_dots, total, transposed
from tf_fractal.optimizer.settings import TINY, Settings
from tf_fractal.optimizer.sizes import Gains, Paces, Start
from tf_fractal.optimizer.stacks import Facts, Shelf


class Learnt(NamedTuple):
    start: Start
    moments: Moments
    inputs: Inputs
    gains: Gains
    paces: Paces


class Known(NamedTuple):
    """`Learnt` as it is stored, and each stack's factors."""

    numbers: Tensor
    rows: Tensor
    left: list[Whole | Identity]
    right: list[Whole | Diagonal]


_TYPES = records.types_of(Learnt)
FIELDS = {
    part: [name for name, own in records.named(_TYPES) if own == kind]
    for part, kind in (("numbers", matrices.Numbers), ("rows", matrices.Rows))
}


def first(shelf: Shelf) -> Known:
    count, rows, _ = shelf.shape
    known = Known(
        np.zeros((len(FIELDS["numbers"]), count, 1, 1)),
        np.broadcast_to(0.0, (len(FIELDS["rows"]), count, rows, 1)),
        left=[],
        right=[],
    )
    for stack in shelf.stacks:
        (count, inputs, outputs), (mixes_inputs, mixes_outputs) = stack.shape, stack.mixed_sides
        known.left.append((Whole if mixes_inputs else Identity).first(count, inputs))
        known.right.append((Whole if mixes_outputs else Diagonal).first(count, outputs))
    return known


def learnt_of(known: Known) -> Learnt:
    numbers, rows = (iter(ops.unstack(getattr(known, x), len(FIELDS[x]))) for x in FIELDS)
    return cast(
        Learnt, records.mapped(lambda x: next(rows if x == matrices.Rows else numbers), _TYPES)
    )


def learn(
    known: Known,
    old: Learnt,
    gradient: Pair,
    momentum: Pair,
    weights: Pair,
    directions: Tensor,
    now: Sample,
    limit: Limit,
    settings: Settings,
) -> Known:
    """`momentum` is from before this gradient."""
    start, facts = old.start, old.start.facts
    gradient, momentum = limited(gradient, limit), both(lambda x: limit.rescale * x, momentum)
    squares, pulls = (
        row_dots(weights.kernel, weights.kernel),
        each(mul, gradient.kernel, weights.kernel),
    )
    by_output = matrices.stacked([ops.sum(x, 1, keepdims=True) for x in pulls])
    noise = both(sub, gradient, momentum)
    moments = inputs.observed(old.moments, noise, pulls, by_output, now, settings)
    evidence = moments, squares / start.row_squares, old.gains.row_signs, facts, now.number
    units = backends.either(
        now.renews > 0, lambda: inputs.measured(*evidence, settings), lambda: old.inputs
    )
    new, past = standardised(gradient, units), standardised(momentum, units)
    left, right = _factors(known, new, past, facts, now, limit, settings)

    pull = total(by_output) + units.has_bias * total(gradient.bias * weights.bias)
    pulled = pull, row_dots(new.kernel, weights.kernel)
    gains = sizes.gains_after(old.gains, sizes.cosines(new, past), *pulled, start, now, settings)
    rows = squares / facts.outputs
    size, present = sizes.size_of(rows, weights.bias, moments, units, start, settings)
    # With this factor, a step whose squares sum to 1 moves each output by about `size`.
    carried = total(units.variance * units.scale**2) + units.has_bias + TINY
    pace = start.pace * size * ops.sqrt((facts.inputs + 1) * facts.outputs) * ops.rsqrt(carried)
    offsets = weights.bias + matrices.weighted_sum(units.mean, weights.kernel)
    strength = settings.shrink * (1 - start.trained) * (1 - facts.is_table - facts.is_vector)
    shrinks = sizes.shrinks_of(rows, offsets, present, units, gains, start, limit, settings)
    paces = Paces(
        pace * gains.kernel * units.scale,
        pace * gains.bias * units.bias_scale,
        settings.reach * ops.maximum(gains.kernel, 1.0),
        sizes.decay_of(gains, start, directions, now, limit, settings),
        *(strength * now.early * shrink for shrink in shrinks),
    )
    fields = dict(records.named(Learnt(start, moments, units, gains, paces)))
    numbers, by_row = (ops.stack([fields[name] for name in names]) for names in FIELDS.values())
    return Known(numbers, by_row, left, right)


def _factors(
    known: Known, new: Pair, past: Pair, facts: Facts, now: Sample, limit: Limit, settings: Settings
) -> tuple[list[Any], list[Any]]:
    def of_inputs(gradient: Tensor, momentum: Tensor, factor: Any) -> Any:
        """They go by the noise, since a steady gradient has low rank and would hide the rest."""
        return factor.observed(now.share, transposed(gradient - momentum))

    left = each(of_inputs, new.kernel, past.kernel, known.left)
    right = each(lambda kernel, bias, own: own.observed(now.share, kernel, bias), *new, known.right)
    return backends.either(
        now.renews > 0,
        lambda: _renewed(new.kernel, left, right, facts, limit.noise**2, settings),
        lambda: (left, right),
    )


def _renewed(
    like: Matrices, left: Any, right: Any, facts: Facts, noise: Tensor, settings: Settings
) -> tuple[list[Any], list[Any]]:
    """Amid noise, weak directions are amplified little, since that would only fit it."""
    mixes = facts.mixes_inputs  # A block that may not gets what `Identity` would give it.
    of_inputs = facts.inputs * mixes, mixes, (noise * settings.floor) ** mixes
    of_outputs, floor = (facts.outputs, facts.mixes_outputs), noise * settings.output_floor
    return (
        each(lambda _, own, *numbers: own.renewed(*numbers), like, left, *of_inputs),
        each(lambda _, own, *numbers: own.renewed(*numbers, floor), like, right, *of_outputs),
    )
