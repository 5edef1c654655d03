"""Constant, fractal and automatic rates on a width-8 ResNet and a 10,000-image CIFAR-10 subset."""

from collections.abc import Iterator
from typing import Any

from matplotlib.figure import Figure

from benchmarks import common

FLAGS: dict[str, Any] = {"width": 8, "batch_size": 400, "steps": 72, "strategy": "none"}
GRIDS = {"constant": (0.1, 0.3, 0.9), "fractal": (0.02, 0.06, 0.18), "auto": (1.0,)}


def rows(figure: Figure) -> Iterator[list[object]]:
    axes = figure.subplots(1, len(GRIDS), sharey=True)
    axes[0].set(ylabel="batch loss", ylim=(1, 3))
    for ax, (schedule, grid) in zip(axes, GRIDS.items(), strict=True):
        for rate in grid:
            result, monitor = common.train("resnet", schedule=schedule, learning_rate=rate, **FLAGS)
            shown = "measured" if schedule == "auto" else rate
            ax.plot(monitor.history["loss"], linewidth=0.9, label=shown)
            loss = "diverged" if result["diverged"] else f"{result['train_loss']:.3f}"
            yield [schedule, shown, loss, f"{result['test_accuracy']:.1%}"]
        ax.set(title=schedule, xlabel="update")
        ax.legend(title="base rate", fontsize=8)


if __name__ == "__main__":
    picture = Figure(figsize=(10, 3.4), layout="constrained")
    header = ["Schedule", "Base rate", "Training loss", "Test accuracy"]
    common.print_table(header, rows(picture))
    picture.savefig(common.IMAGES / "resnet_rates.png", dpi=100)
