"""Worst cases of any step sequence on quadratics, computed rather than bounded.

Each is the maximum of a polynomial |∏ (1 − ηλ)| over the curvatures λ. On a Chebyshev grid of 8n
intervals, a polynomial of degree n comes within a factor cos(π/16) of its maximum (Ehlich and
Zeller). So the grid finds every peak that could be the highest, and Newton's method climbs each
one. All values are kept as logarithms, since a bad order of the steps overflows float64.
"""

import dataclasses
import math
import sys

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tf_fractal import checks
from tf_fractal.checks import Floats

MAX_STEPS = 2**13  # The cost grows with the square of the length.

_INTERVALS_PER_STEP = 8
_MIN_INTERVALS = 64
# The most by which the grid's highest logarithm can fall short of the true one.
_GRID_SHORTFALL = -math.log(math.cos(math.pi / (2 * _INTERVALS_PER_STEP)))
_NEWTON_ITERATIONS = 4
_MAX_ARRAY_SIZE = 2**16  # Peaks are climbed in groups, to bound the memory.
_LOG_OF_LARGEST_FLOAT = math.log(sys.float_info.max)


@dataclasses.dataclass(frozen=True)
class WorstCase:
    """Holds the worst cases of a step sequence on quadratics, as `worst_case` finds them.

    The fields are natural logarithms, which stay finite when a sequence blows up. The properties
    `factor`, `excursion` and `noise_gain` give the plain values, or infinity if those overflow.

    Attributes:
        log_factor: The logarithm of `factor`.
        log_excursion: The logarithm of `excursion`.
        log_noise_gain: The logarithm of `noise_gain`.

    Examples:
        >>> import tf_fractal
        >>> steps = tf_fractal.descending_steps(1e-4, 1.0, 8)
        >>> worst = tf_fractal.theory.worst_case(steps, 1e-4, 1.0)
        >>> round(worst.excursion), round(worst.log_excursion, 1)
        (5751, 8.7)
    """

    log_factor: float
    log_excursion: float
    log_noise_gain: float

    @property
    def factor(self) -> float:
        """The largest share of the error that is left after the last step, ‖p(1:T)‖."""
        return _exp_or_infinity(self.log_factor)

    @property
    def excursion(self) -> float:
        """The most that the error is multiplied by on the way: the largest ‖p(1:t)‖ for t ≥ 1."""
        return _exp_or_infinity(self.log_excursion)

    @property
    def noise_gain(self) -> float:
        """The most error that a unit perturbation before each step leaves: the sum of ‖p(s:T)‖."""
        return _exp_or_infinity(self.log_noise_gain)


def worst_case(steps: ArrayLike, min_curvature: float, max_curvature: float) -> WorstCase:
    """Computes the worst that a sequence of steps can do on a quadratic.

    Args:
        steps: Up to 8,192 positive step sizes, in the order in which they are taken.
        min_curvature: m, the smallest curvature that the quadratic may have.
        max_curvature: M, the largest.

    Returns:
        A `WorstCase`, with the error left at the end, the largest on the way, and the noise gain.

    Examples:
        >>> from tf_fractal import theory
        >>> worst = theory.worst_case([4.0, 1.0], 0.25, 1.0)
        >>> round(worst.factor, 4), round(worst.excursion, 4), round(worst.noise_gain, 4)
        (0.5625, 3.0, 1.3125)
    """
    sequence, grid = _scaled_steps_and_grid(steps, min_curvature, max_curvature)
    prefixes = _log_prefix_norms(sequence, grid)
    suffixes = _log_prefix_norms(sequence[::-1], grid)
    return WorstCase(
        log_factor=float(prefixes[-1]),
        log_excursion=float(prefixes.max()),
        log_noise_gain=float(np.logaddexp.reduce(suffixes)),
    )


def worst_case_factor(steps: ArrayLike, min_curvature: float, max_curvature: float) -> float:
    """Computes the largest share of the error that a sequence of steps can leave on a quadratic.

    This is `worst_case(...).factor`, at a lower cost. It does not depend on the steps' order.

    Args:
        steps: Up to 8,192 positive step sizes η.
        min_curvature: m, the smallest curvature that the quadratic may have.
        max_curvature: M, the largest.

    Returns:
        The largest |∏ (1 − ηλ)| for λ from m to M. Above 1, repeating the steps can diverge.

    Examples:
        >>> from tf_fractal import theory
        >>> round(theory.worst_case_factor([4.0, 1.0], 0.25, 1.0), 4)
        0.5625
    """
    sequence, grid = _scaled_steps_and_grid(steps, min_curvature, max_curvature)
    (log_factor,) = _log_prefix_norms(sequence, grid, shortest=len(sequence))
    return _exp_or_infinity(log_factor)


def _exp_or_infinity(logarithm: float) -> float:
    """Returns the exponential, or infinity where `math.exp` would raise an overflow."""
    if logarithm < _LOG_OF_LARGEST_FLOAT:
        return math.exp(logarithm)
    return math.inf


def _scaled_steps_and_grid(
    steps: ArrayLike, min_curvature: float, max_curvature: float
) -> tuple[Floats, Floats]:
    """Checks the arguments, and returns the steps and a grid of curvatures in units where M = 1."""
    low, high = checks.curvatures(min_curvature, max_curvature)
    sequence = checks.positive_sequence("steps", steps, MAX_STEPS)
    largest_step = float(sequence.max())
    if largest_step * high == math.inf:
        raise ValueError(
            "`steps` times `max_curvature` must be finite. "
            f"Received: a step of {largest_step}, max_curvature={high}"
        )
    intervals = max(_INTERVALS_PER_STEP * len(sequence), _MIN_INTERVALS)
    half_angles = np.linspace(0, np.pi / 2, intervals + 1)
    scaled_low = low / high
    grid = scaled_low + (1 - scaled_low) * np.sin(half_angles) ** 2
    return sequence * high, np.unique(grid)


def _log_prefix_norms(steps: Floats, grid: Floats, shortest: int = 1) -> Floats:
    """Returns log ‖p(1:t)‖ for each t from `shortest` to the number of steps."""
    heights = np.zeros(len(grid))  # log |p| at each point of the grid
    norms = []
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        for count, step in enumerate(steps, 1):
            heights += np.log(np.abs(1 - step * grid))
            if count >= shortest:
                norms.append(_highest_peak(steps[:count], grid, heights))
    return np.array(norms)


def _highest_peak(steps: Floats, grid: Floats, heights: Floats) -> float:
    """Returns the maximum of log |p|, given its heights on the grid."""
    highest = float(heights.max())
    peaks = _candidate_peaks(heights, highest)
    group_size = max(1, _MAX_ARRAY_SIZE // len(steps))
    for start in range(0, len(peaks), group_size):
        climbed = _climb(steps, grid, peaks[start : start + group_size])
        highest = float(np.fmax.reduce(climbed, initial=highest))  # `fmax` passes over NaN.
    return highest


def _candidate_peaks(heights: Floats, highest: float) -> NDArray[np.intp]:
    """Returns the indices of the local maxima that could be the highest. A plateau counts once."""
    indices = np.flatnonzero(heights >= highest - _GRID_SHORTFALL)
    is_above_left = (heights[indices] > heights[indices - 1]) | (indices == 0)
    is_not_below_right = heights[indices] >= heights.take(indices + 1, mode="clip")
    return indices[is_above_left & is_not_below_right]


def _climb(steps: Floats, grid: Floats, peaks: NDArray[np.intp]) -> Floats:
    """Returns the height of log |p| at the top of each peak, found by Newton's method."""
    points = grid[peaks]
    left = grid.take(peaks - 1, mode="clip")
    right = grid.take(peaks + 1, mode="clip")
    roots = 1 / steps
    for _ in range(_NEWTON_ITERATIONS):
        # log |p| has slope Σ 1/(λ − root) and second derivative −Σ 1/(λ − root)².
        inverse_distances = 1 / (points[:, None] - roots)
        slopes = inverse_distances.sum(axis=1)
        concavities = np.einsum("ij,ij->i", inverse_distances, inverse_distances)
        points = np.clip(points + slopes / concavities, left, right)
    factors = 1 - points[:, None] * steps
    return np.log(np.abs(factors)).sum(axis=1)
