"""AutoFractal against tuned rates on a 784-64-10 ReLU network and 20,000 MNIST images."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import keras
import numpy as np

import tf_fractal
from benchmarks import common

COUNT, SEEDS = 20000, range(5)
SGD = keras.optimizers.SGD

METHODS: dict[str, Callable[[float], Any]] = {
    "Constant": SGD,
    "Fractal, default cycle": lambda rate: SGD(tf_fractal.FractalSchedule(rate)),
    "Momentum 0.9": lambda rate: SGD(rate, momentum=0.9),
    "Fractal on momentum 0.9": lambda rate: SGD(tf_fractal.FractalSchedule(rate), momentum=0.9),
}
# Batch size, updates, and each method's grid of rates.
CASES: list[tuple[int, int, list[tuple[float, ...]]]] = [
    (4096, 384, [(0.57, 0.8, 1.13), (0.2, 0.28, 0.4), (0.4, 0.57, 0.8), (0.05, 0.1)]),
    (64, 624, [(0.2, 0.4, 0.8), (0.05, 0.1), (0.05, 0.1), ()]),
]


def final_loss(optimizer: Any, batch_size: int, updates: int, seed: int, *callbacks: Any) -> float:
    keras.utils.set_random_seed(seed)
    data = common.mnist(COUNT)
    model = common.compiled(common.classifier((784,), [64]), optimizer)
    common.fit(model, common.batches(data, batch_size, seed), updates, *callbacks)
    return float(np.nan_to_num(common.whole_loss(model, data), nan=math.inf))


def rows(batch_size: int, updates: int, grids: list[tuple[float, ...]]) -> Iterator[list[object]]:
    def row(name: str, losses: list[float]) -> list[object]:
        return [batch_size, name, f"{np.median(losses):.3f}", f"{max(losses):.3f}"]

    autos = [tf_fractal.AutoFractal(*common.mnist(COUNT)) for _ in SEEDS]
    yield row("AutoFractal", [final_loss(SGD(), batch_size, updates, s, autos[s]) for s in SEEDS])
    extra = round(np.median([auto.extra_passes for auto in autos]) * math.ceil(COUNT / batch_size))
    for (name, build), grid in zip(METHODS.items(), grids, strict=True):
        if not grid:
            continue
        losses = {r: [final_loss(build(r), batch_size, updates, s) for s in SEEDS] for r in grid}
        best = min(losses, key=lambda rate: np.median(losses[rate]))
        yield row(f"{name}, {best} of {', '.join(map(str, grid))}", losses[best])
        if name == "Constant":
            longer = [final_loss(build(best), batch_size, updates + extra, s) for s in SEEDS]
            yield row(f"The same, with {extra} more updates to match AutoFractal's passes", longer)


if __name__ == "__main__":
    common.print_table(
        ["Batch", "Method", "Median loss", "Worst loss"],
        (row for case in CASES for row in rows(*case)),
    )
