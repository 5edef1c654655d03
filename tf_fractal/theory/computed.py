"""Worst cases of any step sequence, computed rather than bounded.

On a Chebyshev grid of 8n intervals, a polynomial of degree n comes within a factor cos(π/16)
of its maximum (Ehlich and Zeller). So the grid finds every peak that could be the highest,
and Newton's method climbs each one. All values are kept as logarithms.
"""

import dataclasses
import math
import sys

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tf_fractal import checks
from tf_fractal.checks import Floats

STEP_LIMIT = 2**13  # The cost grows with the square of the length.

_OVERSAMPLING = 8
_GRID_SHORTFALL = -math.log(math.cos(math.pi / (2 * _OVERSAMPLING)))
_NEWTON_STEPS = 4
_BLOCK_VALUES = 2**16


def _exp(logarithm: float) -> float:
    return math.exp(logarithm) if logarithm < math.log(sys.float_info.max) else math.inf


@dataclasses.dataclass(frozen=True)
class WorstCase:
    """Natural logarithms of a sequence's worst cases; the properties give the plain values."""

    log_factor: float
    log_excursion: float
    log_noise_gain: float

    @property
    def factor(self) -> float:
        """‖p_{1:T}‖: the most of the error that is left after the last step."""
        return _exp(self.log_factor)

    @property
    def excursion(self) -> float:
        """The largest ‖p_{1:t}‖ for t ≥ 1: the farthest an iterate gets from the optimum."""
        return _exp(self.log_excursion)

    @property
    def noise_gain(self) -> float:
        """Σ_s ‖p_{s:T}‖: the error at the end, for a unit perturbation before each step."""
        return _exp(self.log_noise_gain)


def worst_case(steps: ArrayLike, min_curvature: float, max_curvature: float) -> WorstCase:
    """Returns the final factor, largest excursion and noise gain of `steps`.

    >>> result = worst_case([4.0, 1.0], 0.25, 1.0)
    >>> round(result.factor, 4), round(result.excursion, 4), round(result.noise_gain, 4)
    (0.5625, 3.0, 1.3125)
    """
    sequence, grid = _prepare(steps, min_curvature, max_curvature)
    prefixes = _log_prefix_norms(sequence, grid)
    suffixes = _log_prefix_norms(sequence[::-1], grid)
    return WorstCase(
        float(prefixes[-1]), float(prefixes.max()), float(np.logaddexp.reduce(suffixes))
    )


def worst_case_factor(steps: ArrayLike, min_curvature: float, max_curvature: float) -> float:
    """Returns the largest |∏ (1 − ηλ)| over λ in [m, M], for any steps η."""
    sequence, grid = _prepare(steps, min_curvature, max_curvature)
    return _exp(_log_prefix_norms(sequence, grid, skip=len(sequence) - 1)[0])


def _prepare(steps: ArrayLike, min_curvature: float, max_curvature: float) -> tuple[Floats, Floats]:
    """Returns the steps and the grid, in units where M = 1."""
    low, high = checks.curvatures(min_curvature, max_curvature)
    sequence = checks.positive_sequence("steps", steps, STEP_LIMIT)
    if (largest := float(sequence.max())) * high == math.inf:
        raise ValueError(
            "`steps` times `max_curvature` must be finite. "
            f"Received: a step of {largest}, max_curvature={high}"
        )
    half_angles = np.linspace(0, np.pi / 2, _OVERSAMPLING * max(len(sequence), 8) + 1)
    return sequence * high, np.unique(low / high + (1 - low / high) * np.sin(half_angles) ** 2)


def _log_prefix_norms(steps: Floats, grid: Floats, skip: int = 0) -> Floats:
    """Returns log ‖p_{1:t}‖ for each t above `skip`."""
    heights = np.zeros(len(grid))
    norms = []
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        for count, step in enumerate(steps, 1):
            heights += np.log(np.abs(1 - step * grid))
            if count > skip:
                norms.append(_highest_peak(steps[:count], grid, heights))
    return np.array(norms)


def _candidate_peaks(heights: Floats, best: float) -> NDArray[np.intp]:
    """Returns the grid's local maxima that could be the highest; a plateau counts once."""
    near = np.flatnonzero(heights >= best - _GRID_SHORTFALL)
    rises = (heights[near] > heights[near - 1]) | (near == 0)
    return near[rises & (heights[near] >= heights.take(near + 1, mode="clip"))]


def _highest_peak(steps: Floats, grid: Floats, heights: Floats) -> float:
    best = float(heights.max())
    peaks = _candidate_peaks(heights, best)
    block = max(1, _BLOCK_VALUES // len(steps))
    for start in range(0, len(peaks), block):
        chosen = peaks[start : start + block]
        points = grid[chosen]
        left, right = grid.take(chosen - 1, mode="clip"), grid.take(chosen + 1, mode="clip")
        for _ in range(_NEWTON_STEPS):
            # log|p| has slope Σ 1/(λ − root) and second derivative −Σ 1/(λ − root)².
            inverse = 1 / (points[:, None] - 1 / steps)
            move = inverse.sum(1) / np.einsum("ij,ij->i", inverse, inverse)
            points = np.clip(points + move, left, right)
        climbed = np.log(np.abs(1 - points[:, None] * steps)).sum(1)
        best = float(np.fmax.reduce(climbed, initial=best))
    return best
