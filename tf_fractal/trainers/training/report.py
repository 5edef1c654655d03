"""What a finished run leaves for people: its scores, its plot and its model."""

import io
import os
from collections.abc import Iterable
from typing import Any

import keras
import tensorflow as tf
from matplotlib.figure import Figure

import tf_fractal
from tf_fractal.trainers.data.splits import Split
from tf_fractal.trainers.training import classifier
from tf_fractal.trainers.training.step import TrainingModel
from tf_fractal.trainers.training.workdir import Workdir, write_atomically


def evaluate(
    model: TrainingModel, splits: Iterable[Split], chunk: int
) -> list[tuple[float, float]]:
    """Returns each split's whole objective and accuracy, in inference mode."""

    @tf.function(reduce_retracing=True, autograph=False)
    def sums(images: tf.Tensor, labels: tf.Tensor) -> tf.Tensor:
        logits = model(images, training=False)
        hits = tf.argmax(logits, axis=1, output_type=tf.int32) == labels
        both = [model.summed_loss(labels, logits), tf.math.count_nonzero(hits)]
        return tf.stack([tf.cast(value, tf.float64) for value in both])

    scores = []
    for images, labels in splits:
        pieces = (slice(start, start + chunk) for start in range(0, len(labels), chunk))
        total: Any = sum(
            sums(tf.constant(images[p]), tf.constant(labels[p])).numpy() for p in pieces
        )
        loss, accuracy = total / len(labels)
        scores.append((float(loss), float(accuracy)))
    return scores


def save_plot(workdir: Workdir, monitor: tf_fractal.InstabilityMonitor, title: str) -> None:
    figure = Figure(figsize=(7, 5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    history = monitor.history
    if len(history["step"]):
        tf_fractal.plot_history(monitor, top)
    top.set(title=title, xlabel="")
    bottom.plot(history["step"], history["learning_rate"], linewidth=0.8)
    bottom.set(xlabel="update", ylabel="learning rate", yscale="log")
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    write_atomically(workdir.path / "loss.png", buffer.getvalue())


def save_network(workdir: Workdir, network: keras.Model) -> None:
    partial = workdir.path / "model.partial.keras"
    classifier.build(network).save(partial)
    os.replace(partial, workdir.path / "model.keras")
