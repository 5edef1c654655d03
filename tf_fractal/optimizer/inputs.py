"""The mean and the unit of each of a layer's inputs, from its gradients alone.

A kernel's gradient is a sum of inputs times errors, and its bias's is that of an input which is
always 1. So the noise of one against the other shows the inputs, though no data is read.
Energies are all in one unknown unit, which cancels in the step.
"""

from typing import NamedTuple

from tf_fractal.optimizer.backends import Tensor, ops
from tf_fractal.optimizer.clock import Sample
from tf_fractal.optimizer.matrices import (
    Columns,
    Matrices,
    Numbers,
    Pair,
    Rows,
    each,
    mixed,
    row_dots,
    stacked,
    total,
    transposed,
)
from tf_fractal.optimizer.settings import TINY, Settings
from tf_fractal.optimizer.stacks import Facts

# A bias's energy over an input's: what rounding may leave of none, and what the largest inputs do.
_HALF_ROUNDING, _SINGLE_ROUNDING, _HUGE_INPUTS = 1e-3, 1e-7, 1e-11
NORMED = 0.1  # `scaling` is near 1, or near 0 before a norm.
_MEANS = 0.25  # of the inputs' energy
_LEAST_VARIANCE = 1e-5  # of an input's energy; less is rounding


class Moments(NamedTuple):
    energy: Rows  # of each input
    cross: Rows  # of each input with the bias's
    one: Numbers  # the energy of the bias's input
    scaling: Numbers  # how much the loss cares for each output's scale
    usual: Numbers  # a sample's total energy, of late


class Inputs(NamedTuple):
    mean: Rows
    variance: Rows
    scale: Rows  # one over each input's unit
    bias_scale: Numbers
    ordinary: Numbers  # the energy of an input of size 1, or with no bias that of a usual one
    has_bias: Numbers  # 0 if there is none, or if a norm cancels it


def standardised(gradient: Pair, inputs: Inputs) -> Pair:
    """Returns the gradient that the layer would have on centred inputs of one size."""

    def of_stack(kernel: Tensor, bias: Tensor, mean: Tensor, scale: Tensor) -> Tensor:
        return (kernel - mean * bias) * scale

    kernel = each(of_stack, *gradient, inputs.mean, inputs.scale)
    return Pair(kernel, gradient.bias * inputs.bias_scale)


def observed(
    old: Moments, noise: Pair, pulls: Matrices, by_output: Columns, now: Sample, settings: Settings
) -> Moments:
    """No sample has a total above 1, so that old ones do not outweigh those of a falling loss.

    `pulls` is the kernel times its gradient, entry by entry, and `by_output` sums its rows.
    """
    energy, one = row_dots(noise.kernel, noise.kernel), total(noise.bias * noise.bias)
    cross = stacked(each(lambda kernel, bias: kernel @ transposed(bias), *noise))
    usual = mixed(old.usual, total(energy) + one, ops.maximum(1 / now.number, settings.fresh_signs))
    # Were a faint sample blown up, a far-off column's chance to cancel would skew all the others.
    whole = ops.maximum(total(energy) + one, usual) + TINY
    scaling = (total(by_output**2) + TINY) / (total(row_dots(pulls, pulls)) + TINY)
    new = energy / whole, cross / whole, one / whole, scaling
    return Moments._make([*(mixed(a, b, now.share) for a, b in zip(old, new, strict=False)), usual])


def measured(
    moments: Moments, grown: Rows, signs: Rows, facts: Facts, samples: Tensor, settings: Settings
) -> Inputs:
    """`grown` is each row's squares over its first size's. `signs` is −1 where it should grow."""
    energy, cross, one, scaling, _ = moments
    usual_energy = total(energy) / facts.inputs
    # Beside the inputs, a bias's gradient is faint if they are huge, or if it is all rounding.
    # Huge inputs have means, beyond what the first samples show by chance, and no norm follows.
    has_means = total(cross * cross) > (_MEANS + samples**-2) * one * total(energy)
    rounding = ops.where(has_means, _HUGE_INPUTS * usual_energy, _SINGLE_ROUNDING * usual_energy)
    rounding = ops.where(scaling < NORMED, _HALF_ROUNDING * usual_energy, rounding)
    has_bias = ops.cast(one > rounding + TINY, one.dtype)
    # An exact fit to the first few samples would leave only rounding to learn from.
    mean = has_bias * (1 - (samples + 1) ** -2) * cross / (one + TINY)
    variance = ops.maximum(energy - mean * cross, (_LEAST_VARIANCE + samples**-2) * energy)

    # An input that hardly varies is not blown up to the others' size, unless its row asks to grow.
    is_used = ops.sign(variance)
    usual = ops.exp(total(is_used * ops.log(variance + TINY)) / ops.maximum(total(is_used), 1.0))
    ordinary = ops.where(has_bias > 0, one, usual)
    floor = (settings.unit_floor + 1 / samples) * ops.minimum(usual, ordinary)
    relief = ops.maximum(grown, 1.0) / settings.unit_floor * variance / (energy + TINY)
    squares = variance + floor / ops.maximum(relief, 1.0) ** ops.minimum(signs, 0.0) ** 2
    # A table's rows share one unit, since larger steps on its rare rows would only fit noise.
    squares = ops.where(facts.is_table > 0, usual_energy, squares)
    scales = ops.rsqrt(squares + TINY), has_bias * ops.rsqrt(one + TINY)
    return Inputs(mean, variance, *scales, ordinary, has_bias)
