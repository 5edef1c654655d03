"""AutoFractal against tuned rates on a 784-64-10 ReLU network and 20,000 MNIST images."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import keras
import numpy as np

import tf_fractal
from benchmarks import common

COUNT, SEEDS = 20000, range(5)
SGD = keras.optimizers.SGD

RIVALS: dict[str, Callable[[float], Any]] = {
    "Fractal, default cycle": lambda rate: SGD(tf_fractal.FractalSchedule(rate)),
    "Momentum 0.9": lambda rate: SGD(rate, momentum=0.9),
    "Fractal on momentum 0.9": lambda rate: SGD(tf_fractal.FractalSchedule(rate), momentum=0.9),
}


class Case(NamedTuple):
    batch_size: int
    updates: int
    constant_rates: tuple[float, ...]
    rival_rates: list[tuple[float, ...]]


CASES = [
    Case(4096, 384, (0.57, 0.8, 1.13), [(0.2, 0.28, 0.4), (0.4, 0.57, 0.8), (0.05, 0.1, 0.2)]),
    Case(64, 624, (0.4, 0.8, 1.13), [(0.05, 0.1, 0.2), (0.05, 0.1, 0.2)]),
]


def final_loss(optimizer: Any, batch_size: int, updates: int, seed: int, *callbacks: Any) -> float:
    keras.utils.set_random_seed(seed)
    data = common.mnist(COUNT)
    model = common.compiled(common.classifier((784,), [64]), optimizer)
    common.fit(model, common.batches(data, batch_size, seed), updates, *callbacks)
    return float(np.nan_to_num(common.whole_loss(model, data), nan=math.inf))


def row(case: Case, name: str, losses: list[float]) -> list[object]:
    return [case.batch_size, name, f"{np.median(losses):.3f}", f"{max(losses):.3f}"]


def auto_and_constant_rows(case: Case) -> Iterator[list[object]]:
    size, updates, grid, _ = case
    autos = [tf_fractal.AutoFractal() for _ in SEEDS]
    yield row(case, "AutoFractal", [final_loss(SGD(), size, updates, s, autos[s]) for s in SEEDS])
    losses = {rate: [final_loss(SGD(rate), size, updates, s) for s in SEEDS] for rate in grid}
    best = min(losses, key=lambda rate: np.median(losses[rate]))
    yield row(case, f"Constant, {best} of {', '.join(map(str, grid))}", losses[best])
    # The stream is endless and the run is one epoch, which is what counts as a pass.
    extra = round(np.median([auto.extra_passes for auto in autos]) * updates)
    longer = [final_loss(SGD(best), size, updates + extra, seed) for seed in SEEDS]
    yield row(case, f"The same, with {extra} more updates to match AutoFractal's passes", longer)


def rival_rows(case: Case) -> Iterator[list[object]]:
    """Each rival's rate is chosen on the first seed."""
    size, updates, _, grids = case
    for (name, build), grid in zip(RIVALS.items(), grids, strict=False):
        first = {rate: final_loss(build(rate), size, updates, SEEDS[0]) for rate in grid}
        best = min(first, key=first.__getitem__)
        rest = [final_loss(build(best), size, updates, seed) for seed in SEEDS[1:]]
        yield row(case, f"{name}, {best} of {', '.join(map(str, grid))}", [first[best], *rest])


if __name__ == "__main__":
    parts = (auto_and_constant_rows, rival_rows)
    common.print_table(
        ["Batch", "Method", "Median loss", "Worst loss"],
        (line for case in CASES for part in parts for line in part(case)),
    )
