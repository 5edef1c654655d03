"""Estimates each layer's statistics from samples of its gradient, as pure functions.

A gradient is the layer's inputs times its errors, so it reveals the inputs' means, variances and
correlations without any access to the forward pass. Young runs sample every gradient, and older
ones every fourth. The symbols are those of "The samples" in `docs/rule.md`.
"""

from typing import NamedTuple

from tf_fractal.optimizer import backends, stages
from tf_fractal.optimizer.backends import Tensor, lerp, matmul, ops
from tf_fractal.optimizer.buckets import Bucket, Shapes, Side
from tf_fractal.optimizer.clock import Tick
from tf_fractal.optimizer.layouts import Kind
from tf_fractal.optimizer.matrices import Matrices, column_sums, frobenius_norm, row_sums, total
from tf_fractal.optimizer.settings import RANK, TINY, Settings
from tf_fractal.optimizer.state import (
    Factor,
    InputStatistics,
    LayerScalars,
    LayerStatistics,
    State,
)

_SHIFT = 2e-3  # It keeps a sketch's weakest directions above float32's rounding.
_UNEVENNESS_BY_CHANCE = 24  # A random kernel's exceeds 1 by less than this over its shorter side.
_UNEVENNESS_BY_TRAINING = 0.2  # A kernel with this much more counts as fully pretrained.
_MIN_LIVE_BIAS_ENERGY = 1e-4  # It is relative to the mean energy of the rows.
_MIN_LIVE_BIAS_CORRELATION = 0.4  # It is a squared correlation with the other rows.
_MIN_VARIANCE = 1e-5  # It is relative to the input's energy.


class Sample(NamedTuple):
    """Holds a bucket's gradient G, its momentum M from before this update, and its weights W."""

    gradient: Tensor
    momentum: Tensor
    weights: Tensor


def sample_if_due(
    matrices: dict[Bucket, Matrices],
    state: State,
    is_finite: Tensor,
    now: Tick,
    settings: Settings,
) -> dict[str, Tensor]:
    """Returns the statistics of all matrices, by their keys in the state.

    They change only if a sample is due and the gradient is finite.
    """
    stored = {key: state[key] for bucket in matrices for key in bucket.statistics_keys}
    if not stored:
        return {}
    samples = [
        Sample(gradient, momentum, weights.values)
        for gradient, momentum, weights in matrices.values()
    ]

    # `not_inlined` needs every tensor as an argument.
    def take_samples(stored: State, samples: list[Sample], is_finite: Tensor, now: Tick) -> State:
        updated: dict[str, Tensor] = {}
        for bucket, sample in zip(matrices, samples, strict=True):
            statistics = bucket.stack_statistics(stored)
            statistics = _take_sample(statistics, sample, bucket.shapes, now, settings)
            updated |= bucket.unstack_statistics(stored, statistics)
        return {key: ops.where(is_finite, updated[key], old) for key, old in stored.items()}

    return backends.cond(
        now.takes_sample,
        lambda: backends.not_inlined(take_samples)(stored, samples, is_finite, now),
        lambda: stored,
    )


def _take_sample(
    old: LayerStatistics, sample: Sample, shapes: Shapes, now: Tick, settings: Settings
) -> LayerStatistics:
    """Returns a bucket's statistics after a sample, and after a refresh if one is due."""
    scalars = backends.cond(
        now.age > 1,
        lambda: old.scalars,
        lambda: observe_first_weights(old.scalars, sample.weights, shapes, now),
    )
    new = observe(old._replace(scalars=scalars), sample, shapes, now, settings)

    sides = {"left": new.left, "right": new.right}
    factors = {side: factor for side, factor in sides.items() if factor is not None}
    if not factors:
        return new

    def refresh_all() -> dict[str, Factor]:
        return {side: refresh(factors[side], getattr(shapes, side), settings) for side in factors}

    refreshed = backends.cond(now.refreshes_factors, refresh_all, lambda: factors)
    return new._replace(**refreshed)


def observe_first_weights(
    scalars: LayerScalars, weights: Tensor, shapes: Shapes, now: Tick
) -> LayerScalars:
    """Measures the first kernel's size, and how far it looks pretrained.

        τ = clip((dk/(d + k + 1) · ‖WᵀW‖²/‖W‖⁴ − 1 − 24/min(d, k))/0.2, 0, 1)

    W is `weights` without the bias, and has d inputs and k outputs. The first term is about 1 for
    a random matrix. Training raises it, by making the singular values uneven.
    """
    kernel = weights[:, 1:]
    inputs = shapes.inputs
    outputs = shapes.right.size
    squared_norm = total(kernel * kernel)
    unit_kernel = kernel * (squared_norm + TINY) ** -0.5
    # Both Gram matrices have the same norm, so the smaller one serves.
    if kernel.shape[2] < kernel.shape[1]:
        gram = matmul(unit_kernel, unit_kernel, transpose_a=True)
    else:
        gram = matmul(unit_kernel, unit_kernel, transpose_b=True)
    unevenness = inputs * outputs / (inputs + outputs + 1) * total(gram * gram)
    by_chance = 1 + _UNEVENNESS_BY_CHANCE / ops.minimum(inputs, outputs)
    pretrained = ops.clip((unevenness - by_chance) / _UNEVENNESS_BY_TRAINING, 0.0, 1.0)
    return scalars._replace(
        first_rms=ops.sqrt(squared_norm / (inputs * outputs)),
        pretrained=pretrained * (1 - now.began_fresh),
    )


def observe(
    old: LayerStatistics, sample: Sample, shapes: Shapes, now: Tick, settings: Settings
) -> LayerStatistics:
    """Returns the statistics with one more sample in their running means.

        Y ⇐ XXᵀU / ⟨X,X⟩

    Y and U are a factor's `sketch` and `basis`. X is the standardized gradient with its other side
    whitened: S(G) D on the left, and (A S(G))ᵀ on the right.

    Reference: KL-Shampoo (Lin et al., 2025) also whitens the other side first.
    """
    share = now.sample_share
    noise = sample.gradient - sample.momentum
    inputs, has_live_bias = _observe_inputs(old.inputs, noise, shapes, now, settings)
    standardized = stages.standardize(sample.gradient, inputs)

    left = old.left
    if left is not None:
        x = stages.whiten(standardized, None, old.right)
        product = matmul(x, matmul(x, left.basis, transpose_a=True))
        left = _add_to_sketch(left, x, product, share)
    right = old.right
    if right is not None:
        x = stages.whiten(standardized, old.left, None)
        product = matmul(x, matmul(x, right.basis), transpose_a=True)
        right = _add_to_sketch(right, x, product, share)

    radial_share = lerp(old.scalars.radial_share, _radial_share(sample), share)
    scalars = old.scalars._replace(has_live_bias=has_live_bias, radial_share=radial_share)
    return LayerStatistics(inputs, left, right, scalars)


def refresh(factor: Factor, side: Side, settings: Settings) -> Factor:
    """Takes one step of subspace iteration, and computes how much to shrink each direction.

        U, ℓ + s = the left singular vectors and values of Y + sU,  with s = ‖Y‖/500
        shrinkage = √((rest + δ/m) / (max(ℓ, rest) + δ/m)) − 1

    Y and U are `factor.sketch` and `factor.basis`, m is `side.size`, and δ is `settings.damping`.
    The ℓ are the covariance's strongest eigenvalues, and `rest` is the mean of all its others.
    """
    norm = frobenius_norm(factor.sketch) + TINY
    axes = backends.principal_axes(factor.sketch / norm + _SHIFT * factor.basis, side.padding)
    singular_values = ops.sqrt(column_sums(axes * axes))
    basis = axes / (singular_values + TINY) * (1 - column_sums(side.padding))
    eigenvalues = norm * ops.maximum(singular_values - _SHIFT, 0.0)

    rest_count = ops.maximum(side.size - RANK, 0.0)
    rest_sum = ops.maximum(1 - total(eigenvalues), 0.0) * ops.sign(rest_count)
    rest = rest_sum / (rest_count + TINY)
    damping = settings.damping / side.size
    shrinkage = ops.sqrt((rest + damping) / (ops.maximum(eigenvalues, rest) + damping)) - 1
    return Factor(basis, basis * eigenvalues, shrinkage)


def _add_to_sketch(factor: Factor, x: Tensor, product: Tensor, share: Tensor) -> Factor:
    """Averages in `product`, which is the covariance of `x` times the basis, at a trace of 1."""
    trace = total(x * x) + TINY
    return factor._replace(sketch=lerp(factor.sketch, product / trace, share))


def _radial_share(sample: Sample) -> Tensor:
    """Returns Σⱼ(ΣᵢGᵢⱼWᵢⱼ)² / Σᵢⱼ(GᵢⱼWᵢⱼ)², which is 0 if no column's scale affects the loss."""
    products = sample.gradient * sample.weights
    along_columns = total(column_sums(products) ** 2) + TINY
    return along_columns / (total(products * products) + TINY)


def _observe_inputs(
    old: InputStatistics, noise: Tensor, shapes: Shapes, now: Tick, settings: Settings
) -> tuple[InputStatistics, Tensor]:
    """Returns the inputs' new statistics, and h, which is 1 for each bias that affects the loss.

        εᵢ ⇐ ⟨Eᵢ,Eᵢ⟩/⟨E,E⟩        χᵢ ⇐ ⟨Eᵢ,E₀⟩/⟨E,E⟩
        μᵢ = h χᵢ/ε₀        vᵢ = max(εᵢ − μᵢχᵢ, (10⁻⁵ + 1/t²) εᵢ)

    E is `noise`, the gradient minus the momentum. The bias's input is always 1, so regressing each
    row of E on row 0 gives that input's mean μ and variance v.
    """
    share = now.sample_share
    squares = row_sums(noise * noise)
    trace = total(squares) + TINY
    energy = lerp(old.energy, squares / trace, share)
    # A matrix product would be in TF32 on a GPU, too coarse for inputs with a large offset.
    cross = lerp(old.cross, row_sums(noise * noise[:, :1]) / trace, share)

    bias_energy = energy[:, :1]
    mean_energy = total(energy) / shapes.left.size
    # A bias before a batch norm, or that of attention's keys, has only rounding for a gradient.
    is_large = bias_energy > _MIN_LIVE_BIAS_ENERGY * mean_energy
    explained = (1 - share) * total(cross * cross)
    is_correlated = explained > _MIN_LIVE_BIAS_CORRELATION * bias_energy * total(energy)
    is_live = is_large | is_correlated

    mean = ops.where(is_live, cross / (bias_energy + TINY), 0.0) * shapes.is_input
    min_variance = (_MIN_VARIANCE + 1 / now.age**2) * energy
    variance = ops.maximum(energy - mean * cross, min_variance) * shapes.is_input

    if shapes.kind is Kind.KERNEL:
        damping = (settings.unit_damping + 1 / now.age) * _geometric_mean(variance)
        input_variance = variance + damping
    else:
        input_variance = mean_energy
    bias_variance = ops.where(is_live, bias_energy, mean_energy)
    squared_unit = shapes.is_input * input_variance + shapes.is_bias * bias_variance
    inputs = InputStatistics(energy, cross, mean, variance, (squared_unit + TINY) ** -0.5)
    return inputs, backends.indicator(is_live, like=energy)


def _geometric_mean(x: Tensor) -> Tensor:
    """Returns the geometric mean of each matrix's positive entries. None may be negative."""
    is_positive = ops.sign(x)
    log_sum = total(is_positive * ops.log(x + TINY))
    return ops.exp(log_sum / ops.maximum(total(is_positive), 1.0))
