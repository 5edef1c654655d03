"""Data, models and timing that the benchmarks share."""

import contextlib
import functools
import io
import multiprocessing
import os
import pathlib
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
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
from tf_fractal.trainers.training.settings import paper_settings

Data = tuple[NDArray[Any], NDArray[Any]]

MNIST_OPTIMUM = 0.33833664538
IMAGES = pathlib.Path(__file__).resolve().parent.parent / "docs" / "images"


def data_file(name: str) -> pathlib.Path:
    folder = os.environ.get("TF_FRACTAL_DATA")
    if not folder or not (path := pathlib.Path(folder, name)).exists():
        sys.exit(f"Set TF_FRACTAL_DATA to a folder that holds {name}; see BUILD_NOTES.md.")
    return path


@functools.cache
def mnist(count: int = 60000) -> Data:
    with np.load(data_file("mnist.npz")) as file:
        x, y = file["x_train"][:count], file["y_train"][:count]
    return x.reshape(count, -1).astype("float32") / 255, y.astype("int32")


@functools.cache
def cifar(count: int = 10000) -> Data:
    with np.load(data_file("cifar10_subset.npz")) as file:
        x, y = file["x_train"][:count], file["y_train"][:count]
    return (x.astype("float32") - 120) / 64, y.ravel().astype("int32")


def digits() -> Data:
    x, y = datasets.load_digits(return_X_y=True)
    return x.astype("float32") / 16, y.astype("int32")


def classifier(shape: Sequence[int], hidden: Sequence[int] = (), l2: float = 0.0) -> keras.Model:
    """A ReLU network; with no hidden layers, logistic regression from zero."""
    penalty = keras.regularizers.L2(l2) if l2 else None
    output = keras.layers.Dense(
        10,
        kernel_initializer="glorot_uniform" if hidden else "zeros",
        kernel_regularizer=penalty,
        bias_regularizer=penalty,
    )
    layers = [keras.layers.Dense(width, "relu") for width in hidden]
    flatten = [keras.layers.Flatten()] if len(shape) > 1 else []
    return keras.Sequential([keras.Input(shape), *flatten, *layers, output])


def compiled(model: keras.Model, optimizer: keras.optimizers.Optimizer) -> keras.Model:
    model.compile(optimizer, keras.losses.SparseCategoricalCrossentropy(from_logits=True))
    return model


def batches(data: Data, batch_size: int, seed: int = 0) -> tf.data.Dataset:
    """Endless shuffled batches; a full batch is made once."""
    count = len(data[0])
    if batch_size >= count:
        return tf.data.Dataset.from_tensors(data).repeat()
    x, y = tf.constant(data[0]), tf.constant(data[1])
    indices = tf.data.Dataset.range(count).shuffle(count, seed).batch(batch_size).repeat()
    return indices.map(lambda rows: (tf.gather(x, rows), tf.gather(y, rows))).prefetch(2)


def epoch(data: Data, batch_size: int, seed: int = 0) -> tf.data.Dataset:
    """One pass, shuffled anew each time. `fit` on arrays would sleep at each epoch's end."""
    x, y = tf.constant(data[0]), tf.constant(data[1])
    indices = tf.data.Dataset.range(len(x)).shuffle(len(x), seed).batch(batch_size)
    return without_autotuning(indices.map(lambda rows: (tf.gather(x, rows), tf.gather(y, rows))))


def fit(model: keras.Model, dataset: tf.data.Dataset, updates: int, *callbacks: Any) -> None:
    dataset = without_autotuning(dataset)
    model.fit(dataset, steps_per_epoch=updates, verbose=0, shuffle=False, callbacks=list(callbacks))


def whole_loss(model: keras.Model, data: Data) -> float:
    return float(model.evaluate(*data, batch_size=2000, verbose=0))


def paired_seconds(runs: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, NDArray[Any]]:
    """Times the runs in turn, in rotating order, so that drift in the machine hits all alike."""
    names = list(runs)
    seconds: dict[str, list[float]] = {name: [] for name in names}
    for index in range(rounds + 1):
        for name in np.roll(names, index):
            start = time.perf_counter()
            runs[name]()
            seconds[name].append(time.perf_counter() - start)
    # The first round pays for tracing.
    return {name: np.array(values[1:]) for name, values in seconds.items()}


def ratio(seconds: NDArray[Any], baseline: NDArray[Any]) -> str:
    low, median, high = np.percentile(seconds / baseline, [25, 50, 75])
    return f"{median:.3f} ({low:.3f} to {high:.3f})"


def peak_megabytes() -> float:
    """Reads Linux's high-water mark; `getrusage` would inherit the parent process's."""
    status = pathlib.Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Prints Markdown, a row as soon as it is known."""
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Gives the call its own peak memory and its own set of devices."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def train(model: str, stop: bool = True, **flags: Any) -> tuple[dict[str, Any], InstabilityMonitor]:
    """Runs a trainer in a scratch directory. Without `stop`, a ruined run is left as it is."""
    name = "cifar10_subset.npz" if model == "resnet" else "mnist.npz"
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        chosen = paper_settings(model, data_file=str(data_file(name)), workdir=folder, **flags)
        run = trainer.prepare(chosen)
        if not stop:
            run.monitor.on_divergence, run.monitor.restore_weights = "warn", False
        with contextlib.nullcontext() if stop else mock.patch.object(Fallbacks, "offer"):
            return run.complete(), run.monitor
