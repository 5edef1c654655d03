"""Chains the stages into the step of one bucket, of matrices or of vectors.

If the gradient is not finite, a bucket's state stays as it was, apart from a change of its unit.
"""

import math
from typing import NamedTuple

from tf_fractal.optimizer import stages
from tf_fractal.optimizer.backends import Tensor, lerp, ops, scalar_ops
from tf_fractal.optimizer.buckets import Bucket, Shapes, join_fields
from tf_fractal.optimizer.clock import Tick
from tf_fractal.optimizer.matrices import Matrices, cosine, frobenius_norm, total
from tf_fractal.optimizer.settings import Settings
from tf_fractal.optimizer.state import AdamState, LayerScalars, LayerStatistics, State


class ModelSummary(NamedTuple):
    """Holds what a layer's step depends on in the rest of the model.

    Attributes:
        depth: L, the number of matrices.
        pretrained: τ̄, the share of their entries that were pretrained.
        normalized: The number of matrices that are under a batch norm.
    """

    depth: int
    pretrained: Tensor
    normalized: Tensor

    @classmethod
    def of(cls, statistics: dict[Bucket, LayerStatistics], zero: Tensor) -> "ModelSummary":
        """Returns the summary of all buckets of matrices. The sums start from the tensor `zero`."""
        blocks = [block for bucket in statistics for block in bucket.blocks]
        entries = sum(math.prod(block.shape) for block in blocks)
        pretrained = zero
        normalized = zero
        for bucket, layers in statistics.items():
            sizes = bucket.shapes.inputs * bucket.shapes.right.size
            pretrained = pretrained + ops.sum(layers.scalars.pretrained * sizes) / entries
            normalized = normalized + ops.sum(stages.is_normalized(layers.scalars))
        return cls(len(blocks), pretrained, normalized)


class Context(NamedTuple):
    """Holds what the steps of all buckets share at one update.

    Attributes:
        state: The state, with the statistics of this update's sample.
        clipped: The result of stage 1.
        model: The summary of all matrices.
        now: The update's numbers.
        settings: The rule's constants.
    """

    state: State
    clipped: stages.Clipped
    model: ModelSummary
    now: Tick
    settings: Settings


def matrix_step(
    bucket: Bucket, matrices: Matrices, statistics: LayerStatistics, context: Context
) -> tuple[Tensor, dict[str, Tensor]]:
    """Returns what to subtract from a bucket of matrices, and the changes to its state."""
    state = context.state
    clipped = context.clipped
    old_scalars = statistics.scalars
    old_scalars = old_scalars._replace(power=old_scalars.power * clipped.conversion**2)
    statistics = statistics._replace(scalars=old_scalars)
    step, new_scalars = _run_stages(matrices, statistics, bucket.shapes, context)

    scalars = ops.where(clipped.is_finite, join_fields(new_scalars), join_fields(old_scalars))
    momentum = lerp(matrices.momentum, matrices.gradient, context.now.momentum_share)
    changes = bucket.unstack_field(state, "scalars", scalars)
    changes |= bucket.unpack_field(state, "momentum", momentum)
    return ops.where(clipped.is_finite, step, 0.0), changes


def vector_step(
    bucket: Bucket, gradient: Tensor, context: Context
) -> tuple[Tensor, dict[str, Tensor]]:
    """Returns what to subtract from a bucket of vectors, and the changes to its state."""
    state, clipped, model, now, settings = context
    old = AdamState(
        momentum=bucket.pack_field(state, "momentum") * clipped.conversion,
        velocity=bucket.pack_field(state, "velocity") * clipped.conversion**2,
        gain=bucket.stack_field(state, "gain"),
    )
    direction, new = stages.adam(gradient, old, bucket.shapes, now)
    rate = now.rate * settings.vector_scale * settings.pretrained_scale**model.pretrained

    gain = ops.where(clipped.is_finite, new.gain, old.gain)
    changes = bucket.unstack_field(state, "gain", gain)
    changes |= bucket.unpack_field(state, "momentum", new.momentum)
    changes |= bucket.unpack_field(state, "velocity", new.velocity)
    return rate * direction, changes


def _run_stages(
    matrices: Matrices, statistics: LayerStatistics, shapes: Shapes, context: Context
) -> tuple[Tensor, LayerScalars]:
    """Runs stages 2 to 7, and returns the step and the layers' new scalars."""
    model = context.model
    now = context.now
    settings = context.settings
    gradient, momentum, weights = matrices
    inputs, left, right, scalars = statistics

    standardized_gradient = stages.standardize(gradient, inputs)
    standardized_momentum = stages.standardize(momentum, inputs)
    nesterov = lerp(standardized_gradient, standardized_momentum, (1 - now.momentum_share) ** 2)
    direction = stages.whiten(nesterov, left, right)

    agreement = cosine(standardized_gradient, standardized_momentum)
    power = frobenius_norm(direction) ** 2 / (shapes.left.size * shapes.right.size)
    radial_sign = ops.sign(total(gradient * weights.values))
    scalars = scalars._replace(
        power=lerp(scalars.power, power, now.momentum_share),
        gain=stages.next_gain(scalars.gain, agreement, now),
        agreement=lerp(scalars.agreement, agreement, 1 - settings.beta_2),
        radial_sign=lerp(scalars.radial_sign, radial_sign, 1 - settings.beta_1),
    )

    normalized = stages.is_normalized(scalars)
    reference = stages.reference_rms(scalars, shapes)
    pretrained_factor = settings.pretrained_scale ** (scalars.pretrained / (1 + normalized))
    rate = now.rate * scalars.gain * pretrained_factor
    batch_norm_factor = settings.normalized_scale ** (normalized * (1 - model.pretrained))
    relative_step = rate * batch_norm_factor * model.depth**-settings.depth_power
    # Under a batch norm, a change of scale would only make Keras's moving statistics stale.
    scaling_rate = rate * (1 - normalized)
    rescale_rate = settings.rescale_rate * scalar_ops.exp(-now.updates / settings.rescale_steps)

    step = stages.size(direction, weights, inputs, scalars, relative_step, shapes)
    step = stages.bound(step, weights, reference, rate, shapes, settings)
    step = stages.decay(step, weights, scalars, scaling_rate * now.decay, shapes)
    step = stages.unstandardize(step, weights, inputs, reference, shapes)
    step = stages.rescale(step, weights, scalars, agreement, scaling_rate * rescale_rate)
    return step, scalars
