"""Shows what a trained classifier gets wrong on the held-out images, in text and in figures."""

import math
from typing import Any

import numpy as np
import tensorflow as tf
from matplotlib.figure import Figure
from numpy.typing import NDArray

from tf_fractal.trainers import text
from tf_fractal.trainers.data.splits import Splits
from tf_fractal.trainers.training.scoring import Scores
from tf_fractal.trainers.training.step import as_float
from tf_fractal.trainers.training.workdir import Workdir

_MAX_MISTAKES_PRINTED = 5
_MAX_MISTAKES_DRAWN = 24
_GALLERY_COLUMNS = 6
_MAX_CLASSES_DRAWN = 25
_MAX_LABEL_LENGTH = 18


def report(workdir: Workdir, splits: Splits, scores: Scores) -> None:
    """Prints each class's accuracy, and writes held_out.tsv, confusion.png and mistakes.png.

    Args:
        workdir: Where to write.
        splits: The data.
        scores: The classifier's scores on `splits.test`.
    """
    labels = splits.test.labels
    mistakes = np.flatnonzero(scores.predictions != labels)
    surest_mistakes = mistakes[np.argsort(-scores.probabilities[mistakes], kind="stable")]
    mistakes_by_class = np.bincount(labels[mistakes], minlength=len(splits.class_names))

    _print_accuracy_by_class(splits, mistakes_by_class)
    if splits.test_files:
        workdir.write("held_out.tsv", _tabulate_predictions(splits, scores).encode())
        _print_mistakes(splits, scores, surest_mistakes[:_MAX_MISTAKES_PRINTED])

    names = [_figure_label(number, name) for number, name in enumerate(splits.class_names, 1)]
    confusion = _plot_confusion(labels, scores.predictions, mistakes_by_class, names)
    workdir.write_figure("confusion.png", confusion)
    gallery = _plot_gallery(splits, scores, surest_mistakes[:_MAX_MISTAKES_DRAWN], names)
    workdir.write_figure("mistakes.png", gallery)


def _print_accuracy_by_class(splits: Splits, mistakes_by_class: NDArray[Any]) -> None:
    images_by_class = np.bincount(splits.test.labels, minlength=len(splits.class_names))
    rows = []
    for label, images in enumerate(images_by_class):
        accuracy = "none"
        if images > 0:
            accuracy = f"{1 - mistakes_by_class[label] / images:.1%}"
        rows.append([label + 1, images, accuracy])
    print("\nOn the held-out images:")
    text.print_table(["class", "number", "images", "accuracy"], splits.class_names, rows)


def _tabulate_predictions(splits: Splits, scores: Scores) -> str:
    """Returns a line of tab-separated values for each held-out file, under a header."""
    names = splits.class_names
    lines = [text.row("path", "class", "guess", "probability")]
    for index, path in enumerate(splits.test_files):
        true_class = names[splits.test.labels[index]]
        guess = names[scores.predictions[index]]
        lines.append(text.row(path, true_class, guess, f"{scores.probabilities[index]:.4f}"))
    return "\n".join(lines) + "\n"


def _print_mistakes(splits: Splits, scores: Scores, indices: NDArray[Any]) -> None:
    if len(indices) > 0:
        print("Most wrong:")
    for index in indices:
        guess = splits.class_names[scores.predictions[index]]
        probability = scores.probabilities[index]
        print(text.escape(f"  {splits.test_files[index]}: taken for {guess} ({probability:.0%})"))


def _figure_label(number: int, name: str) -> str:
    """Returns a class's name for a figure, with its number if the name may not be legible there."""
    name = text.escape(name)
    if len(name) > _MAX_LABEL_LENGTH:
        return f"{number}: …{name[-_MAX_LABEL_LENGTH:]}"
    if not name.isascii():  # Matplotlib draws a box for each letter that its font lacks.
        return f"{number}: {name}"
    return name


def _plot_confusion(
    labels: NDArray[Any],
    predictions: NDArray[Any],
    mistakes_by_class: NDArray[Any],
    names: list[str],
) -> Figure:
    """Returns the confusion matrix of the classes with the most mistakes."""
    worst_first = np.argsort(-mistakes_by_class, kind="stable")
    drawn = np.sort(worst_first[:_MAX_CLASSES_DRAWN])
    counts = np.array(
        [np.bincount(predictions[labels == label], minlength=len(names)) for label in drawn]
    )
    # A cell's colour is its share of all its class's images, the columns left out included.
    class_sizes = np.maximum(counts.sum(axis=1, keepdims=True), 1)
    counts = counts[:, drawn]
    shares = counts / class_sizes

    side = 3.5 + 0.3 * len(drawn)
    figure = Figure(figsize=(side, side), layout="constrained")
    axes = figure.subplots()
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    for (row, column), count in np.ndenumerate(counts):
        if count > 0:
            colour = "white" if shares[row, column] > 0.5 else "black"
            axes.text(column, row, str(count), ha="center", va="center", color=colour, size=9)
    ticks = range(len(drawn))
    tick_labels = [names[label] for label in drawn]
    axes.set_xticks(ticks, tick_labels, rotation=45, ha="right", parse_math=False)
    axes.set_yticks(ticks, tick_labels, parse_math=False)
    title = "Held-out images"
    if len(drawn) < len(names):
        title += f", in the {len(drawn)} classes with most mistakes"
    axes.set(title=title, xlabel="guess", ylabel="true class")
    return figure


def _plot_gallery(
    splits: Splits, scores: Scores, indices: NDArray[Any], names: list[str]
) -> Figure:
    """Returns a grid of the held-out images at `indices`, each with its class and its guess."""
    rows = max(1, math.ceil(len(indices) / _GALLERY_COLUMNS))
    figure = Figure(figsize=(1.7 * _GALLERY_COLUMNS, 1.9 * rows + 0.4), layout="constrained")
    if len(indices) > 0:
        figure.suptitle("The surest mistakes, as the network saw them")
    else:
        figure.suptitle("No mistakes")
    images = splits.test.images[indices]
    for position, (index, image) in enumerate(zip(indices, images, strict=True), 1):
        axes = figure.add_subplot(rows, _GALLERY_COLUMNS, position)
        pixels = np.clip(as_float(tf.constant(image)), 0, 1)
        axes.imshow(pixels, cmap="gray", vmin=0, vmax=1)
        true_class = names[splits.test.labels[index]]
        guess = names[scores.predictions[index]]
        title = f"{true_class}, taken for\n{guess} ({scores.probabilities[index]:.0%})"
        axes.set_title(title, size=8, parse_math=False)
        axes.set_axis_off()
    return figure
