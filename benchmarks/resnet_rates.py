"""Tuned rivals against the untuned runs, on a width-8 ResNet and a 10,000-image CIFAR-10 subset."""

import sys
from typing import Any

import keras
import numpy as np
from matplotlib.figure import Figure

from benchmarks import common
from benchmarks.store import remembered

FLAGS: dict[str, Any] = {"width": 8, "batch_size": 200, "epochs": 2, "strategy": "none"}
SEEDS = (0, 1, 2)
GRID_FACTOR = 3

# A method's optimizer, its schedule, and the rate at which its search starts, if it has one.
METHODS = {
    "Constant SGD": ("sgd", "constant", 0.3),
    "The paper's schedule": ("sgd", "fractal", 0.06),
    "Nesterov momentum": ("nesterov", "constant", 0.1),
    "Adam": ("adam", "constant", 0.009),
    "Auto, plain SGD": ("sgd", "auto", None),
    "Auto, preconditioned": ("preconditioned", "auto", None),
}


def measure(optimizer: str, schedule: str, rate: float | None, seed: int) -> dict[str, Any]:
    flags = {**FLAGS, "optimizer": optimizer, "schedule": schedule, "seed": seed}
    if rate is not None:
        flags["learning_rate"] = rate
    if schedule == "fractal":
        flags["initial_step"] = 4  # so that the 100 updates end on a whole cycle
    keras.backend.clear_session()
    result, monitor = common.train("resnet", **flags)
    kept = {name: result[name] for name in ("test_accuracy", "diverged", "seconds")}
    return {**kept, "losses": monitor.history["loss"].astype(float).round(3).tolist()}


def run(optimizer: str, schedule: str, rate: float | None, seed: int) -> dict[str, Any]:
    key = f"{optimizer} | {schedule} | {rate} | {seed}"
    return remembered("resnet_rates", key, lambda: measure(optimizer, schedule, rate, seed))


def search(optimizer: str, schedule: str, start: float) -> dict[float, float]:
    """Returns the first seed's test accuracy by rate, on a grid grown until its best is inside."""
    scores: dict[float, float] = {}
    best = start
    while True:
        around = (float(f"{best * GRID_FACTOR**power:.3g}") for power in (0, -1, 1))
        wanted = [rate for rate in around if not np.isclose(rate, list(scores), rtol=0.05).any()]
        if not wanted:
            return dict(sorted(scores.items()))
        for rate in wanted:
            scores[rate] = run(optimizer, schedule, rate, SEEDS[0])["test_accuracy"]
        best = max(scores, key=scores.__getitem__)


def row(name: str, ax: Any) -> list[str]:
    optimizer, schedule, start = METHODS[name]
    scores = {} if start is None else search(optimizer, schedule, start)
    best = max(scores, key=scores.__getitem__, default=None)
    runs = [run(optimizer, schedule, best, seed) for seed in SEEDS]
    ax.plot(np.median([r["losses"] for r in runs if not r["diverged"]], axis=0), label=name)
    accuracies = [result["test_accuracy"] for result in runs]
    return [
        name,
        ", ".join(f"**{rate}**" if rate == best else str(rate) for rate in scores) or "none",
        f"{np.mean(accuracies):.1%}",
        ", ".join(f"{100 * accuracy:.1f}" for accuracy in accuracies),
        f"{np.mean([result['seconds'] for result in runs]):.0f}",
    ]


def main(names: list[str]) -> None:
    figure = Figure(figsize=(7, 4), layout="constrained")
    ax = figure.subplots()
    header = ["Method", "Rates tried", "Test accuracy", "By seed", "Seconds a run"]
    common.print_table(header, (row(name, ax) for name in names))
    ax.set(xlabel="update", ylabel="batch loss, median of the seeds", ylim=(None, 2.8))
    ax.legend(fontsize=8, ncols=2)
    figure.savefig(common.IMAGES / "resnet_rates.png", dpi=100)


if __name__ == "__main__":
    main(sys.argv[1:] or list(METHODS))
