"""The typed records that the rule keeps from one update to the next.

In a bucket each field has a first axis for the layers. A matrix has the bias as its first row.
"""

from typing import NamedTuple

from tf_fractal.optimizer.backends import Tensor


class GradientScale(NamedTuple):
    """The size of the whole model's gradient.

    Attributes:
        norm: The running mean of its norm, after clipping.
        unit: What momenta are stored in, so that their squares stay within float32's range.
    """

    norm: Tensor = 0.0
    unit: Tensor = 0.0


class Inputs(NamedTuple):
    """A layer's inputs, up to one common factor. Each field has a number for each row.

    Attributes:
        energy: The mean square.
        cross: The mean product with the bias's input, which is always 1.
        mean: The mean.
        variance: The variance.
        inverse_unit: One over the damped standard deviation.
    """

    energy: Tensor
    cross: Tensor
    mean: Tensor
    variance: Tensor
    inverse_unit: Tensor


class Factor(NamedTuple):
    """The strongest directions of one side's covariance C, whose trace is 1.

    Attributes:
        basis: The directions, as orthonormal columns.
        sketch: The running mean of C @ basis.
        shrinkage: The preconditioner along each direction, less 1, as a row.
    """

    basis: Tensor
    sketch: Tensor
    shrinkage: Tensor


class Scalars(NamedTuple):
    """The single numbers of a layer.

    Attributes:
        first_rms: The size of the first kernel's entries.
        pretrained: From 0 for a random first kernel to 1 for a trained one.
        has_live_bias: 1 if the bias affects the loss, and otherwise 0.
        radial_share: How much the columns' scales affect the loss. It is 0 under a batch norm.
        power: The running mean square of the whitened direction.
        gain: The share of the rate that the layer takes.
        agreement: The running mean of the cosine between gradient and momentum.
        radial_sign: From 1 if the gradients ask for smaller weights to -1 if for larger.
    """

    first_rms: Tensor
    pretrained: Tensor
    has_live_bias: Tensor
    radial_share: Tensor
    power: Tensor
    gain: Tensor
    agreement: Tensor
    radial_sign: Tensor


class Statistics(NamedTuple):
    """All that is known of a layer, apart from its momentum.

    Attributes:
        inputs: Its inputs' means and variances.
        left: Its inputs' covariance, if it whitens them.
        right: The covariance of its outputs' gradients, if it whitens them.
        scalars: Its single numbers.
    """

    inputs: Inputs
    left: Factor | None
    right: Factor | None
    scalars: Scalars


class AdamState(NamedTuple):
    """The state of a vector, such as a norm's scales."""

    momentum: Tensor
    velocity: Tensor
    gain: Tensor
