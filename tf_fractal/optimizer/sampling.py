"""Learns each layer's statistics from a sample of the gradients, as pure functions."""

from typing import Any

from tf_fractal.optimizer import backends, stages
from tf_fractal.optimizer.backends import Tensor, as_numbers, lerp, matmul, ops
from tf_fractal.optimizer.buckets import Bucket, Layers, Side, State
from tf_fractal.optimizer.clock import Tick
from tf_fractal.optimizer.layouts import Kind
from tf_fractal.optimizer.reductions import column_sums, length, row_sums, total
from tf_fractal.optimizer.settings import RANK, TINY, Settings
from tf_fractal.optimizer.state import Factor, Inputs, Scalars, Statistics

_SHIFT = 2e-3  # keeps a sketch's weakest directions above float32's rounding


def sample_if_due(
    matrices: dict[Bucket, stages.Matrices],
    state: State,
    is_finite: Tensor,
    now: Tick,
    settings: Settings,
) -> dict[str, Tensor]:
    """Returns the stored statistics, which on most updates are as they were."""
    stored = {name: state[name] for bucket in matrices for name in bucket.statistics_keys}
    if not stored:
        return {}
    arrays = [(own.gradient, own.momentum, own.weights.values) for own in matrices.values()]

    def sample(stored: State, arrays: list[Any], is_finite: Tensor, now: Tick) -> State:
        changes: dict[str, Tensor] = {}
        for bucket, own in zip(matrices, arrays, strict=True):
            new = _sampled(bucket, bucket.load_statistics(stored), own, now, settings)
            changes |= bucket.store_statistics(stored, new)
        return {name: ops.where(is_finite, changes[name], old) for name, old in stored.items()}

    return backends.either(
        now.samples,
        lambda: backends.rarely_run(sample)(stored, arrays, is_finite, now),
        lambda: stored,
    )


def _sampled(
    bucket: Bucket, old: Statistics, arrays: tuple[Tensor, ...], now: Tick, settings: Settings
) -> Statistics:
    """Returns a bucket's statistics after a sample of its gradient, momentum and weights."""
    layers = bucket.layers
    gradient, momentum, weights = arrays
    scalars = backends.either(
        now.age > 1,
        lambda: old.scalars,
        lambda: observe_first_weights(old.scalars, weights, layers, now),
    )
    new = observe(old._replace(scalars=scalars), gradient, momentum, weights, layers, now, settings)
    factors = {name: getattr(new, name) for name in ("left", "right") if getattr(new, name)}

    def refreshed() -> dict[str, Any]:
        return {name: refresh(x, getattr(layers, name), settings) for name, x in factors.items()}

    if not factors:
        return new
    return new._replace(**backends.either(now.refreshes, refreshed, lambda: factors))


def observe_first_weights(scalars: Scalars, weights: Tensor, layers: Layers, now: Tick) -> Scalars:
    """Measures the first kernel's size, and whether it has been trained.

    Training makes the singular values less even than a random matrix's, for which
    dk/(d + k + 1) · ‖WᵀW‖² / ‖W‖⁴ is about 1.
    """
    kernel = weights[:, 1:]
    inputs = layers.inputs
    outputs = layers.right.size
    squared_norm = total(kernel * kernel)
    unit = kernel * (squared_norm + TINY) ** -0.5
    gram = matmul(unit, unit, transposed=0 if kernel.shape[2] < kernel.shape[1] else 1)
    unevenness = inputs * outputs / (inputs + outputs + 1) * total(gram * gram)
    by_chance = 1 + 24 / ops.minimum(inputs, outputs)
    return scalars._replace(
        first_rms=ops.sqrt(squared_norm / (inputs * outputs)),
        pretrained=ops.clip((unevenness - by_chance) / 0.2, 0.0, 1.0) * (1 - now.began_fresh),
    )


def observe(
    old: Statistics,
    gradient: Tensor,
    momentum: Tensor,
    weights: Tensor,
    layers: Layers,
    now: Tick,
    settings: Settings,
) -> Statistics:
    """Returns the statistics after one more sample.

    Each side's covariance is that of the gradient once the other side is whitened, as in
    KL-Shampoo (Lin et al., 2025).
    """
    share = now.sample_share
    inputs, has_live_bias = _observe_inputs(old.inputs, gradient - momentum, layers, now, settings)
    standard = stages.standardize(gradient, inputs)
    left = old.left
    right = old.right
    if left is not None:
        x = stages.whiten(standard, None, old.right)
        left = _observe_factor(left, x, matmul(x, matmul(x, left.basis, transposed=0)), share)
    if right is not None:
        x = stages.whiten(standard, old.left, None)
        right = _observe_factor(right, x, matmul(x, matmul(x, right.basis), transposed=0), share)

    products = gradient * weights
    radial = (total(column_sums(products) ** 2) + TINY) / (total(products * products) + TINY)
    radial_share = lerp(old.scalars.radial_share, radial, share)
    scalars = old.scalars._replace(has_live_bias=has_live_bias, radial_share=radial_share)
    return Statistics(inputs, left, right, scalars)


def refresh(factor: Factor, side: Side, settings: Settings) -> Factor:
    """Takes one step of subspace iteration, and finds how much to shrink each direction.

        shrinkage = √((rest + damping/m) / (max(ℓ, rest) + damping/m)) − 1

    The side's size is m. The ℓ are its strongest eigenvalues, and `rest` is the others' mean.
    """
    norm = length(factor.sketch) + TINY
    axes = backends.principal_axes(factor.sketch / norm + _SHIFT * factor.basis, side.padding)
    lengths = ops.sqrt(column_sums(axes * axes))
    basis = axes / (lengths + TINY) * (1 - column_sums(side.padding))
    values = norm * ops.maximum(lengths - _SHIFT, 0.0)

    others = ops.maximum(side.size - RANK, 0.0)
    rest = ops.maximum(1 - total(values), 0.0) * ops.sign(others) / (others + TINY)
    damping = settings.damping / side.size
    shrinkage = ops.sqrt((rest + damping) / (ops.maximum(values, rest) + damping)) - 1
    return Factor(basis, basis * values, shrinkage)


def _observe_factor(factor: Factor, x: Tensor, product: Tensor, share: Tensor) -> Factor:
    """Adds `product`, which is x's covariance times the basis, at a trace of 1."""
    return factor._replace(sketch=lerp(factor.sketch, product / (total(x * x) + TINY), share))


def _observe_inputs(
    old: Inputs, noise: Tensor, layers: Layers, now: Tick, settings: Settings
) -> tuple[Inputs, Tensor]:
    """Regresses each row of the gradient's noise on the bias's row, whose input is always 1.

    Also returns 1 for each bias that is live.
    """
    share = now.sample_share
    squares = row_sums(noise * noise)
    trace = total(squares) + TINY
    energy = lerp(old.energy, squares / trace, share)
    # A matrix product would be in TF32 on a GPU, too coarse for inputs with a large offset.
    cross = lerp(old.cross, row_sums(noise * noise[:, :1]) / trace, share)

    # A bias before a batch norm, or that of attention's keys, has only rounding for a gradient.
    bias_energy = energy[:, :1]
    mean_energy = total(energy) / layers.left.size
    is_large = bias_energy > 1e-4 * mean_energy
    is_correlated = (1 - share) * total(cross * cross) > 0.4 * bias_energy * total(energy)
    is_live = is_large | is_correlated
    mean = ops.where(is_live, cross / (bias_energy + TINY), 0.0) * layers.is_input

    least = (1e-5 + 1 / now.age**2) * energy
    variance = ops.maximum(energy - mean * cross, least) * layers.is_input
    squared_unit = mean_energy
    if layers.kind is Kind.KERNEL:
        is_used = ops.sign(variance)
        usual = ops.exp(
            total(is_used * ops.log(variance + TINY)) / ops.maximum(total(is_used), 1.0)
        )
        squared_unit = variance + (settings.unit_damping + 1 / now.age) * usual
    of_bias = ops.where(is_live, bias_energy, mean_energy)
    squared_unit = layers.is_input * squared_unit + layers.is_bias * of_bias
    inputs = Inputs(energy, cross, mean, variance, (squared_unit + TINY) ** -0.5)
    return inputs, as_numbers(is_live, energy)
