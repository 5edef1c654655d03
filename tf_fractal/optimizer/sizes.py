"""How far each block's outputs move in one update, and how fast its weights shrink."""

from collections.abc import Sequence
from operator import mul
from typing import Any, NamedTuple

from tf_fractal.optimizer.backends import Tensor, ops
from tf_fractal.optimizer.clock import Sample
from tf_fractal.optimizer.inputs import NORMED, Inputs, Moments
from tf_fractal.optimizer.limits import Limit
from tf_fractal.optimizer.matrices import (
    Columns,
    Numbers,
    Pair,
    Rows,
    each,
    gram,
    mixed,
    row_dots,
    stacked,
    total,
    transposed,
)
from tf_fractal.optimizer.settings import TINY, Settings
from tf_fractal.optimizer.stacks import Facts, Shelf, facts_of

_LEAST_GAIN = 1e-6
_CHANCE = 24.0  # Over either side of a matrix, it is more than chance adds to its `_structure`.
_STRUCTURED = 0.2  # beyond that, at which the matrix counts as wholly trained


class Start(NamedTuple):
    """What the first update found."""

    facts: Facts
    row_squares: Numbers  # the first size, as the sum of a row's squares
    bias_squares: Numbers
    filled: Numbers  # the share of that size which the first weights had
    trained: Numbers  # from 0 for a random matrix to 1
    pace: Numbers  # for the model's depth


class Gains(NamedTuple):
    kernel: Numbers
    bias: Numbers
    agreement: Numbers  # a mean of the cosine of successive gradients
    scatter: Numbers  # its variance
    trend: Numbers  # its slow mean
    sign: Numbers  # a mean of +1 where the gradient asks for smaller weights, and −1 where larger
    highest_sign: Numbers
    row_signs: Rows  # the same as `sign`, for each row


class Paces(NamedTuple):
    """All that the steps until the next sample need."""

    kernel: Rows
    bias: Numbers
    reach: Numbers
    decay: Numbers
    shrink: Rows
    offset_shrink: Numbers


def first_look(
    shelves: Sequence[Shelf], weights: Sequence[Pair], settings: Settings
) -> list[Start]:
    """Vectors have no spectrum, so they count as trained as far as the matrices do."""
    dtype, count = weights[0].bias.dtype, len(Facts._fields)
    facts = [Facts(*ops.unstack(shelf.by_block(facts_of, dtype), count)) for shelf in shelves]
    totals = [total(row_dots(pair.kernel, pair.kernel)) for pair in weights]
    found = list(map(_structure, facts, weights, totals))
    entries = [own.inputs * own.outputs * (1 - own.is_vector) for own in facts]
    doubted = [_trained(own, x, 0.0) for own, x in zip(facts, found, strict=True)]
    overall = sum(ops.sum(n * x) for n, x in zip(entries, doubted, strict=True))
    overall = overall / (sum(map(ops.sum, entries)) + TINY)
    depth = ops.maximum(sum(ops.sum(1 - own.is_vector) for own in facts), 1.0)
    starts = []
    for own, whole, structure in zip(facts, totals, found, strict=True):
        trained = ops.where(own.is_vector > 0, overall, _trained(own, structure, overall))
        fan = mixed((own.inputs + own.outputs) / 2, 1.0, own.is_vector)
        actual = whole / own.inputs
        squares = ops.maximum(actual, settings.least_start**2 * own.outputs / fan)
        sizes = squares, ops.maximum(squares, own.outputs), ops.sqrt(actual / squares)
        starts.append(Start(own, *sizes, trained, depth**-settings.depth_power + 0 * trained))
    return starts


def _structure(facts: Facts, weights: Pair, squares: Numbers) -> Numbers:
    """Compares the sum of the singular values' fourth powers with a random matrix's."""

    def fourth_powers(kernel: Tensor, scale: Tensor) -> Tensor:
        tall = transposed(kernel) if kernel.shape[1] < kernel.shape[2] else kernel
        return total(gram(tall * scale) ** 2)

    found = stacked(each(fourth_powers, weights.kernel, ops.rsqrt(squares + TINY)))
    return found * facts.inputs * facts.outputs / (facts.inputs + facts.outputs + 1) - 1


def _trained(facts: Facts, structure: Tensor, overall: Tensor) -> Tensor:
    """A matrix needs less proof where the model as a whole is trained."""
    sides = facts.inputs, facts.outputs
    chance = _CHANCE / mixed(ops.minimum(*sides), ops.maximum(*sides), overall)
    return ops.clip((structure - chance) / _STRUCTURED, 0.0, 1.0)


def directions_of(facts: Facts, gains: Gains) -> Tensor:
    """Counts those in which the matrices' gradients scatter: in n, a cosine's variance is 1/n."""
    return ops.sum((1 - facts.is_vector) / (gains.scatter + 1 / (facts.inputs * facts.outputs)))


def size_of(
    rows: Rows, bias: Columns, moments: Moments, inputs: Inputs, start: Start, settings: Settings
) -> tuple[Numbers, Numbers]:
    """That of the outputs which the first weights give, until the present ones are far from it.

    `rows` has their mean squares. Also returns the present size. Both are in the inputs' own unit.
    """
    facts, squares = start.facts, total(moments.energy * rows)
    with_bias = ops.sqrt(squares + moments.one * total(bias**2) / facts.outputs)
    first = ops.sqrt(start.row_squares / facts.outputs * total(moments.energy))
    present = ops.sqrt(squares)
    quieter = ops.minimum(first, ops.maximum(present, ops.sqrt(inputs.ordinary)))
    shrunk = settings.low_slack * with_bias / start.filled
    quieter = ops.where(start.filled > 0, ops.minimum(quieter, shrunk), quieter)
    first = ops.where(facts.is_table + facts.is_vector > 0, first, quieter)
    is_normed = ops.cast(moments.scaling < NORMED, first.dtype)
    is_unscaled = (1 - inputs.has_bias) * ops.maximum(is_normed, facts.is_table)
    spared = mixed(settings.trained_size, settings.normed_size, is_normed) ** start.trained
    size = ops.maximum(first, present / settings.slack) * settings.unscaled_size**is_unscaled
    return spared * size, present


def cosines(first: Pair, second: Pair) -> tuple[Numbers, Numbers]:
    """The kernels' and the biases'. They are clipped, since squares can vanish before products."""

    def cosine(product: Any, a: Any, b: Any) -> Numbers:
        lengths = ops.sqrt(total(product(a, a))) * ops.sqrt(total(product(b, b)))
        return ops.clip(total(product(a, b)) / (lengths + TINY), -1.0, 1.0)

    return cosine(row_dots, first.kernel, second.kernel), cosine(mul, first.bias, second.bias)


def gains_after(
    old: Gains,
    agreements: tuple[Numbers, Numbers],
    pull: Numbers,
    row_pulls: Rows,
    start: Start,
    now: Sample,
    settings: Settings,
) -> Gains:
    """A gain rises while the standardised gradient and momentum agree."""
    (kernel, bias), early = agreements, (1 - start.trained) * now.early
    # Only lasting agreement shows that the goal is far. Beside a constraint, not even that does.
    trend = mixed(old.trend, kernel, settings.fresh_trend)
    lasting = ops.maximum(trend - now.repeated, 0.0) * (1 - start.facts.is_projected)
    most = ops.exp(settings.far * lasting**2) * (1 + now.updates / settings.planned_steady) ** 0.5

    def followed(gain: Tensor, agreement: Tensor) -> Tensor:
        # One that joins a run under way, as from an older file, starts all the more gently.
        gain = ops.where(gain > 0, gain, settings.first_gain * now.updates**-0.5)
        low = -ops.log(gain)
        credit = ops.minimum(low, (1 - now.early) * settings.drift)
        drift = ops.where(low > 0, credit, (1 - early) * settings.spring * low)
        return ops.clip(gain * ops.exp(settings.growth * (agreement + drift)), _LEAST_GAIN, most)

    deviation = ops.where(old.kernel > 0, (kernel - old.agreement) ** 2, 1.0)
    sign = mixed(old.sign, ops.sign(pull), settings.fresh_signs)
    return Gains(
        followed(old.kernel, kernel),
        followed(old.bias, bias),
        mixed(old.agreement, kernel, settings.fresh_signs),
        mixed(old.scatter, deviation, ops.maximum(1 / now.number, settings.fresh_statistics)),
        trend,
        sign,
        ops.maximum(old.highest_sign, sign),
        mixed(old.row_signs, ops.sign(row_pulls), settings.fresh_signs),
    )


def shrinks_of(
    rows: Rows,
    offsets: Columns,
    present: Numbers,
    inputs: Inputs,
    gains: Gains,
    start: Start,
    limit: Limit,
    settings: Settings,
) -> tuple[Rows, Numbers]:
    """For each row and for the offset. An initialiser assumes inputs and targets of size 1.

    `rows` has the weights' mean squares, and `offsets` the outputs at the mean input.
    """
    facts = start.facts
    asked, allowed = ops.maximum(gains.sign, 0.0) ** 4, ops.minimum(1 + gains.sign, 1.0)
    # Outputs that are already below 1 shrink only if nearly every gradient asks for it, and the
    # whole model's does too: behind dead units, a layer hears nothing but its penalty.
    is_quiet = (present**2 < inputs.ordinary) & (limit.pull > 0)
    quiet = inputs.has_bias * ops.cast(is_quiet, asked.dtype) * asked**5

    def excess(loudness: Tensor) -> Tensor:
        return ops.minimum(gains.kernel, 1.0) * (1 - 1 / ops.maximum(loudness, 1.0))

    offset = total(offsets**2) / facts.outputs
    varying = ops.minimum(rows * inputs.variance / (inputs.ordinary + TINY), 1 / TINY)
    at_mean = rows * inputs.mean**2
    # Rows that are too loud only together shrink as far as they have their share in that.
    parts = varying + ops.minimum(at_mean, offset / facts.inputs)
    together = excess(total(parts)) * ops.minimum(facts.inputs * parts / (total(parts) + TINY), 1.0)
    alone = varying + ops.minimum(at_mean, offset)
    own = asked * ops.maximum(excess(alone), together)
    # Later layers can cancel one loud column, and then only its own row's gradient objects to it.
    own = ops.maximum(own, allowed * gains.row_signs * excess(varying))
    # A saturated loss passes on too little to ask. Weights that have grown are loud on purpose.
    grown = total(rows) * facts.outputs / (facts.inputs * start.row_squares)
    unasked = inputs.has_bias * allowed**2 * ops.maximum(grown, 1.0) ** -4
    own = ops.maximum(own, unasked * excess(alone / settings.loud))
    # A far offset keeps units all on or all off. Once that is sure, it shrinks unless opposed.
    sure = gains.highest_sign**20 * allowed
    centring = ops.maximum(asked * excess(offset) + quiet, sure * excess(offset))
    return own + quiet, centring * inputs.has_bias


def decay_of(
    gains: Gains, start: Start, directions: Tensor, now: Sample, limit: Limit, settings: Settings
) -> Tensor:
    """Undoes steps that only fitted noise. In few directions there is little room to fit it."""
    room = 1 / (1 + (settings.directions / (directions + 1)) ** 4)
    usual, repeated = limit.noise**2 * now.decay, limit.left**2 * now.repeat_decay
    own = mixed(
        room * (usual + repeated), settings.table_decay * usual + repeated, start.facts.is_table
    )
    own = own * (1 - start.facts.is_vector)
    return own * ops.minimum(gains.kernel, 1.0) * settings.trained_size**start.trained
