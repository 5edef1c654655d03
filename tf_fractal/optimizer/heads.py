"""The loss's curvature in the outputs of a layer that feeds it."""

import math

import numpy as np

from tf_fractal.checks import Floats
from tf_fractal.optimizer.probe import Reading, Slopes

_FLAT, _SLOPED = 1e-3, 1e-2


def flat_rows(slopes: Slopes, reading: Reading, summed: bool) -> tuple[Floats, float]:
    """Finds the rows with a slope but no curvature, as under MAE or a saturated softmax.

    It also returns a curvature to assume for them: the least at which a parabola with the same
    slopes would stay above zero.
    """
    total = abs(reading.loss) * reading.kept / (reading.examples if summed else 1.0)
    implied = float(slopes.squares.sum(dtype=np.float64)) / (2 * total) if total else 0.0
    # A row that is already fitted has no curvature either, and needs none.
    is_sloped = slopes.squares > _SLOPED * slopes.squares.mean(dtype=np.float64)
    is_straight = slopes.bends < _FLAT * implied * slopes.squares.astype(np.float64)
    return (is_sloped & is_straight).astype(np.float64), implied


def is_flat(slopes: Slopes, reading: Reading, summed: bool) -> bool:
    """Whether most of the slope comes with no curvature."""
    flat = flat_rows(slopes, reading, summed)[0]
    return bool(flat @ slopes.squares > 0.9 * slopes.squares.sum(dtype=np.float64))


def head_curvature(
    slopes: Slopes, reading: Reading, summed: bool, columns: int
) -> tuple[float, float]:
    """Returns an example's curvature along its gradient, and an output's usual Newton step."""
    flat, implied = flat_rows(slopes, reading, summed)
    squares = slopes.squares.astype(np.float64)
    if not 0 < (total := squares.sum()) < math.inf:
        return 0.0, 0.0
    curvature = (
        np.maximum(slopes.bends, 0.0).sum(dtype=np.float64) + implied * flat @ squares
    ) / total
    if not 0 < curvature < math.inf:
        return 0.0, 0.0
    # A few confident mistakes have much slope and little curvature, so Newton's step is too long.
    curvature = max(curvature, min(implied, max(4, columns) * curvature))
    error = math.sqrt(total / len(squares) / columns) / curvature
    return curvature * len(squares) / reading.kept, error
