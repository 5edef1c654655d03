"""How far each block's outputs move in one update, and how fast its weights shrink."""

from collections.abc import Sequence
from typing import NamedTuple

from tf_fractal.optimizer import backends
from tf_fractal.optimizer.backends import Tensor, ops
from tf_fractal.optimizer.clock import Tick
from tf_fractal.optimizer.factors import by_row, mixed, total, transposed
from tf_fractal.optimizer.inputs import Inputs, Moments
from tf_fractal.optimizer.limits import Level
from tf_fractal.optimizer.settings import TINY, Settings
from tf_fractal.optimizer.stacks import Facts, Pair, Stack

_LEAST_GAIN = 1e-6
_CHANCE = 24.0  # Over a matrix's shorter side, it is more than chance adds to its `_structure`.
_STRUCTURED = 0.2  # beyond that, at which the matrix counts as wholly trained
_UNANIMOUS = 10  # a power that leaves a mean of signs nothing, unless nearly all are alike
_DEEPEST_FALL = 8.0


class Start(NamedTuple):
    """What the first update found."""

    facts: Tensor  # `Facts`, stacked
    row_squares: Tensor  # the first size, as the sum of a row's squares
    bias_squares: Tensor
    trained: Tensor  # from 0 for a random matrix to 1
    pace: Tensor


class Gains(NamedTuple):
    kernel: Tensor
    bias: Tensor
    agreement: Tensor  # of successive gradients
    peak_agreement: Tensor  # It stays low in a model that came fitted.
    # Running means of +1 where the gradient asks for smaller weights, and −1 where for larger:
    block_sign: Tensor
    row_sign: Tensor
    offset_sign: Tensor


class Paces(NamedTuple):
    """All that the steps until the next sample need."""

    kernel: Tensor
    bias: Tensor
    reach: Tensor
    decay: Tensor
    shrink: Tensor
    offset_shrink: Tensor


def first_look(stacks: Sequence[Stack], weights: Sequence[Pair], settings: Settings) -> list[Start]:
    """Vectors have no spectrum, so they count as trained as far as the matrices do."""
    arrays = [
        backends.constant(s.facts, w.kernel.dtype) for s, w in zip(stacks, weights, strict=True)
    ]
    facts = [Facts(*ops.unstack(array, len(Facts._fields))) for array in arrays]
    found = [_structure(own, pair.kernel) for own, pair in zip(facts, weights, strict=True)]
    entries = [own.inputs * own.outputs * (1 - own.is_vector) for own in facts]
    overall = sum(ops.sum(n * x) for n, x in zip(entries, found, strict=True))
    overall = overall / (sum(map(ops.sum, entries)) + TINY)
    depth = ops.maximum(sum(ops.sum(1 - own.is_vector) for own in facts), 1.0)
    starts = []
    for array, own, pair, trained in zip(arrays, facts, weights, found, strict=True):
        trained = ops.where(own.is_vector > 0, overall, trained)
        least = settings.least_start**2 * own.outputs
        squares = ops.maximum(total(pair.kernel * pair.kernel), least) / own.inputs
        pace = depth**-settings.depth_power * settings.trained_size**trained
        starts.append(Start(array, squares, ops.maximum(squares, own.outputs), trained, pace))
    return starts


def _structure(facts: Facts, kernel: Tensor) -> Tensor:
    """Compares the sum of the singular values' fourth powers with a random matrix's."""
    kernel = kernel * ops.rsqrt(total(kernel * kernel) + TINY)
    across = transposed(kernel)
    gram = kernel @ across if kernel.shape[1] < kernel.shape[2] else across @ kernel
    ratio = total(gram * gram) * facts.inputs * facts.outputs / (facts.inputs + facts.outputs + 1)
    return ops.clip(
        (ratio - 1 - _CHANCE / ops.minimum(facts.inputs, facts.outputs)) / _STRUCTURED, 0.0, 1.0
    )


class Outputs(NamedTuple):
    """A block's outputs, in the inputs' unknown unit, as the present weights give them."""

    row_squares: Tensor  # the mean square of each row of weights
    offset: Tensor  # the outputs at the mean input, in their own units
    size: Tensor  # of the kernel's part
    whole: Tensor  # with the offset, and without the inputs' means


def outputs_of(weights: Pair, moments: Moments, inputs: Inputs, facts: Facts) -> Outputs:
    squares = by_row(weights.kernel * weights.kernel) / facts.outputs
    offset = weights.bias + transposed(inputs.mean) @ weights.kernel
    whole = total(inputs.variance * squares) + moments.one * total(offset * offset) / facts.outputs
    return Outputs(squares, offset, ops.sqrt(total(moments.energy * squares)), ops.sqrt(whole))


def size_of(
    outputs: Outputs,
    moments: Moments,
    inputs: Inputs,
    start: Start,
    facts: Facts,
    settings: Settings,
) -> Tensor:
    """That of the outputs which the first weights give, until the present ones far exceed it."""
    first = ops.sqrt(start.row_squares / facts.outputs * total(moments.energy))
    quieter = ops.minimum(first, ops.maximum(outputs.size, ops.sqrt(inputs.ordinary)))
    first = ops.where(facts.is_table + facts.is_vector > 0, first, quieter)
    size = ops.maximum(first, outputs.size / settings.slack)
    is_unscaled = (1 - inputs.has_bias) * (1 - facts.is_vector)
    return size * settings.unscaled_size**is_unscaled


def gains_after(
    old: Gains,
    now: Pair,
    past: Pair,
    weights: Pair,
    outputs: Outputs,
    inputs: Inputs,
    most: Tensor,
    tick: Tick,
    settings: Settings,
) -> Gains:
    """Takes the standardised gradient and momentum. A gain rises while they agree."""
    products = [
        [total(a * b) for a, b in zip(x, y, strict=True)]
        for x, y in ((now, past), (now, now), (past, past))
    ]

    def cosine(both: Tensor, first: Tensor, second: Tensor) -> Tensor:
        return both / (ops.sqrt(first) * ops.sqrt(second) + TINY)

    def followed(gain: Tensor, agreement: Tensor) -> Tensor:
        # One that joins a run under way, as from an older file, starts all the more gently.
        gain = ops.where(gain > 0, gain, settings.first_gain * tick.updates**-0.5)
        drift = ops.clip(-ops.log(gain), -settings.drift_down, settings.drift_up)
        return ops.clip(gain * ops.exp(settings.growth * (agreement + drift)), _LEAST_GAIN, most)

    kernel, bias = (
        followed(gain, cosine(*own)) for gain, *own in zip(old[:2], *products, strict=True)
    )
    agreement = mixed(old.agreement, cosine(*(a + b for a, b in products)), settings.fresh_signs)
    rows, offset = by_row(now.kernel * weights.kernel), total(now.bias * outputs.offset)
    block = total(rows / inputs.scale) + offset / (inputs.bias_scale + TINY)
    signs = (
        mixed(mean, ops.sign(x), settings.fresh_signs)
        for mean, x in zip(old[4:], (block, rows, offset), strict=True)
    )
    return Gains(kernel, bias, agreement, ops.maximum(old.peak_agreement, agreement), *signs)


def shrinks_of(
    outputs: Outputs,
    inputs: Inputs,
    gains: Gains,
    facts: Facts,
    early: Tensor,
    settings: Settings,
) -> tuple[Tensor, Tensor]:
    """For each row and for the offset. An initialiser assumes inputs and targets of size 1."""
    strength = settings.shrink * early * (1 - facts.is_table - facts.is_vector)
    is_quiet = inputs.has_bias * ops.cast(outputs.size**2 < inputs.ordinary, early.dtype)
    whole = is_quiet * ops.maximum(gains.block_sign, 0.0) ** _UNANIMOUS

    def shrink(loudness: Tensor, sign: Tensor) -> Tensor:
        own = (gains.peak_agreement * (1 + sign) / 2) ** 2 * (1 - 1 / ops.maximum(loudness, 1.0))
        return ops.minimum(strength * (own + whole), settings.largest_share)

    return (
        shrink(inputs.variance * outputs.row_squares / (inputs.ordinary + TINY), gains.row_sign),
        shrink(total(outputs.offset**2) / facts.outputs, gains.offset_sign) * inputs.has_bias,
    )


def decay_of(
    outputs: Outputs,
    gains: Gains,
    start: Start,
    facts: Facts,
    level: Level,
    tick: Tick,
    settings: Settings,
) -> Tensor:
    """A steady pull to zero undoes steps that only fitted noise."""
    size = ops.sqrt(total(outputs.row_squares) * facts.outputs / (start.row_squares * facts.inputs))
    own = mixed(
        ops.minimum(size / settings.decayed_size, 1.0), settings.table_decay, facts.is_table
    )
    fall = ops.clip(ops.exp(level.usual) / (level.recent + TINY), 1.0, _DEEPEST_FALL)
    shared = tick.decay * fall**settings.fall_power
    own = own * ops.clip(1 - settings.yielding * gains.agreement, 0.0, 1.0)
    return (
        shared
        * own
        * (1 - facts.is_vector)
        * ops.minimum(gains.kernel, 1.0)
        * settings.trained_size**start.trained
    )
