"""PreconditionedSGD on the fixed tasks: its held-out loss over tuned Adam's.

Usage: python -m benchmarks.preconditioned [task ...]
"""

import sys
from collections.abc import Iterator

import numpy as np

import tf_fractal
from benchmarks import common
from benchmarks.store import remembered
from benchmarks.tasks.fixed import rivals
from benchmarks.tasks.fixed.suite import TASKS

OURS, ALONE = "With AutoFractal()", "Alone"


def loss(name: str, method: str, seed: int) -> float:
    def run() -> float:
        callbacks = [] if method == ALONE else [tf_fractal.AutoFractal()]
        return TASKS[name].run(tf_fractal.PreconditionedSGD, seed, *callbacks)

    return remembered("preconditioned", f"{name} | {method} | {seed}", run)


def rows(names: list[str]) -> Iterator[list[str]]:
    for name in names:
        ours = [loss(name, OURS, seed) for seed in rivals.seeds(name)]
        alone = None if TASKS[name].is_slow else loss(name, ALONE, 0)
        soap = rivals.median_loss(name, "SOAP") if TASKS[name].has_soap else None
        others = rivals.median_loss(name, rivals.UNTUNED), soap
        tuned, losses = (
            rivals.median_loss(name, rivals.ADAM),
            [np.median(ours), max(ours), alone, *others],
        )
        yield [name, *("" if x is None else f"{x / tuned:.3g}" for x in losses)]


if __name__ == "__main__":
    header = ["Task", OURS, "Its worst seed", ALONE, rivals.UNTUNED, "Tuned SOAP"]
    common.print_table(header, rows(sys.argv[1:] or list(TASKS)))
