"""What a finished run leaves for people: its model, its plot, and what it gets wrong."""

import math
import os
import pathlib
import tempfile
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from matplotlib import font_manager
from matplotlib.figure import Figure
from numpy.typing import NDArray

import tf_fractal
from tf_fractal.trainers import UsageError, text
from tf_fractal.trainers.data.pixels import PixelScale
from tf_fractal.trainers.data.splits import Splits
from tf_fractal.trainers.training import classifier
from tf_fractal.trainers.training.scoring import Scores
from tf_fractal.trainers.training.step import as_float
from tf_fractal.trainers.training.workdir import Workdir

_MOST_DRAWN, _COLUMNS, _MOST_PRINTED = 24, 6, 5
_MOST_CLASSES_DRAWN, _LONGEST_LABEL = 25, 18


def save_plot(workdir: Workdir, monitor: tf_fractal.InstabilityMonitor, title: str) -> None:
    figure = Figure(figsize=(7, 5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    history = monitor.history
    if len(history["step"]):
        tf_fractal.plot_history(monitor, top)
    top.set(title=title, xlabel="")
    rate = "step_size" if "step_size" in history else "learning_rate"
    bottom.plot(history["step"], history[rate], linewidth=0.8)
    bottom.set(xlabel="update", ylabel=rate.replace("_", " "), yscale="log")
    workdir.write_figure("loss.png", figure)


def save_network(workdir: Workdir, network: keras.Model, scale: PixelScale) -> None:
    try:
        with tempfile.TemporaryDirectory() as folder:  # Keras saves only to a path.
            path = pathlib.Path(folder, "model.keras")
            classifier.build(network, scale).save(path)
            content = path.read_bytes()
    except OSError as error:
        raise UsageError(
            f"The model cannot be written ({error.strerror}). "
            "Set TMPDIR to a directory with room, and run the same command again."
        ) from None
    workdir.write("model.keras", content)


def print_next_commands(workdir: Workdir, splits: Splits) -> None:
    folder = os.path.join(os.curdir, workdir.path) if str(workdir.path)[0] == "-" else workdir.path
    sample = next(iter(splits.test_files), "new.jpg")
    print("\nSee confusion.png, mistakes.png and loss.png there. To classify pictures or folders:")
    print(" ", text.command("tf-fractal", "predict", folder, sample))
    print("To see the training curves:")
    print(" ", text.command("tensorboard", "--logdir", folder))


def show_mistakes(workdir: Workdir, splits: Splits, scores: Scores) -> None:
    names, labels = splits.class_names, splits.test.labels
    wrong = np.flatnonzero(scores.guesses != labels)
    worst = wrong[np.argsort(-scores.probabilities[wrong], kind="stable")]
    counts = np.bincount(labels, minlength=len(names))
    errors = np.bincount(labels[wrong], minlength=len(names))
    rows = [
        [number + 1, count, f"{1 - missed / count:.1%}" if count else "none"]
        for number, (count, missed) in enumerate(zip(counts, errors, strict=True))
    ]
    print("\nOn the held-out pictures:")
    text.print_table(["class", "number", "pictures", "accuracy"], names, rows)
    if files := splits.test_files:
        lines = [text.row("path", "class", "guess", "probability")]
        for file, label, guess, chance in zip(files, labels, *scores[2:], strict=True):
            lines.append(text.row(file, names[label], names[guess], f"{chance:.4f}"))
        workdir.write("held_out.tsv", "\n".join([*lines, ""]).encode())
        for place, row in enumerate(worst[:_MOST_PRINTED]):
            if not place:
                print("Most wrong:")
            guess, chance = names[scores.guesses[row]], scores.probabilities[row]
            print(text.shown(f"  {files[row]}: taken for {guess} ({chance:.0%})"))
    drawn = [_label(number, name) for number, name in enumerate(names, 1)]
    workdir.write_figure("confusion.png", _confusion(labels, scores.guesses, errors, drawn))
    workdir.write_figure("mistakes.png", _gallery(splits, scores, worst[:_MOST_DRAWN], drawn))


def _label(number: int, name: str) -> str:
    """Falls back on the class's number where the font would draw empty boxes."""
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    name = text.shown(name)
    if not all(font.get_char_index(ord(letter)) for letter in name):
        return f"class {number}"
    return name if len(name) <= _LONGEST_LABEL else f"{number}: …{name[-_LONGEST_LABEL:]}"


def _confusion(
    labels: NDArray[Any], guesses: NDArray[Any], errors: NDArray[Any], names: list[str]
) -> Figure:
    kept = np.sort(np.argsort(-errors, kind="stable")[:_MOST_CLASSES_DRAWN])
    counts = np.array([np.bincount(guesses[labels == k], minlength=len(names)) for k in kept])
    shares = (counts / np.maximum(counts.sum(1, keepdims=True), 1))[:, kept]
    side = 3.5 + 0.3 * len(kept)
    figure = Figure(figsize=(side, side), layout="constrained")
    axes = figure.subplots()
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    for (row, column), count in np.ndenumerate(counts[:, kept]):
        if count:
            colour = "white" if shares[row, column] > 0.5 else "black"
            axes.text(column, row, str(count), ha="center", va="center", color=colour, size=9)
    ticks = range(len(kept)), [names[k] for k in kept]
    axes.set_xticks(*ticks, rotation=45, ha="right", parse_math=False)
    axes.set_yticks(*ticks, parse_math=False)
    part = f", in the {len(kept)} classes with most mistakes" if len(kept) < len(names) else ""
    axes.set(title=f"Held-out pictures{part}", xlabel="guess", ylabel="true class")
    return figure


def _gallery(splits: Splits, scores: Scores, rows: NDArray[Any], names: list[str]) -> Figure:
    lines = max(1, math.ceil(len(rows) / _COLUMNS))
    figure = Figure(figsize=(1.7 * _COLUMNS, 1.9 * lines + 0.4), layout="constrained")
    figure.suptitle("The surest mistakes, as the network saw them" if len(rows) else "No mistakes")
    for place, (row, image) in enumerate(zip(rows, splits.test.images[rows], strict=True), 1):
        axes = figure.add_subplot(lines, _COLUMNS, place)
        axes.imshow(np.clip(as_float(tf.constant(image)), 0, 1), cmap="gray", vmin=0, vmax=1)
        truth, guess = names[splits.test.labels[row]], names[scores.guesses[row]]
        title = f"{truth}, taken for\n{guess} ({scores.probabilities[row]:.0%})"
        axes.set_title(title, size=8, parse_math=False)
        axes.set_axis_off()
    return figure
