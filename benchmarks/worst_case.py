"""The time of the exact worst case of 1,000 steps, beside a plain grid that only bounds it."""

import functools
from collections.abc import Callable

import numpy as np

import tf_fractal
from benchmarks import common
from tf_fractal.checks import Floats

LOW, HIGH, LENGTH = 1e-4, 1.0, 1000


def on_a_grid(steps: Floats) -> None:
    logs = np.log(np.abs(1 - np.outer(steps, np.linspace(LOW, HIGH, 8 * LENGTH))))
    for ordered in (logs, logs[::-1]):
        ordered.cumsum(0).max(1)


def row(name: str, steps: Floats) -> list[str]:
    runs: dict[str, Callable[[], object]] = {
        "exact": functools.partial(tf_fractal.theory.worst_case, steps, LOW, HIGH),
        "grid": functools.partial(on_a_grid, steps),
    }
    seconds = common.paired_seconds(runs, rounds=5)
    return [name, f"{np.median(seconds['exact']):.2f}", common.ratio(*seconds.values())]


if __name__ == "__main__":
    families: list[Callable[..., Floats]] = [
        tf_fractal.fractal_steps,
        tf_fractal.ascending_steps,
        tf_fractal.random_steps,
    ]
    common.print_table(
        ["Steps", "Seconds", "Ratio to a plain grid"],
        (row(family.__name__, family(LOW, HIGH, LENGTH)) for family in families),
    )
