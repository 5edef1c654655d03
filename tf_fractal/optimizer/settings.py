"""The rule's tuned numbers. `docs/rule.md` shows where each one acts."""

from typing import NamedTuple

RANK = 32  # the directions that each side of a layer whitens
TINY = 1e-30  # keeps 0/0 at 0


class Settings(NamedTuple):
    """The same for every model. The benchmarks vary them, as traced values."""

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
