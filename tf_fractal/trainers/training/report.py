"""What a finished run leaves for people: its scores, its plot and its model."""

import os
from collections.abc import Iterable

import keras
from matplotlib.figure import Figure

import tf_fractal
from tf_fractal.trainers import text
from tf_fractal.trainers.data.splits import Split, Splits
from tf_fractal.trainers.training import classifier
from tf_fractal.trainers.training.scoring import Scorer
from tf_fractal.trainers.training.step import TrainingModel
from tf_fractal.trainers.training.workdir import Workdir


def evaluate(
    model: TrainingModel, splits: Iterable[Split], chunk: int
) -> list[tuple[float, float]]:
    """Returns each split's whole objective and accuracy, in inference mode."""
    return [scores[:2] for scores in map(Scorer(model.network, chunk), splits)]


def save_plot(workdir: Workdir, monitor: tf_fractal.InstabilityMonitor, title: str) -> None:
    figure = Figure(figsize=(7, 5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    history = monitor.history
    if len(history["step"]):
        tf_fractal.plot_history(monitor, top)
    top.set(title=title, xlabel="")
    bottom.plot(history["step"], history["learning_rate"], linewidth=0.8)
    bottom.set(xlabel="update", ylabel="learning rate", yscale="log")
    workdir.write_figure("loss.png", figure)


def save_network(
    workdir: Workdir, network: keras.Model, white: int | None = None, is_all_deep: bool = False
) -> None:
    partial = workdir.path / "model.partial.keras"
    classifier.build(network, white, is_all_deep).save(partial)
    os.replace(partial, workdir.path / "model.keras")


def print_next_commands(workdir: Workdir, splits: Splits) -> None:
    folder = os.path.join(os.curdir, workdir.path) if str(workdir.path)[0] == "-" else workdir.path
    sample = next(iter(splits.test_files), "new.jpg")
    print("\nSee confusion.png, mistakes.png and loss.png there. To classify pictures or folders:")
    print(" ", text.command("tf-fractal", "predict", folder, sample))
    print("To see the training curves:")
    print(" ", text.command("tensorboard", "--logdir", folder))
