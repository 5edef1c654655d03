"""PreconditionedSGD against tuned rivals: held-out loss, and what earns it.

Usage: python -m benchmarks.preconditioned [losses] [ablation]
"""

import functools
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import tf_fractal
from benchmarks import ablations, common, rivals
from benchmarks.store import remembered
from benchmarks.tasks import DESIGN, HELD_APART, ORIGINAL_TEN, SUITE, TASKS

OURS, ALONE = "With AutoFractal", "Alone"
WORST, BEST_EPOCH = "its worst seed", "its best epoch"
FIRST_SEED_RIVALS = "tuned AdamW", "Muon"
COLUMNS = [OURS, WORST, BEST_EPOCH, ALONE, "Adam()", "SOAP", *FIRST_SEED_RIVALS]
ABLATED = ["diamonds, batch 1024", "MLP, batch 64", "LSTM, batch 64", "noisy table"]


def curve(name: str, method: str, seed: int) -> list[float]:
    def run() -> list[float]:
        callbacks = [] if method == ALONE else [tf_fractal.AutoFractal()]
        return TASKS[name].run(tf_fractal.PreconditionedSGD, seed, *callbacks)

    return remembered("preconditioned", f"{name} | {method} | {seed}", run)


@functools.cache
def ratios(name: str) -> dict[str, float]:
    """Losses over tuned Adam's last. Those with the callback and both Adams' are medians."""
    ours = [curve(name, OURS, seed) for seed in rivals.seeds(name)]
    losses = {
        OURS: float(np.median([run[-1] for run in ours])),
        WORST: max(run[-1] for run in ours),
        BEST_EPOCH: float(np.median([min(run) for run in ours])),
        "Adam()": rivals.median_loss(name, "Adam()"),
    }
    if not TASKS[name].is_slow:
        losses[ALONE] = curve(name, ALONE, 0)[-1]
    for rival in ["SOAP"] * (name in SUITE) + [*FIRST_SEED_RIVALS] * (ALONE in losses):
        rate, decay = rivals.best_setting(name, rival)
        losses[rival] = rivals.loss(name, rival, rate, 0, decay)
    return {key: loss / rivals.median_loss(name, "tuned Adam") for key, loss in losses.items()}


def loss_rows() -> Iterator[list[str]]:
    def means(title: str, names: Any) -> list[str]:
        rows = [ratios(name) for name in names if not TASKS[name].is_noise_free]
        cells = (rivals.geometric_mean(row.get(key, np.nan) for row in rows) for key in COLUMNS)
        return [f"**{title}**", *("" if np.isnan(x) else f"**{x:.2f}**" for x in cells)]

    def row(name: str) -> list[str]:
        return [
            name,
            *(f"{ratios(name)[key]:.3g}" if key in ratios(name) else "" for key in COLUMNS),
        ]

    for title, tasks in (("Mean, used in design", DESIGN), ("Mean, held apart", HELD_APART)):
        yield from map(row, tasks)
        yield means(title, tasks)
    yield means("Mean, all", SUITE)
    yield from (row(name) for name in ORIGINAL_TEN if name not in SUITE)
    yield means("Mean of the first seven and these three", ORIGINAL_TEN)


def draw() -> None:
    figure = Figure(figsize=(8, 6.4), layout="constrained")
    ax, (low, high) = figure.subplots(), (0.5, 3.0)
    styles: dict[str, dict[str, Any]] = {
        OURS: {"color": "tab:blue", "s": 80, "zorder": 3, "label": "PreconditionedSGD, untuned"},
        "SOAP": {"color": "tab:green", "marker": "^", "zorder": 4, "label": "SOAP, tuned"},
        "Adam()": {"color": "tab:orange", "marker": "s", "label": "Adam(), untuned"},
    }
    ax.axvline(1, color="black", linewidth=1, label="Adam, tuned")
    for method, style in styles.items():
        values = np.array([ratios(name)[method] for name in SUITE])
        ax.scatter(np.clip(values, low, high), range(len(SUITE)), **style)
    labels = [name + " *" * (name in HELD_APART) for name in SUITE]
    ax.set_yticks(range(len(SUITE)), labels)
    ax.set(xscale="log", xlim=(0.95 * low, 1.05 * high), ylim=(len(SUITE) - 0.5, -0.5))
    ax.set_xticks([low, 0.7, 1, 1.5, 2, high], ["0.5 or less", "0.7", "1", "1.5", "2", "3 or more"])
    ax.minorticks_off()
    ax.grid(axis="y", alpha=0.3)
    ax.set_xlabel("held-out loss over tuned Adam's; lower is better (* held apart from the design)")
    figure.legend(loc="outside upper center", ncols=4, fontsize=9, frameon=False)
    figure.savefig(common.IMAGES / "preconditioned.png", dpi=110)


def ablated_losses(variant: str) -> list[float]:
    """Needs a new process, since TensorFlow traces the constants in."""
    with ablations.NETWORKS[variant]():
        return [curve(name, variant, 0)[-1] for name in ABLATED]


def ablation_rows() -> Iterator[list[str]]:
    whole = [curve(name, OURS, 0)[-1] for name in ABLATED]
    for variant in ablations.NETWORKS:
        changes = np.divide(common.in_new_process(ablated_losses, variant), whole)
        yield [variant, *(f"{x:.2f}" for x in (*changes, rivals.geometric_mean(changes)))]


if __name__ == "__main__":
    parts = sys.argv[1:] or ["losses", "ablation"]
    if "losses" in parts:
        common.print_table(["Task", *COLUMNS], loss_rows())
        draw()
    if "ablation" in parts:
        common.print_table(["Change", *ABLATED, "Mean"], ablation_rows())
