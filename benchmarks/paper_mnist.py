"""The paper's two MNIST experiments, through the trainer.

Usage: python -m benchmarks.paper_mnist [logistic] [cnn]
"""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks import common

CONSTANT = {"schedule": "constant"}
RUNS: dict[str, dict[str, dict[str, Any]]] = {
    "logistic": {
        "constant 0.5": CONSTANT,
        "constant 1.0": {**CONSTANT, "learning_rate": 1.0},
        "Nesterov 0.5, 0.9": {**CONSTANT, "optimizer": "nesterov"},
        "reversed fractal × 0.25": {"learning_rate": 0.25},
        "reversed fractal × 0.5": {},
    },
    "cnn": {
        **{f"constant {rate}": {**CONSTANT, "learning_rate": rate} for rate in (0.1, 0.4, 0.8)},
        "fractal": {},
        "shuffled": {"schedule": "random"},
        "spiky": {"schedule": "spiky", "cycle_length": 8},
    },
}
UPDATES = {"logistic": 512, "cnn": 128}


def rows(model: str, ax: Axes) -> Iterator[list[object]]:
    optimum = common.MNIST_OPTIMUM if model == "logistic" else 0.0
    for name, flags in RUNS[model].items():
        result, history = common.train(model, steps=UPDATES[model], strategy="none", **flags)
        # Below this, a float32 loss is rounding.
        ax.semilogy(np.maximum(history["loss"] - optimum, 1e-7), linewidth=0.9, label=name)
        if result["diverged"]:
            yield [name, f"diverged; stopped at update {history['step'][-1]}", ""]
        else:
            yield [name, f"{result['train_loss'] - optimum:.3g}", f"{result['test_accuracy']:.2%}"]


def main(model: str) -> None:
    figure = Figure(figsize=(7.5, 4), layout="constrained")
    ax = figure.subplots()
    measure = "f − f*" if model == "logistic" else "training loss"
    common.print_table([model, measure, "test accuracy"], rows(model, ax))
    ax.set(xlabel="update", ylabel=measure, ylim=(0.05, 50) if model == "cnn" else None)
    ax.legend(fontsize=8)
    figure.savefig(common.IMAGES / f"mnist_{model}.png", dpi=100)


if __name__ == "__main__":
    for experiment in sys.argv[1:] or RUNS:
        main(experiment)
