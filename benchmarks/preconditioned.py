"""PreconditionedSGD against Keras's optimizers on ten tasks: held-out loss, and what earns it.

Usage: python -m benchmarks.preconditioned [losses] [ablation]
"""

import functools
import sys
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np
from matplotlib.figure import Figure

import tf_fractal
from benchmarks import ablations, common, rivals
from benchmarks.store import remembered
from benchmarks.tasks import TASKS, Task, mlp, mnist

OURS = "PreconditionedSGD"
RIVALS = ["Adam()", *rivals.TUNED]
ABLATED = ["diamonds, batch 32", "MLP, batch 64", "CNN, batch 128", "transformer, batch 32"]
FULL_BATCH = {"MLP, full batch": Task(functools.partial(mnist, 2000, (784,)), mlp, 2000, 100, True)}


def held_out_loss(task: Task, seed: int) -> float:
    keras.backend.clear_session()
    model = task.compiled(tf_fractal.PreconditionedSGD(), seed)
    task.fit(model, seed, tf_fractal.AutoFractal())
    return task.held_out_loss(model)


def median_loss(name: str, variant: str = ablations.WHOLE) -> float:
    task = {**TASKS, **FULL_BATCH}[name]
    with {**ablations.NETWORKS, **ablations.FULL_BATCH}[variant]():
        runs = {f"{name} | {variant} | {seed}": seed for seed in rivals.SEEDS}
        losses = [
            remembered("preconditioned", key, functools.partial(held_out_loss, task, seed))
            for key, seed in runs.items()
        ]
    return float(np.median(losses))


@functools.cache
def ratios(name: str) -> dict[str, float]:
    losses = {OURS: median_loss(name), **{r: rivals.median_loss(name, r) for r in RIVALS}}
    return {method: loss / losses["tuned Adam"] for method, loss in losses.items()}


def loss_rows(methods: list[str]) -> Iterator[list[str]]:
    def means(title: str, names: list[str]) -> list[str]:
        cells = (rivals.geometric_mean(ratios(name)[m] for name in names) for m in methods)
        return [f"**{title}**", "", *(f"**{cell:.2f}**" for cell in cells)]

    for held_apart, title in ((False, "Mean, used in design"), (True, "Mean, held apart")):
        names = [name for name, task in TASKS.items() if task.held_apart == held_apart]
        for name in names:
            loss = f"{rivals.median_loss(name, 'tuned Adam'):.4g}"
            yield [name, loss, *(f"{ratios(name)[method]:.3f}" for method in methods)]
        yield means(title, names)
    yield means("Mean, all", list(TASKS))


def draw() -> None:
    figure = Figure(figsize=(8, 4.4), layout="constrained")
    ax, edge = figure.subplots(), 3.0
    styles: dict[str, dict[str, Any]] = {
        OURS: {"color": "tab:blue", "s": 80, "zorder": 3, "label": f"{OURS}(), untuned"},
        "Adam()": {"color": "tab:orange", "marker": "s", "label": "Adam(), untuned"},
    }
    ax.axvline(1, color="black", linewidth=1, label="Adam with warm-up, cosine decay, best rate")
    for method, style in styles.items():
        values = np.array([ratios(name)[method] for name in TASKS])
        ax.scatter(np.minimum(values, edge), range(len(TASKS)), **style)
        for row in np.flatnonzero(values > edge).tolist():
            ax.text(edge * 1.04, row, f"→ {values[row]:.0f}", va="center")
    labels = [name + " *" * task.held_apart for name, task in TASKS.items()]
    ax.set_yticks(range(len(TASKS)), labels)
    ax.set(xscale="log", xlim=(0.5, 3.7), ylim=(len(TASKS) - 0.5, -0.5))
    ticks = [0.5, 0.7, 1, 1.5, 2, 3]
    ax.set_xticks(ticks, map(str, ticks))
    ax.minorticks_off()
    ax.grid(axis="y", alpha=0.3)
    ax.set_xlabel("held-out loss over tuned Adam's; lower is better (* held apart from the design)")
    figure.legend(loc="outside upper center", ncols=3, fontsize=9, frameon=False)
    figure.savefig(common.IMAGES / "preconditioned.png", dpi=110)


def ablation_rows() -> Iterator[list[str]]:
    for variant in ablations.NETWORKS:
        changes = [median_loss(name, variant) / median_loss(name) for name in ABLATED]
        yield [variant, *(f"{x:.2f}" for x in (*changes, rivals.geometric_mean(changes)))]


def main(parts: list[str]) -> None:
    if "losses" in parts:
        methods = [method for method in (OURS, *RIVALS) if method != "tuned Adam"]
        common.print_table(["Task", "Tuned Adam's loss", *methods], loss_rows(methods))
        draw()
    if "ablation" in parts:
        common.print_table(["Change", *ABLATED, "Mean"], ablation_rows())
        rows = (
            [n, *(f"{median_loss(n, v):.3f}" for v in ablations.FULL_BATCH)] for n in FULL_BATCH
        )
        common.print_table(["Task", *ablations.FULL_BATCH], rows)


if __name__ == "__main__":
    main(sys.argv[1:] or ["losses", "ablation"])
