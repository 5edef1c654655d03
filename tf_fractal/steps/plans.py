"""A description of a Chebyshev cycle in a few plain numbers, which is easy to log and to store."""

import dataclasses

from tf_fractal.checks import Floats
from tf_fractal.steps.chebyshev import fractal_steps


@dataclasses.dataclass(frozen=True)
class Plan:
    """Describes a cycle of fractal steps, and how many times to run it.

    Attributes:
        min_curvature: m, the smallest curvature that the cycle covers.
        max_curvature: M, the largest. If it equals m, the rate is a constant 1/M.
        cycle_length: T, the number of steps in the cycle.
        reverse: Whether the largest step comes last instead of first.
        repeats: How many times the cycle is run.
    """

    min_curvature: float
    max_curvature: float
    cycle_length: int
    reverse: bool
    repeats: int = 1

    @property
    def updates(self) -> int:
        """The number of updates in all the repeats together."""
        return self.cycle_length * self.repeats

    def steps(self) -> Floats:
        """Returns the learning rates of one cycle."""
        return fractal_steps(
            self.min_curvature, self.max_curvature, self.cycle_length, self.reverse
        )
