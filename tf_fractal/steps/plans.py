"""A Chebyshev cycle as a few plain numbers."""

import dataclasses

from tf_fractal.checks import Floats
from tf_fractal.steps.chebyshev import fractal_steps


@dataclasses.dataclass(frozen=True)
class Plan:
    """One cycle, which is run `repeats` times."""

    min_curvature: float
    max_curvature: float
    cycle_length: int
    reverse: bool
    repeats: int = 1

    @property
    def updates(self) -> int:
        return self.cycle_length * self.repeats

    def steps(self) -> Floats:
        return fractal_steps(
            self.min_curvature, self.max_curvature, self.cycle_length, self.reverse
        )
