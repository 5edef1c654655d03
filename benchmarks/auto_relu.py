"""Measures AutoFractal on plain SGD against tuned rates, by a ReLU network's training loss.

The network is 784-64-10, and trains on 20,000 MNIST images.

Usage: python -m benchmarks.auto_relu
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import keras
import numpy as np
from keras.optimizers import SGD

import tf_fractal
from benchmarks import common, markdown

_EXAMPLES = 20000
_SEEDS = range(5)

_FRACTAL = "Fractal, default cycle"
_MOMENTUM = "Momentum 0.9"
_BOTH = "Fractal on momentum 0.9"
_RIVALS: dict[str, Callable[[float], Any]] = {
    _FRACTAL: lambda rate: SGD(tf_fractal.FractalSchedule(rate)),
    _MOMENTUM: lambda rate: SGD(rate, momentum=0.9),
    _BOTH: lambda rate: SGD(tf_fractal.FractalSchedule(rate), momentum=0.9),
}


class Case(NamedTuple):
    """A size of run, and the learning rates that plain SGD and each other rival are tuned over."""

    batch_size: int
    updates: int
    constant_rates: list[float]
    rival_rates: dict[str, list[float]]


_CASES = [
    Case(
        batch_size=4096,
        updates=384,
        constant_rates=[0.57, 0.8, 1.13],
        rival_rates={
            _FRACTAL: [0.2, 0.28, 0.4],
            _MOMENTUM: [0.4, 0.57, 0.8],
            _BOTH: [0.05, 0.1, 0.2],
        },
    ),
    Case(
        batch_size=64,
        updates=624,
        constant_rates=[0.4, 0.8, 1.13],
        rival_rates={_FRACTAL: [0.05, 0.1, 0.2], _MOMENTUM: [0.05, 0.1, 0.2]},
    ),
]


def final_loss(case: Case, optimizer: Any, seed: int, *callbacks: Any) -> float:
    """Returns the final loss on the whole training set, or infinity for a NaN."""
    keras.utils.set_random_seed(seed)
    data = common.mnist(_EXAMPLES)
    model = common.compiled(common.classifier((784,), [64]), optimizer)
    common.fit(model, common.batches(data, case.batch_size, seed), case.updates, *callbacks)
    return float(np.nan_to_num(common.whole_loss(model, data), nan=math.inf))


def _row(case: Case, name: str, losses: list[float]) -> list[object]:
    return [case.batch_size, name, f"{np.median(losses):.3f}", f"{max(losses):.3f}"]


def _tuned_name(name: str, best: float, rates: list[float]) -> str:
    return f"{name}, {best} of {', '.join(map(str, rates))}"


def auto_and_constant_rows(case: Case) -> Iterator[list[object]]:
    """Yields AutoFractal's row, and the best constant rate's at equal updates and equal passes."""
    autos = {seed: tf_fractal.AutoFractal() for seed in _SEEDS}
    yield _row(case, "AutoFractal", [final_loss(case, SGD(), seed, autos[seed]) for seed in _SEEDS])

    losses = {}
    for rate in case.constant_rates:
        losses[rate] = [final_loss(case, SGD(rate), seed) for seed in _SEEDS]
    best = min(losses, key=lambda rate: np.median(losses[rate]))
    yield _row(case, _tuned_name("Constant", best, case.constant_rates), losses[best])

    # The stream is endless and the run is one epoch, so a whole run counts as one pass.
    extra_passes = np.median([auto.extra_passes for auto in autos.values()])
    extra_updates = round(extra_passes * case.updates)
    longer = case._replace(updates=case.updates + extra_updates)
    name = f"The same, with {extra_updates} more updates to match AutoFractal's passes"
    yield _row(case, name, [final_loss(longer, SGD(best), seed) for seed in _SEEDS])


def rival_rows(case: Case) -> Iterator[list[object]]:
    """Yields a row for each rival, whose rate is chosen on the first seed."""
    for name, rates in case.rival_rates.items():
        build = _RIVALS[name]
        first_seed = {rate: final_loss(case, build(rate), _SEEDS[0]) for rate in rates}
        best = min(first_seed, key=first_seed.__getitem__)
        other_seeds = [final_loss(case, build(best), seed) for seed in _SEEDS[1:]]
        yield _row(case, _tuned_name(name, best, rates), [first_seed[best], *other_seeds])


def _rows() -> Iterator[list[object]]:
    for case in _CASES:
        yield from auto_and_constant_rows(case)
        yield from rival_rows(case)


if __name__ == "__main__":
    markdown.print_table(["Batch", "Method", "Median loss", "Worst loss"], _rows())
