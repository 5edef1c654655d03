"""The paper's two MNIST experiments, through the trainer. No run is stopped early.

Usage: python -m benchmarks.paper_mnist [logistic] [cnn] [cnn_long]
"""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import tf_fractal
from benchmarks import common

Rows = Iterator[list[object]]

CONSTANT = {"schedule": "constant"}
LOGISTIC_RUNS: dict[str, dict[str, Any]] = {
    "constant 0.5": CONSTANT,
    "constant 1.0": {**CONSTANT, "learning_rate": 1.0},
    "Nesterov 0.5, momentum 0.9": {**CONSTANT, "optimizer": "nesterov"},
    "reversed fractal × 0.25": {"learning_rate": 0.25},
    "reversed fractal × 0.5": {},
}
CNN_RUNS: dict[str, dict[str, Any]] = {
    **{f"constant {rate}": {**CONSTANT, "learning_rate": rate} for rate in (0.1, 0.4, 0.8)},
    "fractal": {},
    "shuffled": {"schedule": "random"},
    "spiky": {"schedule": "spiky", "cycle_length": 8},
}
ROUNDING = 1e-7  # of a float32 loss near the optimum
PAPER_UPDATES = 576  # the whole cycles of 64 in the paper's 10 epochs


def logistic_rows(ax: Axes) -> Rows:
    for name, flags in LOGISTIC_RUNS.items():
        result, monitor = common.train("logistic", stop=False, strategy="none", **flags)
        # The history ends before the last update, which is a reversed cycle's largest.
        gaps = np.append(monitor.history["loss"], result["train_loss"]) - common.MNIST_OPTIMUM
        ax.semilogy(np.maximum(gaps, ROUNDING), linewidth=1, label=name)
        gap = f"{gaps[-1]:.1e}" if gaps[-1] > ROUNDING else f"below {ROUNDING}"
        first = next(iter(np.flatnonzero(gaps < 1e-4)), "never")
        yield [name, gap, first, f"{result['test_accuracy']:.2%}"]


def logistic() -> Figure:
    figure = Figure(figsize=(7.5, 4), layout="constrained")
    ax = figure.subplots()
    header = ["Rate", "Final loss above the optimum", "Updates to 10⁻⁴", "Test accuracy"]
    common.print_table(header, logistic_rows(ax))
    ax.axhline(ROUNDING, color="gray", linestyle="dotted", label="float32 rounding")
    ax.set(xlabel="update", ylabel="f − f*", title="MNIST logistic regression, full batch")
    ax.legend(fontsize=8, loc="lower left")
    return figure


def first_alarm(monitor: tf_fractal.InstabilityMonitor) -> str:
    return next((str(event.step) for event in monitor.events if event.kind != "spike"), "none")


def cnn_rows(axes: Sequence[Axes], updates: int, seeds: int) -> Rows:
    for ax, (name, flags) in zip(axes, CNN_RUNS.items(), strict=True):
        cells = []
        for seed in range(seeds):
            result, monitor = common.train(
                "cnn", stop=False, strategy="none", steps=updates, seed=seed, **flags
            )
            losses = monitor.history["loss"]
            (line,) = ax.semilogy(losses, linewidth=0.7, label=f"seed {seed}")
            for update in np.flatnonzero(~np.isfinite(losses))[:1]:
                ax.axvline(update, color=line.get_color(), linestyle="dotted")
            loss = math.nan if result["train_loss"] is None else result["train_loss"]
            cells.append([f"{loss:.3g}", f"{result['test_accuracy']:.1%}", first_alarm(monitor)])
        ax.set(title=name, xlabel="update", ylabel="batch loss", ylim=(0.02, 200))
        ax.label_outer()
        yield [name, *(", ".join(column) for column in zip(*cells, strict=True))]


def cnn(updates: int, seeds: int) -> Figure:
    figure = Figure(figsize=(10, 5.4), layout="constrained")
    axes = list(figure.subplots(2, 3, sharex=True, sharey=True).flat)
    header = ["Rate", "Training loss", "Test accuracy", "Monitor reports divergence at update"]
    common.print_table(header, cnn_rows(axes, updates, seeds))
    axes[0].legend(fontsize=8)
    return figure


EXPERIMENTS: dict[str, Callable[[], Figure]] = {
    "logistic": logistic,
    "cnn": lambda: cnn(128, seeds=3),
    "cnn_long": lambda: cnn(PAPER_UPDATES, seeds=1),
}

if __name__ == "__main__":
    chosen = sys.argv[1:] or list(EXPERIMENTS)
    if unknown := set(chosen) - set(EXPERIMENTS):
        sys.exit(f"Each argument must be one of {list(EXPERIMENTS)}. Received: {sorted(unknown)}")
    for experiment in chosen:
        EXPERIMENTS[experiment]().savefig(common.IMAGES / f"mnist_{experiment}.png", dpi=100)
