"""How near `on_divergence="recover"` ends to a run that needed no rescue, on MNIST.

Usage: python -m benchmarks.recovery [number of seeds]
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
from keras.optimizers import SGD, Adam
from keras.optimizers.schedules import CosineDecay

import tf_fractal
from benchmarks import common

ROWS, POISONED, BATCH = 20_000, 5, 128
UPDATES = 936  # six epochs, less a few batches so as to end on a whole cycle


def warm_adam(peak: float) -> Adam:
    warmup = UPDATES // 5
    return Adam(CosineDecay(0.0, UPDATES - warmup, warmup_target=peak, warmup_steps=warmup))


def fractal(rate: float) -> SGD:
    return SGD(tf_fractal.FractalSchedule(rate))


# Each case has its optimizer, the rates among which the best is sought, and the excess.
CASES: dict[str, tuple[Callable[[float], Any], list[float], int]] = {
    "SGD": (SGD, [0.2, 0.4, 0.8, 1.6], 100),
    "Adam, warm-up and cosine": (warm_adam, [0.003, 0.006, 0.012, 0.024], 300),
    "SGD, fractal": (fractal, [0.04, 0.08, 0.16, 0.32], 30),
}


def held_out_loss(
    optimizer: Any, data: common.Data, seed: int, *callbacks: Any, updates: int = UPDATES
) -> float:
    keras.utils.set_random_seed(seed)
    model = common.compiled(common.classifier((784,), [128]), optimizer)
    common.fit(model, common.batches(data, BATCH, seed), updates, *callbacks)
    x, y = common.mnist()
    return common.whole_loss(model, (x[-10_000:], y[-10_000:]))


def compare(name: str, rescued: list[tuple[float, Any]], reference: list[float]) -> list[str]:
    losses, monitors = zip(*rescued, strict=True)
    counts = [sum(event.kind == "recovery" for event in m.events) for m in monitors]
    ratios = ", ".join(f"{ratio:.2f}" for ratio in np.divide(losses, reference))
    figures = f"{np.mean(reference):.4f}", f"{np.mean(losses):.4f}"
    return [name, *figures, ratios, ", ".join(map(str, counts))]


def rescue(
    optimizer: Any, data: common.Data, seed: int, updates: int = UPDATES
) -> tuple[float, Any]:
    monitor = tf_fractal.InstabilityMonitor(on_divergence="recover")
    return held_out_loss(optimizer, data, seed, monitor, updates=updates), monitor


def poisoned_row(seeds: range) -> list[str]:
    x, y = clean = common.mnist(ROWS)
    x = x.copy()
    x[np.random.default_rng(0).choice(ROWS, POISONED, replace=False), 400] = np.nan
    reference = [held_out_loss(Adam(), clean, seed) for seed in seeds]
    rescued = [rescue(Adam(), (x, y), seed) for seed in seeds]
    return compare(f"Adam, {POISONED} rows of {ROWS:,} hold NaN", rescued, reference)


def fast_row(name: str, seeds: range) -> list[str]:
    (make, rates, excess), data = CASES[name], common.mnist(ROWS)
    losses = {rate: held_out_loss(make(rate), data, 0) for rate in rates}
    best = min(rates, key=lambda rate: np.nan_to_num(losses[rate], nan=np.inf))
    if best in (rates[0], rates[-1]):
        print(f"The best rate for {name} is at the end of its grid: {losses}", file=sys.stderr)
    reference = [losses[best], *(held_out_loss(make(best), data, seed) for seed in seeds[1:])]
    rescued = [rescue(make(best * excess), data, seed) for seed in seeds]
    return compare(f"{name}, {excess} times {best:g}", rescued, reference)


def short_row(seeds: range) -> list[str]:
    """One epoch, which ends one update into a cycle, just after its largest step."""
    data, updates = common.mnist(ROWS), 153
    reference = [held_out_loss(SGD(0.1), data, seed, updates=updates) for seed in seeds]
    rescued = [rescue(fractal(3.0), data, seed, updates) for seed in seeds]
    return compare(
        f"SGD, fractal at 3, against a constant 0.1; {updates} batches", rescued, reference
    )


def main() -> None:
    warnings.simplefilter("ignore", RuntimeWarning)
    seeds = range(int(sys.argv[1]) if len(sys.argv) > 1 else 3)
    common.print_table(
        ["Case", "Clean or best rate", "Recovered", "Ratio, each seed", "Recoveries"],
        [poisoned_row(seeds), *(fast_row(name, seeds) for name in CASES), short_row(seeds)],
    )


if __name__ == "__main__":
    main()
