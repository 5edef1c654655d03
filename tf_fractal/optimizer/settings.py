"""The tuned constants of the update rule."""

from typing import NamedTuple

RANK = 32  # The number of directions that are whitened on each side of a matrix.
TINY = 1e-30  # Added to denominators, so that 0/0 is 0.


class Settings(NamedTuple):
    """Holds the rule's constants, which are the same for every model.

    They form a record so that the benchmarks can vary them as traced values. The symbols are those
    of `docs/rule.md`.

    Attributes:
        peak_rate: η₀, the learning rate before it decays.
        hold_steps: T₁, the time scale of that decay in a run of unknown length.
        planned_hold_steps: T₂, its time scale in a run of known length.
        clip_factor: c, the largest gradient norm, as a multiple of the recent norms.
        beta_1: β₁, the decay of the momentum.
        beta_2: β₂, the decay of the second moments.
        unit_damping: δ₀, the damping of the inputs' variances, relative to a typical one.
        damping: δ, the damping of a covariance's eigenvalues, relative to their mean.
        first_gain: γ₀, the gain from which each layer warms up.
        depth_power: p, by which steps shrink with the number of matrices in the model.
        vector_scale: κᵥ, a factor on the steps of vectors.
        normalized_scale: κₙ, a factor on the steps of kernels that a batch norm follows.
        pretrained_scale: κₚ, a factor on the steps of pretrained kernels.
        trust_ratio: b, the largest step of a row, relative to its size times the learning rate.
        weight_decay: λ₀, the weight decay when it is unknown whether examples repeat.
        repeat_decay: λ₁, the scale of the weight decay once examples are known to repeat.
        rescale_rate: r, how fast a layer may change its overall scale.
        rescale_steps: T₃, the time scale over which that rescaling fades.
        average_steps: T₄, the longest window of the weights' average.
    """

    peak_rate: float = 0.08
    hold_steps: float = 50.0
    planned_hold_steps: float = 500.0
    clip_factor: float = 4.0
    beta_1: float = 0.83
    beta_2: float = 0.96
    unit_damping: float = 0.03
    damping: float = 0.2
    first_gain: float = 0.07
    depth_power: float = 0.2
    vector_scale: float = 0.5
    normalized_scale: float = 3.0
    pretrained_scale: float = 0.05
    trust_ratio: float = 3.0
    weight_decay: float = 0.25
    repeat_decay: float = 30.0
    rescale_rate: float = 2.5
    rescale_steps: float = 60.0
    average_steps: float = 100.0
