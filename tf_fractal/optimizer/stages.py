"""The eight stages of the update rule, each a pure function, in the symbols of `docs/rule.md`.

Stages 2 to 7 work on a bucket: a batch of matrices whose rows are inputs and whose columns are
outputs. Row 0 is the bias, and i runs over the inputs. `x ⇐ y` moves the running mean x towards y.
Throughout, `shapes` has the bucket's sizes, `now` the update's numbers, and `settings` the rule's
constants.
"""

from collections.abc import Sequence
from typing import NamedTuple

from tf_fractal.optimizer import backends
from tf_fractal.optimizer.backends import Tensor, add_product, lerp, matmul, ops
from tf_fractal.optimizer.buckets import Shapes
from tf_fractal.optimizer.clock import Tick
from tf_fractal.optimizer.matrices import Weights, cosine, frobenius_norm, row_rms, total
from tf_fractal.optimizer.settings import TINY, Settings
from tf_fractal.optimizer.state import (
    AdamState,
    Factor,
    GradientScale,
    InputStatistics,
    LayerScalars,
)

# Float32 holds these two and their reciprocals.
_SMALLEST = 1e-37
_LARGEST = 1e37

_MIN_GAIN = 1e-4
_MIN_OUTPUT_SHARE = 1e-3  # The outputs count as at least this share of their first size.
_MIN_FIRST_RMS = 0.3  # It is in units of 1/√inputs.
_DECAY_AGREEMENT_SLOPE = 3  # The decay stops once the mean agreement reaches a third.
_MAX_DECAY_SHARE = 0.5
_MAX_BIAS_STEP = 0.5  # It is relative to the bias's size.
_ADAM_DAMPING = 1e-3  # It is relative to the mean velocity.
_MAX_NORMALIZED_RADIAL_SHARE = 0.1


class Clipped(NamedTuple):
    """Holds the result of `clip`.

    Attributes:
        gradients: Each bucket's gradient, in the new unit. All are 0 if any entry was not finite.
        scale: The new running mean of the norm, and the new unit.
        conversion: The factor that takes a momentum from the old unit to the new.
        is_finite: Whether every entry was finite.
    """

    gradients: list[Tensor]
    scale: GradientScale
    conversion: Tensor
    is_finite: Tensor


def clip(
    gradients: Sequence[Tensor], scale: GradientScale, now: Tick, settings: Settings
) -> Clipped:
    """Limits the whole model's gradient to a multiple of its recent norm (stage 1).

        G ← G · min(1, c n / ‖G‖)        n ⇐ ‖G‖

    G is `gradients`, with an array for each bucket. n is `scale.norm`, and c is
    `settings.clip_factor`.

    Reference: AutoClip (Seetharaman et al., 2020) also clips by the history of the norm.
    """
    norm, is_finite = _global_norm(gradients)
    scale = _clip_first_gradient(scale, norm, now, settings)

    has_history = scale.norm * (now.age - 1) > 0
    limit = ops.where(has_history, settings.clip_factor * scale.norm, norm)
    clipped_norm = ops.minimum(norm, limit)
    mean_norm = lerp(scale.norm, clipped_norm, now.momentum_share)
    mean_norm = ops.where(is_finite, mean_norm, scale.norm)

    # Momenta are stored divided by `unit`, a decaying maximum of the norm. It falls no faster
    # than the slowest running mean, which therefore cannot overflow.
    old_unit = ops.where(now.age > 1, scale.unit, 0 * scale.unit)
    unit = ops.maximum(clipped_norm, settings.beta_2**0.5 * old_unit)
    unit = ops.maximum(unit, _SMALLEST)

    # XLA would merge two successive divisions into one, by a product that can overflow.
    factor = (clipped_norm / unit) * (1 / ops.maximum(norm, _SMALLEST))
    clipped = [ops.where(is_finite, gradient * factor, 0.0) for gradient in gradients]
    return Clipped(clipped, GradientScale(mean_norm, unit), old_unit / unit, is_finite)


def _global_norm(gradients: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Returns the norm of all gradients together, or 0, and whether all entries are finite."""
    # Dividing by the largest entry first keeps the squares within float32's range.
    peaks = [ops.max(abs(gradient)) for gradient in gradients]
    peak = ops.clip(ops.max(ops.stack(peaks)), _SMALLEST, _LARGEST)
    inverse_peak = 1 / peak
    norms = ops.concatenate([frobenius_norm(gradient * inverse_peak) for gradient in gradients], 0)
    relative_norm = ops.sqrt(ops.sum(norms * norms))
    is_finite = ops.isfinite(relative_norm)
    norm = ops.minimum(peak * relative_norm, _LARGEST)
    return ops.where(is_finite, norm, 0.0), is_finite


def _clip_first_gradient(
    scale: GradientScale, norm: Tensor, now: Tick, settings: Settings
) -> GradientScale:
    """Limits the first gradient, which had no history, by the norm of the second.

    Scaling the unit scales every momentum that is stored in it.
    """
    excess = scale.norm / ops.maximum(settings.clip_factor * norm, _SMALLEST)
    is_second_update = abs(now.age - 2) < 0.5
    factor = ops.where((norm > 0) & (excess > 1) & is_second_update, 1 / excess, 1.0)
    return GradientScale(factor * scale.norm, factor * scale.unit)


def standardize(x: Tensor, inputs: InputStatistics) -> Tensor:
    """Returns the gradient that a layer would have if its inputs were standardized (stage 2).

        S(X)ᵢ = (Xᵢ − μᵢ X₀) / σᵢ        S(X)₀ = X₀ / σ₀

    X is `x`, a gradient or a momentum. μ is `inputs.mean`, and 1/σ is `inputs.inverse_unit`.

    Reference: this is a part of K-FAC's input factor (Martens and Grosse, 2015).
    """
    centred = add_product(x, -inputs.mean, x[:, :1])
    return centred * inputs.inverse_unit


def whiten(x: Tensor, left: Factor | None, right: Factor | None) -> Tensor:
    """Multiplies each side by a damped inverse square root of its covariance (stage 3).

        Z = A X D        A or D = 1 + U diag(shrinkage) Uᵀ

    X is `x`. A comes from `left` and D from `right`, and U is that factor's `basis`. A side whose
    factor is None is left as it is.

    Reference: Shampoo (Gupta et al., 2018), at a low rank as in Sketchy (Feinberg et al., 2023).
    """
    if left is not None:
        coordinates = matmul(left.basis, x, transpose_a=True)
        x = x + matmul(left.basis * left.shrinkage, coordinates)
    if right is not None:
        coordinates = matmul(x, right.basis)
        x = x + matmul(coordinates * right.shrinkage, right.basis, transpose_b=True)
    return x


def size(
    direction: Tensor,
    weights: Weights,
    inputs: InputStatistics,
    scalars: LayerScalars,
    relative_step: Tensor,
    shapes: Shapes,
) -> Tensor:
    """Returns a step that moves a layer's outputs by a given share of their own size (stage 4).

        Ω₀ = w √Σvᵢ        Ω = √(Ω₀ max(√Σvᵢ rms²Wᵢ, Ω₀/1000))
        Δ = relative_step · Ω Z / (σ √(π (Σvᵢ/σᵢ² + h)))

    Ω is the geometric mean of the outputs' sizes under the first weights and the present ones. Z
    is `direction`, W is `weights`, and w is `reference_rms`. The variances v and the deviations σ
    come from `inputs`. π is `scalars.power`, and h is `scalars.has_live_bias`.

    Reference: layer-wise rates, as in LARS (You et al., 2017) and μP (Yang et al., 2022).
    """
    reference = reference_rms(scalars, shapes)
    first_size = reference * ops.sqrt(total(inputs.variance))
    present_size = ops.sqrt(total(inputs.variance * weights.row_rms**2))
    started_small = scalars.first_rms < reference
    min_size = ops.where(started_small, first_size, _MIN_OUTPUT_SHARE * first_size)
    output_size = ops.sqrt(first_size * ops.maximum(present_size, min_size))

    effective_inputs = total(inputs.variance * inputs.inverse_unit**2) + scalars.has_live_bias
    factor = relative_step * output_size * (scalars.power * effective_inputs + TINY) ** -0.5
    return direction * (factor * inputs.inverse_unit)


def bound(
    step: Tensor,
    weights: Weights,
    reference: Tensor,
    rate: Tensor,
    shapes: Shapes,
    settings: Settings,
) -> Tensor:
    """Scales down each input's row of the step that is too large for its weights (stage 5).

        rms Δᵢ ≤ b η′ √(w max(rms Wᵢ, w))

    Δ is `step`, W is `weights`, w is `reference`, η′ is `rate`, and b is `settings.trust_ratio`.

    Reference: unit-wise clipping, as in adaptive gradient clipping (Brock et al., 2021).
    """
    row_size = ops.sqrt(reference * ops.maximum(weights.row_rms, reference))
    limit = settings.trust_ratio * rate * row_size
    factor = ops.minimum(limit / (row_rms(step, shapes) + TINY), 1.0)
    return step * ops.maximum(factor, shapes.is_bias)  # `unstandardize` bounds the bias.


def decay(
    step: Tensor, weights: Weights, scalars: LayerScalars, strength: Tensor, shapes: Shapes
) -> Tensor:
    """Adds weight decay, for as long as successive gradients are uncorrelated (stage 6).

        Δᵢ ← Δᵢ + min(strength · max(1 − 3|ā|, 0), 1/2) Wᵢ

    Δ is `step`, W is `weights`, and ā is `scalars.agreement`. `strength` is (1 − ν) η′ λ. The bias
    does not decay.

    Reference: AdamW (Loshchilov and Hutter, 2019), timed in epochs (Wang and Aitchison, 2024).
    """
    noisiness = ops.maximum(1 - _DECAY_AGREEMENT_SLOPE * abs(scalars.agreement), 0.0)
    share = ops.minimum(strength * noisiness, _MAX_DECAY_SHARE)
    return add_product(step, share * shapes.is_input, weights.values)


def unstandardize(
    step: Tensor, weights: Weights, inputs: InputStatistics, reference: Tensor, shapes: Shapes
) -> Tensor:
    """Undoes stage 2's centring: the bias cancels the kernel's step at the mean input.

        Δ₀ ← Δ₀ − Σ μᵢ Δᵢ

    The whole step then shrinks, if need be, until rms Δ₀ ≤ max(rms W₀, w, 1)/2. Δ is `step`, W is
    `weights`, μ is `inputs.mean`, and w is `reference`.
    """
    shift = backends.weighted_sum_of_rows(inputs.mean, weights.mask(step))
    bias_step_rms = row_rms(step[:, :1] - shift, shapes)
    bias_size = ops.maximum(ops.maximum(weights.row_rms[:, :1], reference), 1.0)
    factor = ops.minimum(_MAX_BIAS_STEP * bias_size / (bias_step_rms + TINY), 1.0)
    return add_product(step, shapes.is_bias, -shift) * factor


def rescale(
    step: Tensor, weights: Weights, scalars: LayerScalars, agreement: Tensor, strength: Tensor
) -> Tensor:
    """Shrinks or grows a whole layer whose gradients keep asking for another scale (stage 7).

        Δ ← Δ + strength · ρ³ W,  times max(α, 0)² if ρ < 0

    Δ is `step`, W is `weights`, ρ is `scalars.radial_sign`, and α is `agreement`. `strength` is
    (1 − ν) r η′ exp(−t/T₃), which fades over the first updates.

    Reference: the learnt scale of ScaledAdam (Yao et al., 2024).
    """
    is_growing = scalars.radial_sign < 0
    confidence = ops.where(is_growing, ops.maximum(agreement, 0.0) ** 2, 1.0)
    return add_product(step, strength * scalars.radial_sign**3 * confidence, weights.values)


def average(lags: Sequence[Tensor], steps: Sequence[Tensor], window: Tensor) -> list[Tensor]:
    """Updates the running mean W̄ of the weights, which is stored as the lag W̄ − W (stage 8).

        W̄ ← W̄ + (W − W̄) / window,  that is:  lag ← (lag + Δ) (1 − 1/window)

    `lags` and `steps` have each variable's lag and the Δ that was just subtracted from it. Unlike
    the mean itself, a lag stays small, and so harmless, if something else sets the weights.

    Reference: iterate averaging (Polyak and Juditsky, 1992).
    """
    return backends.scale_all(backends.add_all(lags, steps), 1 - 1 / window)


def adam(gradient: Tensor, state: AdamState, shapes: Shapes, now: Tick) -> tuple[Tensor, AdamState]:
    """Returns the direction and the new state of a vector, in place of stages 2 to 7.

        M ⇐ G        V ⇐ G²        direction = γ M / √(V + mean V/1000)

    G is `gradient`. M, V and γ are the `momentum`, the `velocity` and the `gain` of `state`.

    Reference: Adam (Kingma and Ba, 2015).
    """
    gain = next_gain(state.gain, cosine(gradient, state.momentum), now)
    momentum = lerp(state.momentum, gradient, now.momentum_share)
    velocity = lerp(state.velocity, gradient * gradient, now.velocity_share)
    damping = _ADAM_DAMPING * total(velocity) / shapes.right.size + TINY
    direction = gain * momentum / ops.sqrt(velocity + damping)
    return direction, AdamState(momentum, velocity, gain)


def next_gain(gain: Tensor, agreement: Tensor, now: Tick) -> Tensor:
    """Returns stage 4's gain, which warms up to 1, and backs off when successive gradients oppose.

        γ ← clip(γ exp(α/2 + 1/4), 10⁻⁴, 1)

    γ is `gain`, which starts from `now.first_gain` in each run, and α is `agreement`.

    Reference: hypergradient descent (Baydin et al., 2018).
    """
    gain = ops.where(now.run_age > 1, gain, backends.full_like(gain, now.first_gain))
    return ops.clip(gain * ops.exp(agreement / 2 + 1 / 4), _MIN_GAIN, 1.0)


def reference_rms(scalars: LayerScalars, shapes: Shapes) -> Tensor:
    """Returns w: the rms of the first kernel, or that of a usual one if it started near 0."""
    return ops.maximum(scalars.first_rms, _MIN_FIRST_RMS * shapes.inputs**-0.5)


def is_normalized(scalars: LayerScalars) -> Tensor:
    """Returns ν: 1 for a layer under a batch norm, whose columns' scales do not affect the loss."""
    is_scale_invariant = scalars.radial_share < _MAX_NORMALIZED_RADIAL_SHARE
    return backends.indicator(is_scale_invariant, like=scalars.radial_share)
