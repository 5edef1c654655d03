"""Measures the time of `theory.worst_case` on 1,000 steps, beside a grid that only estimates it.

Usage: python -m benchmarks.worst_case
"""

import functools
from collections.abc import Callable

import numpy as np

import tf_fractal
from benchmarks import markdown, profiling
from tf_fractal.checks import Floats

_MIN_CURVATURE = 1e-4
_MAX_CURVATURE = 1.0
_LENGTH = 1000


def search_a_grid(steps: Floats) -> None:
    """Does the work of finding the largest growth over each prefix and suffix, on a grid."""
    curvatures = np.linspace(_MIN_CURVATURE, _MAX_CURVATURE, 8 * _LENGTH)
    log_factors = np.log(np.abs(1 - np.outer(steps, curvatures)))
    for ordered in (log_factors, log_factors[::-1]):
        ordered.cumsum(0).max(1)


def row(family: Callable[..., Floats]) -> list[str]:
    """Returns a family's name, the seconds of its exact worst case, and their ratio to a grid's."""
    steps = family(_MIN_CURVATURE, _MAX_CURVATURE, _LENGTH)
    runs: dict[str, Callable[[], object]] = {
        "exact": lambda: tf_fractal.theory.worst_case(steps, _MIN_CURVATURE, _MAX_CURVATURE),
        "grid": functools.partial(search_a_grid, steps),
    }
    exact, grid = profiling.paired_seconds(runs, rounds=5).values()
    return [family.__name__, f"{np.median(exact):.2f}", markdown.paired_ratio(exact, grid)]


if __name__ == "__main__":
    families: list[Callable[..., Floats]] = [
        tf_fractal.fractal_steps,
        tf_fractal.ascending_steps,
        tf_fractal.random_steps,
    ]
    markdown.print_table(["Steps", "Seconds", "Ratio to a plain grid"], map(row, families))
