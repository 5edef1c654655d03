"""Measures how near `on_divergence="recover"` ends to a run that needed no recovery, on MNIST.

The faults are examples that hold NaN, and learning rates far above the best.

Usage: python -m benchmarks.recovery [number of seeds]
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import keras
import numpy as np
from keras.optimizers import SGD, Adam
from keras.optimizers.schedules import CosineDecay

import tf_fractal
from benchmarks import common, markdown

EXAMPLES = 20_000  # the number of training examples
_HELD_OUT = 10_000
_NAN_EXAMPLES = 5
_BATCH_SIZE = 128
_UPDATES = 936  # six epochs, less a few batches so as to end on a whole cycle
_SHORT_UPDATES = 153  # One epoch, which ends one update into a cycle, just after its largest step.


def warm_adam(peak: float) -> Adam:
    """Returns Adam with a warm-up to the peak rate, and then a cosine decay."""
    warmup = _UPDATES // 5
    return Adam(CosineDecay(0.0, _UPDATES - warmup, warmup_target=peak, warmup_steps=warmup))


def fractal_sgd(rate: float) -> SGD:
    """Returns SGD with the default fractal cycle."""
    return SGD(tf_fractal.FractalSchedule(rate))


class Case(NamedTuple):
    """Says how to train at too high a rate.

    Attributes:
        optimizer: Returns an optimizer, given its rate.
        rates: The rates among which the best is sought.
        excess: The factor by which the faulty run exceeds the best rate.
    """

    optimizer: Callable[[float], Any]
    rates: list[float]
    excess: int


_CASES = {
    "SGD": Case(SGD, [0.2, 0.4, 0.8, 1.6], 100),
    "Adam, warm-up and cosine": Case(warm_adam, [0.003, 0.006, 0.012, 0.024], 300),
    "SGD, fractal": Case(fractal_sgd, [0.04, 0.08, 0.16, 0.32], 30),
}


def held_out_loss(
    optimizer: Any, data: common.Data, seed: int, *callbacks: Any, updates: int = _UPDATES
) -> float:
    """Trains a 784-128-10 network, and returns its loss on MNIST's last training images."""
    keras.utils.set_random_seed(seed)
    model = common.compiled(common.classifier((784,), [128]), optimizer)
    common.fit(model, common.batches(data, _BATCH_SIZE, seed), updates, *callbacks)
    x, y = common.mnist()
    return common.whole_loss(model, (x[-_HELD_OUT:], y[-_HELD_OUT:]))


def rescue(
    optimizer: Any, data: common.Data, seed: int, updates: int = _UPDATES
) -> tuple[float, tf_fractal.InstabilityMonitor]:
    """Trains under a monitor that recovers, and returns the held-out loss and the monitor."""
    monitor = tf_fractal.InstabilityMonitor(on_divergence="recover")
    return held_out_loss(optimizer, data, seed, monitor, updates=updates), monitor


def _row(name: str, recovered: list[tuple[float, Any]], reference: list[float]) -> list[str]:
    losses, monitors = zip(*recovered, strict=True)
    counts = [sum(event.kind == "recovery" for event in monitor.events) for monitor in monitors]
    return [
        name,
        f"{np.mean(reference):.4f}",
        f"{np.mean(losses):.4f}",
        ", ".join(f"{ratio:.2f}" for ratio in np.divide(losses, reference)),
        ", ".join(map(str, counts)),
    ]


def nan_row(seeds: range) -> list[str]:
    """Compares a run on data that holds a few NaNs with one on the clean data."""
    clean, y = common.mnist(EXAMPLES)
    with_nan = clean.copy()
    with_nan[np.random.default_rng(0).choice(EXAMPLES, _NAN_EXAMPLES, replace=False), 400] = np.nan
    reference = [held_out_loss(Adam(), (clean, y), seed) for seed in seeds]
    recovered = [rescue(Adam(), (with_nan, y), seed) for seed in seeds]
    return _row(f"Adam, {_NAN_EXAMPLES} examples of {EXAMPLES:,} hold NaN", recovered, reference)


def high_rate_row(name: str, seeds: range) -> list[str]:
    """Compares a run at far too high a rate with one at the first seed's best rate."""
    optimizer, rates, excess = _CASES[name]
    data = common.mnist(EXAMPLES)
    losses = {rate: held_out_loss(optimizer(rate), data, seeds[0]) for rate in rates}
    best = min(rates, key=lambda rate: np.nan_to_num(losses[rate], nan=np.inf))
    if best in (rates[0], rates[-1]):
        print(f"The best rate for {name} is at the end of its grid: {losses}", file=sys.stderr)
    other_seeds = [held_out_loss(optimizer(best), data, seed) for seed in seeds[1:]]
    recovered = [rescue(optimizer(best * excess), data, seed) for seed in seeds]
    return _row(f"{name}, {excess} times {best:g}", recovered, [losses[best], *other_seeds])


def short_run_row(seeds: range) -> list[str]:
    """Compares a short fractal run at far too high a rate with one at a safe constant rate."""
    data = common.mnist(EXAMPLES)
    reference = [held_out_loss(SGD(0.1), data, seed, updates=_SHORT_UPDATES) for seed in seeds]
    recovered = [rescue(fractal_sgd(3.0), data, seed, _SHORT_UPDATES) for seed in seeds]
    name = f"SGD, fractal at 3, against a constant 0.1; {_SHORT_UPDATES} batches"
    return _row(name, recovered, reference)


def main() -> None:
    """Prints a row for each fault."""
    warnings.simplefilter("ignore", RuntimeWarning)
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 3
    seeds = range(count)
    markdown.print_table(
        ["Case", "Clean or best rate", "Recovered", "Ratio, each seed", "Recoveries"],
        [nan_row(seeds), *(high_rate_row(name, seeds) for name in _CASES), short_run_row(seeds)],
    )


if __name__ == "__main__":
    main()
