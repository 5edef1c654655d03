"""Repeats the paper's two MNIST experiments through the trainer, and stops no run early.

Each experiment prints a table, and draws `docs/images/mnist_<experiment>.png`.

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
from benchmarks import common, markdown

Rows = Iterator[list[object]]

# Each run has the flags that differ from the paper's.
_LOGISTIC_RUNS: dict[str, dict[str, Any]] = {
    "constant 0.5": {"schedule": "constant"},
    "constant 1.0": {"schedule": "constant", "learning_rate": 1.0},
    "Nesterov 0.5, momentum 0.9": {"schedule": "constant", "optimizer": "nesterov"},
    "reversed fractal × 0.25": {"learning_rate": 0.25},
    "reversed fractal × 0.5": {},
}
_CNN_RUNS: dict[str, dict[str, Any]] = {
    "constant 0.1": {"schedule": "constant", "learning_rate": 0.1},
    "constant 0.4": {"schedule": "constant", "learning_rate": 0.4},
    "constant 0.8": {"schedule": "constant", "learning_rate": 0.8},
    "fractal": {},
    "shuffled": {"schedule": "random"},
    "spiky": {"schedule": "spiky", "cycle_length": 8},
}
_ROUNDING = 1e-7  # of a float32 loss near the optimum
_PAPER_UPDATES = 576  # the whole cycles of 64 in the paper's 10 epochs


def _logistic_rows(ax: Axes) -> Rows:
    for name, flags in _LOGISTIC_RUNS.items():
        result, monitor = common.run_trainer("logistic", stop=False, strategy="none", **flags)
        # The history ends before the last update, which is a reversed cycle's largest.
        gaps = np.append(monitor.history["loss"], result["train_loss"]) - common.MNIST_OPTIMUM
        ax.semilogy(np.maximum(gaps, _ROUNDING), linewidth=1, label=name)
        final_gap = f"{gaps[-1]:.1e}" if gaps[-1] > _ROUNDING else f"below {_ROUNDING}"
        first_close = next(iter(np.flatnonzero(gaps < 1e-4)), "never")
        yield [name, final_gap, first_close, f"{result['test_accuracy']:.2%}"]


def logistic() -> Figure:
    """Prints the table for full-batch logistic regression, and returns the chart of its losses."""
    figure = Figure(figsize=(7.5, 4), layout="constrained")
    ax = figure.subplots()
    header = ["Rate", "Final loss above the optimum", "Updates to 10⁻⁴", "Test accuracy"]
    markdown.print_table(header, _logistic_rows(ax))
    ax.axhline(_ROUNDING, color="gray", linestyle="dotted", label="float32 rounding")
    ax.set(xlabel="update", ylabel="f − f*", title="MNIST logistic regression, full batch")
    ax.legend(fontsize=8, loc="lower left")
    return figure


def _first_alarm(monitor: tf_fractal.InstabilityMonitor) -> str:
    return next((str(event.step) for event in monitor.events if event.kind != "spike"), "none")


def _run_cnn(ax: Axes, updates: int, seed: int, flags: dict[str, Any]) -> list[str]:
    """Plots one run, with a dotted line at its first non-finite loss, and returns its figures."""
    result, monitor = common.run_trainer(
        "cnn", stop=False, strategy="none", steps=updates, seed=seed, **flags
    )
    losses = monitor.history["loss"]
    (line,) = ax.semilogy(losses, linewidth=0.7, label=f"seed {seed}")
    non_finite = np.flatnonzero(~np.isfinite(losses))
    if len(non_finite):
        ax.axvline(non_finite[0], color=line.get_color(), linestyle="dotted")
    loss = math.nan if result["train_loss"] is None else result["train_loss"]
    return [f"{loss:.3g}", f"{result['test_accuracy']:.1%}", _first_alarm(monitor)]


def _cnn_rows(axes: Sequence[Axes], updates: int, seeds: int) -> Rows:
    for ax, (name, flags) in zip(axes, _CNN_RUNS.items(), strict=True):
        by_seed = [_run_cnn(ax, updates, seed, flags) for seed in range(seeds)]
        ax.set(title=name, xlabel="update", ylabel="batch loss", ylim=(0.02, 200))
        ax.label_outer()
        yield [name, *(", ".join(column) for column in zip(*by_seed, strict=True))]


def cnn(updates: int, seeds: int) -> Figure:
    """Prints the table for the convolutional network, and returns the chart of its losses."""
    figure = Figure(figsize=(10, 5.4), layout="constrained")
    axes = list(figure.subplots(2, 3, sharex=True, sharey=True).flat)
    header = ["Rate", "Training loss", "Test accuracy", "Monitor reports divergence at update"]
    markdown.print_table(header, _cnn_rows(axes, updates, seeds))
    axes[0].legend(fontsize=8)
    return figure


_EXPERIMENTS: dict[str, Callable[[], Figure]] = {
    "logistic": logistic,
    "cnn": lambda: cnn(updates=128, seeds=3),
    "cnn_long": lambda: cnn(_PAPER_UPDATES, seeds=1),
}


def main() -> None:
    """Runs the experiments that the command line names, or all of them."""
    names = sys.argv[1:] or list(_EXPERIMENTS)
    unknown = set(names) - set(_EXPERIMENTS)
    if unknown:
        sys.exit(f"Each argument must be one of {list(_EXPERIMENTS)}. Received: {sorted(unknown)}")
    for name in names:
        figure = _EXPERIMENTS[name]()
        figure.savefig(common.IMAGES / f"mnist_{name}.png", dpi=100)


if __name__ == "__main__":
    main()
