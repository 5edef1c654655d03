"""The eight stages of the rule, each a pure function. `docs/rule.md` has the same equations.

Stages 2 to 7 take a bucket: a batch of matrices whose rows are inputs and whose columns are
outputs, with the bias as the first row. `x ⇐ y` is a running mean.
"""

from collections.abc import Sequence
from typing import NamedTuple

from tf_fractal.optimizer import backends
from tf_fractal.optimizer.backends import Tensor, add_product, as_numbers, lerp, matmul, ops
from tf_fractal.optimizer.buckets import Layers
from tf_fractal.optimizer.clock import Tick
from tf_fractal.optimizer.layouts import Kind
from tf_fractal.optimizer.reductions import cosine, length, row_rms, total
from tf_fractal.optimizer.settings import TINY, Settings
from tf_fractal.optimizer.state import AdamState, Factor, GradientScale, Inputs, Scalars

_SMALLEST = 1e-37  # Float32 holds the reciprocals of these two.
_LARGEST = 1e37


class Clipped(NamedTuple):
    """The result of `clip`.

    Attributes:
        gradients: Each bucket's, in the new unit. They are 0 if any entry was not finite.
        scale: The new scale.
        conversion: The factor that takes a momentum from the old unit to the new.
        is_finite: Whether every entry was finite.
    """

    gradients: list[Tensor]
    scale: GradientScale
    conversion: Tensor
    is_finite: Tensor


class Weights(NamedTuple):
    """A bucket's weights, and what several stages read from them.

    Attributes:
        values: The matrices.
        row_rms: The size of each row's entries.
        is_kept: False for the entries that something else, such as pruning, holds at exactly 0.
    """

    values: Tensor
    row_rms: Tensor
    is_kept: Tensor | None

    @classmethod
    def of(cls, values: Tensor, layers: Layers, now: Tick) -> "Weights":
        """Reads a bucket's weights. Zeros that a layer starts with are not held."""
        sizes = row_rms(values, layers)
        if layers.kind is not Kind.KERNEL:
            return cls(values, sizes, None)
        is_begun = total(sizes[:, 1:]) * (now.age - 1) > 0
        may_be_held = is_begun & (layers.is_input > ops.zeros_like(sizes))
        return cls(values, sizes, (abs(values) > 0) | ~may_be_held)

    def kept(self, x: Tensor) -> Tensor:
        """Returns `x` with zeros where the weights are held."""
        return x if self.is_kept is None else ops.where(self.is_kept, x, 0.0)


class Matrices(NamedTuple):
    """A bucket's arrays after stage 1. The momentum is from before this update."""

    gradient: Tensor
    momentum: Tensor
    weights: Weights


def clip(
    gradients: Sequence[Tensor], scale: GradientScale, now: Tick, settings: Settings
) -> Clipped:
    """Stage 1. Limits the whole model's gradient G to a multiple of its recent norm n.

        G ← G · min(1, clip_factor · n / ‖G‖)        n ⇐ ‖G‖

    Source: clipping by the history of the norm, as in AutoClip (Seetharaman et al., 2020).
    """
    # Dividing by the largest entry first keeps the squares within float32's range.
    peak = ops.max(ops.stack([ops.max(abs(gradient)) for gradient in gradients]))
    peak = ops.clip(peak, _SMALLEST, _LARGEST)
    inverse_peak = 1 / peak
    lengths = ops.concatenate([length(gradient * inverse_peak) for gradient in gradients], 0)
    spread = ops.sqrt(ops.sum(lengths * lengths))
    is_finite = ops.isfinite(spread)
    norm = ops.where(is_finite, ops.minimum(peak * spread, _LARGEST), 0.0)

    # The first gradient had no history, so the second clips what is left of it.
    excess = scale.norm / ops.maximum(settings.clip_factor * norm, _SMALLEST)
    is_second = abs(now.age - 2) < 0.5
    hindsight = ops.where((norm > 0) & (excess > 1) & is_second, 1 / excess, 1.0)
    scale = GradientScale(hindsight * scale.norm, hindsight * scale.unit)

    has_history = scale.norm * (now.age - 1) > 0
    limit = ops.where(has_history, settings.clip_factor * scale.norm, norm)
    kept = ops.minimum(norm, limit)
    usual = ops.where(is_finite, lerp(scale.norm, kept, now.momentum_share), scale.norm)

    # Momenta are stored divided by `unit`, a decaying maximum of the norm. It falls no faster
    # than the slowest running mean, which then cannot overflow.
    old_unit = ops.where(now.age > 1, scale.unit, 0 * scale.unit)
    unit = ops.maximum(ops.maximum(kept, settings.beta_2**0.5 * old_unit), _SMALLEST)
    factor = (kept / unit) * (1 / ops.maximum(norm, _SMALLEST))
    clipped = [ops.where(is_finite, gradient * factor, 0.0) for gradient in gradients]
    return Clipped(clipped, GradientScale(usual, unit), old_unit / unit, is_finite)


def standardize(gradient: Tensor, inputs: Inputs) -> Tensor:
    """Stage 2. Returns the gradient that a layer would have if its inputs were standardized.

        S(G)ᵢ = (Gᵢ − μᵢ G₀) / σᵢ

    Row 0 is the bias's, and input i has the mean μᵢ and the damped deviation σᵢ.

    Source: the input factor of K-FAC (Martens and Grosse, 2015), in part.
    """
    return add_product(gradient, -inputs.mean, gradient[:, :1]) * inputs.inverse_unit


def whiten(x: Tensor, left: Factor | None, right: Factor | None) -> Tensor:
    """Stage 3. Multiplies each side by a damped inverse square root of its covariance.

        Z = A X D        A or D = 1 + U diag(shrinkage) Uᵀ

    U holds that side's strongest directions.

    Source: Shampoo (Gupta et al., 2018), at a low rank as in Sketchy (Feinberg et al., 2023).
    """
    if left is not None:
        x = x + matmul(left.basis * left.shrinkage, matmul(left.basis, x, transposed=0))
    if right is not None:
        x = x + matmul(matmul(x, right.basis) * right.shrinkage, right.basis, transposed=1)
    return x


def size(
    direction: Tensor,
    weights: Weights,
    inputs: Inputs,
    scalars: Scalars,
    share: Tensor,
    layers: Layers,
) -> Tensor:
    """Stage 4. Returns a step that moves a layer's outputs by `share` of their own size Ω.

        Δᵢ = share · Ω · Zᵢ / (σᵢ √(π · (Σ vᵢ/σᵢ² + h)))

    Ω is the geometric mean of the outputs' sizes under the first weights and the present ones.
    Input i has the variance vᵢ, π is the power of Z, and h is 1 for a live bias.

    Source: layer-wise rates, as in LARS (You et al., 2017) and μP (Yang et al., 2022).
    """
    first_rms = floored_rms(scalars, layers)
    first = first_rms * ops.sqrt(total(inputs.variance))
    present = ops.sqrt(total(inputs.variance * weights.row_rms**2))
    least = ops.where(scalars.first_rms < first_rms, first, 1e-3 * first)
    output_size = ops.sqrt(first * ops.maximum(present, least))
    input_count = total(inputs.variance * inputs.inverse_unit**2) + scalars.has_live_bias
    factor = share * output_size * (scalars.power * input_count + TINY) ** -0.5
    return direction * (factor * inputs.inverse_unit)


def bound(
    step: Tensor,
    weights: Weights,
    first_rms: Tensor,
    rate: Tensor,
    layers: Layers,
    settings: Settings,
) -> Tensor:
    """Stage 5. Limits each input's row of the step, by its first size w and its present one.

        rms Δᵢ ≤ trust_ratio · rate · √(w · max(rms Wᵢ, w))

    Source: unit-wise clipping, as in adaptive gradient clipping (Brock et al., 2021).
    """
    row_size = ops.sqrt(first_rms * ops.maximum(weights.row_rms, first_rms))
    factor = ops.minimum(
        settings.trust_ratio * rate * row_size / (row_rms(step, layers) + TINY), 1.0
    )
    return step * ops.maximum(factor, layers.is_bias)


def decay(
    step: Tensor, weights: Weights, scalars: Scalars, strength: Tensor, layers: Layers
) -> Tensor:
    """Stage 6. Adds weight decay, for as long as successive gradients are uncorrelated.

        Δᵢ ← Δᵢ + min(strength · max(1 − 3|ā|, 0), ½) · Wᵢ

    The strength is the rate times λ, and ā is the mean agreement. The bias does not decay.

    Source: AdamW (Loshchilov and Hutter, 2019), timed in epochs (Wang and Aitchison, 2024).
    """
    is_noise = ops.maximum(1 - 3 * abs(scalars.agreement), 0.0)
    share = ops.minimum(strength * is_noise, 0.5)
    return add_product(step, share * layers.is_input, weights.values)


def unstandardize(
    step: Tensor, weights: Weights, inputs: Inputs, first_rms: Tensor, layers: Layers
) -> Tensor:
    """Undoes stage 2's centring: the bias takes up the kernel's move at the mean input.

        Δ₀ ← Δ₀ − Σ μᵢ Δᵢ

    The whole step then shrinks, if need be, so that rms Δ₀ ≤ ½ max(rms W₀, w, 1).
    """
    taken_up = backends.weighted_rows(inputs.mean, weights.kept(step))
    bias_rms = row_rms(step[:, :1] - taken_up, layers)
    limit = 0.5 * ops.maximum(ops.maximum(weights.row_rms[:, :1], first_rms), 1.0)
    factor = ops.minimum(limit / (bias_rms + TINY), 1.0)
    return add_product(step, layers.is_bias, -taken_up) * factor


def rescale(
    step: Tensor,
    weights: Weights,
    scalars: Scalars,
    agreement: Tensor,
    strength: Tensor,
) -> Tensor:
    """Stage 7. Shrinks or grows a whole layer whose gradients keep asking for another scale.

        Δ ← Δ + strength · ρ³ · W, times max(agreement, 0)² if ρ < 0

    ρ is the running mean of sign⟨G, W⟩. The strength fades over the first updates.

    Source: the learnt scale of ScaledAdam (Yao et al., 2024).
    """
    caution = ops.where(scalars.radial_sign < 0, ops.maximum(agreement, 0.0) ** 2, 1.0)
    return add_product(step, strength * scalars.radial_sign**3 * caution, weights.values)


def average(lags: Sequence[Tensor], steps: Sequence[Tensor], window: Tensor) -> list[Tensor]:
    """Stage 8. Keeps the running mean W̄ of the weights, as its lag behind them.

        W̄ ← W̄ + (W − W̄) / window

    A lag stays small, and so harmless, if something else sets the weights.

    Source: iterate averaging (Polyak and Juditsky, 1992).
    """
    return backends.scale_all(backends.add_all(lags, steps), 1 - 1 / window)


def adam(
    gradient: Tensor, state: AdamState, layers: Layers, now: Tick, settings: Settings
) -> tuple[Tensor, AdamState]:
    """Returns the direction and the new state of a vector, which skips stages 2 to 7.

        M ⇐ G        V ⇐ G²        Z = gain · M / √(V + mean V / 1000)

    Source: Adam (Kingma and Ba, 2015).
    """
    gain = next_gain(state.gain, cosine(gradient, state.momentum), now, settings)
    momentum = lerp(state.momentum, gradient, now.momentum_share)
    velocity = lerp(state.velocity, gradient * gradient, now.velocity_share)
    damping = 1e-3 * total(velocity) / layers.right.size + TINY
    return gain * momentum / ops.sqrt(velocity + damping), AdamState(momentum, velocity, gain)


def next_gain(gain: Tensor, agreement: Tensor, now: Tick, settings: Settings) -> Tensor:
    """Returns stage 4's gain, which warms up to 1, and backs off when gradients oppose.

        γ ← clip(γ · exp((agreement + ½) / 2), 10⁻⁴, 1)

    Source: hypergradient descent (Baydin et al., 2018).
    """
    gain = ops.where(now.run_age > 1, gain, 0 * gain + now.first_gain)
    return ops.clip(gain * ops.exp(agreement / 2 + 0.25), 1e-4, 1.0)


def floored_rms(scalars: Scalars, layers: Layers) -> Tensor:
    """Returns w: the first kernel's size, or a usual one if it started near 0."""
    return ops.maximum(scalars.first_rms, 0.3 * layers.inputs**-0.5)


def is_normalized(scalars: Scalars) -> Tensor:
    """Returns 1 for a layer under a batch norm, where no gradient changes a column's length."""
    return as_numbers(scalars.radial_share < 0.1, scalars.radial_share)
