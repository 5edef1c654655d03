"""The data sets, models and ways to train that the benchmarks share."""

import contextlib
import functools
import io
import os
import pathlib
import sys
import tempfile
from collections.abc import Sequence
from typing import Any
from unittest import mock

import keras
import numpy as np
import tensorflow as tf
from numpy.typing import NDArray
from sklearn import datasets

from tf_fractal import InstabilityMonitor
from tf_fractal.trainers.training import trainer
from tf_fractal.trainers.training.fallbacks import Fallbacks
from tf_fractal.trainers.training.pipeline import without_autotuning
from tf_fractal.trainers.training.settings import Settings, paper_settings

Data = tuple[NDArray[Any], NDArray[Any]]  # Inputs and targets.

MNIST_FILE = "mnist.npz"
CIFAR_FILE = "cifar10_subset.npz"
MNIST_OPTIMUM = 0.33833664538  # The least loss of logistic regression with an L2 penalty of 5e-4.
IMAGES = pathlib.Path(__file__).resolve().parent.parent / "docs" / "images"


def data_file(name: str) -> pathlib.Path:
    """Returns the path of a file in the folder `TF_FRACTAL_DATA`, or exits if it is not there."""
    folder = os.environ.get("TF_FRACTAL_DATA")
    if not folder or not pathlib.Path(folder, name).exists():
        sys.exit(f"Set TF_FRACTAL_DATA to a folder that holds {name}; see BUILD_NOTES.md.")
    return pathlib.Path(folder, name)


def raw_images(name: str, count: int) -> Data:
    """Returns a data file's first training images, with pixels from 0 to 255, and their labels."""
    with np.load(data_file(name)) as file:
        return file["x_train"][:count], file["y_train"][:count].ravel().astype("int32")


@functools.cache
def mnist(count: int = 60000) -> Data:
    """Returns MNIST's first images, flattened and with pixels from 0 to 1, and their labels."""
    x, y = raw_images(MNIST_FILE, count)
    return x.reshape(count, -1).astype("float32") / 255, y


@functools.cache
def cifar(count: int = 10000) -> Data:
    """Returns CIFAR-10 images, with roughly standardized pixels, and their labels."""
    x, y = raw_images(CIFAR_FILE, count)
    return (x.astype("float32") - 120) / 64, y


def digits() -> Data:
    """Returns scikit-learn's 8 × 8 digits, flattened and with pixels from 0 to 1, and labels."""
    x, y = datasets.load_digits(return_X_y=True)
    return x.astype("float32") / 16, y.astype("int32")


def classifier(shape: Sequence[int], hidden: Sequence[int] = (), l2: float = 0.0) -> keras.Model:
    """Returns a ReLU network with ten logits. With no hidden layers, its weights start at zero.

    Args:
        shape: The shape of one example's inputs.
        hidden: The widths of the hidden layers.
        l2: The L2 penalty on the output layer's kernel and bias.
    """
    penalty = keras.regularizers.L2(l2) if l2 else None
    output = keras.layers.Dense(
        10,
        kernel_initializer="glorot_uniform" if hidden else "zeros",
        kernel_regularizer=penalty,
        bias_regularizer=penalty,
    )
    layers = [keras.layers.Dense(width, "relu") for width in hidden]
    if len(shape) > 1:
        layers.insert(0, keras.layers.Flatten())
    return keras.Sequential([keras.Input(shape), *layers, output])


def cross_entropy() -> keras.Loss:
    """Returns the loss for logits and integer labels."""
    return keras.losses.SparseCategoricalCrossentropy(from_logits=True)


def compiled(model: keras.Model, optimizer: keras.optimizers.Optimizer) -> keras.Model:
    """Compiles a classifier that gives logits, and returns it."""
    model.compile(optimizer, cross_entropy())
    return model


def batches(data: Data, batch_size: int, seed: int = 0) -> tf.data.Dataset:
    """Returns endless shuffled batches. A full batch is made only once, and is not shuffled."""
    count = len(data[0])
    if batch_size >= count:
        return tf.data.Dataset.from_tensors(data).repeat()
    indices = _shuffled_indices(count, batch_size, seed).repeat()
    return _gathered(data, indices).prefetch(2)


def epoch(data: Data, batch_size: int, seed: int = 0) -> tf.data.Dataset:
    """Returns one pass, shuffled anew each time. `fit` on arrays sleeps at each epoch's end."""
    indices = _shuffled_indices(len(data[0]), batch_size, seed)
    return without_autotuning(_gathered(data, indices))


def _shuffled_indices(count: int, batch_size: int, seed: int) -> tf.data.Dataset:
    return tf.data.Dataset.range(count).shuffle(count, seed).batch(batch_size)


def _gathered(data: Data, indices: tf.data.Dataset) -> tf.data.Dataset:
    x, y = map(tf.constant, data)
    return indices.map(lambda batch: (tf.gather(x, batch), tf.gather(y, batch)))


def fit(model: keras.Model, dataset: tf.data.Dataset, updates: int, *callbacks: Any) -> None:
    """Trains silently on an endless data set, for one epoch of so many updates."""
    dataset = without_autotuning(dataset)
    model.fit(dataset, steps_per_epoch=updates, verbose=0, shuffle=False, callbacks=list(callbacks))


def whole_loss(model: keras.Model, data: Data) -> float:
    """Returns the model's mean loss on all of the data."""
    return float(model.evaluate(*data, batch_size=2000, verbose=0))


def trainer_settings(model: str, workdir: str, **flags: Any) -> Settings:
    """Returns the paper's settings for "logistic", "cnn" or "resnet", on the local data files."""
    name = CIFAR_FILE if model == "resnet" else MNIST_FILE
    return paper_settings(model, data_file=str(data_file(name)), workdir=workdir, **flags)


def run_trainer(
    model: str, stop: bool = True, **flags: Any
) -> tuple[dict[str, Any], InstabilityMonitor]:
    """Runs a trainer silently in a temporary folder, and returns its result and its monitor.

    Args:
        model: "logistic", "cnn" or "resnet".
        stop: With False, a run that diverges goes on to its end and keeps its last weights.
        **flags: The settings that differ from the paper's.
    """
    with contextlib.ExitStack() as stack:
        workdir = stack.enter_context(tempfile.TemporaryDirectory())
        stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
        run = trainer.prepare(trainer_settings(model, workdir, **flags))
        if not stop:
            run.monitor.on_divergence = "warn"
            run.monitor.restore_weights = False
            stack.enter_context(mock.patch.object(Fallbacks, "offer"))
        return run.complete(), run.monitor
