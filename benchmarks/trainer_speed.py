"""Measures the trainers' speed against NumPy and a bare `fit`, and checks their memory estimate.

Usage: python -m benchmarks.trainer_speed
"""

import contextlib
import functools
import io
import tempfile
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np
import psutil
import tensorflow as tf

from benchmarks import common, markdown, profiling, relay
from tf_fractal.trainers.training import memory, models, trainer
from tf_fractal.trainers.training.settings import Settings

_RESNET_WIDTH = 8
_RESNET_BATCH_SIZE = 400
_MEMORY_CASES = [
    ("resnet", {"width": _RESNET_WIDTH, "batch_size": 1000}),
    ("resnet", {"width": _RESNET_WIDTH, "batch_size": 1000, "micro_batch_size": 100}),
    ("cnn", {"batch_size": 2048}),
]


def _trainer_loop(settings: Settings, updates: int, timer: relay.Relay) -> None:
    """Runs the trainer with its monitor, logs and checkpoints all on."""
    run = trainer.prepare(settings)
    run.total_steps = updates
    run.callbacks.append(timer)
    with contextlib.ExitStack() as stack:
        run.resume(stack)
        run.advance(verbose=False)


def _numpy_logistic_loop(updates: int, timer: relay.Relay) -> None:
    rate = 0.5
    weight_decay = 1e-3
    x, y = common.mnist()
    targets = np.eye(10, dtype="float32")[y]
    kernel = np.zeros((784, 10), "float32")
    bias = np.zeros(10, "float32")
    timer.on_train_begin()
    for update in range(updates):
        logits = x @ kernel + bias
        scores = np.exp(logits - logits.max(1, keepdims=True))
        errors = (scores / scores.sum(1, keepdims=True) - targets) / len(x)
        kernel -= rate * (x.T @ errors + weight_decay * kernel)
        bias -= rate * (errors.sum(0) + weight_decay * bias)
        timer.on_train_batch_end(update)


def _keras_resnet_loop(updates: int, timer: relay.Relay) -> None:
    model = common.compiled(models.resnet((32, 32, 3), _RESNET_WIDTH), keras.optimizers.SGD(0.02))
    dataset = tf.data.Dataset.from_tensor_slices(common.cifar()).batch(_RESNET_BATCH_SIZE)
    common.fit(model, dataset.repeat().prefetch(2), updates, timer)


def logistic_against_numpy(workdir: str) -> list[str]:
    """Returns the row for the time of a full-batch update of logistic regression."""
    loop = functools.partial(_trainer_loop, common.trainer_settings("logistic", workdir))
    ours, in_numpy = relay.seconds_a_step([loop, _numpy_logistic_loop], turn=16, rounds=20)
    times = [f"{np.median(seconds) * 1e3:.0f} ms" for seconds in (ours, in_numpy)]
    name = "Logistic, time of an update, against float32 NumPy"
    return [name, *times, markdown.paired_ratio(ours, in_numpy)]


def resnet_against_fit(workdir: str) -> list[str]:
    """Returns the row for a narrow ResNet's throughput."""
    flags = {"width": _RESNET_WIDTH, "batch_size": _RESNET_BATCH_SIZE}
    loop = functools.partial(_trainer_loop, common.trainer_settings("resnet", workdir, **flags))
    ours, in_keras = relay.seconds_a_step([loop, _keras_resnet_loop], turn=2, rounds=22)
    speeds = [f"{_RESNET_BATCH_SIZE / np.median(seconds):.0f}" for seconds in (ours, in_keras)]
    name = "Width-8 ResNet, images a second, against `fit`"
    return [name, *speeds, markdown.paired_ratio(in_keras, ours)]


def growth_and_estimate(model: str, flags: dict[str, Any], workdir: str) -> list[str]:
    """Returns the megabytes that two updates add to the process, and the trainer's estimate."""
    settings = common.trainer_settings(model, workdir, steps=2, **flags)
    with contextlib.redirect_stdout(io.StringIO()), contextlib.ExitStack() as stack:
        run = trainer.prepare(settings)
        megabytes_before = psutil.Process().memory_info().rss / 1e6
        run.resume(stack)
        run.advance(verbose=False)
    network = run.model.network
    examples_at_once = run.batch_sizes.micro_batch_size or run.pipeline.batch_size
    estimate = memory.fixed_bytes(network, settings, 1)
    estimate += examples_at_once * memory.bytes_per_example(network)
    growth = profiling.peak_megabytes() - megabytes_before
    return [f"{growth:,.0f}", f"{estimate / 1e6:,.0f}"]


def _logistic_peak_and_loss() -> tuple[float, float]:
    result, _ = common.run_trainer("logistic")
    return profiling.peak_megabytes(), result["train_loss"]


def _speed_rows(folder: str) -> Iterator[list[str]]:
    for comparison in (logistic_against_numpy, resnet_against_fit):
        yield profiling.in_new_process(comparison, f"{folder}/{comparison.__name__}")


def _memory_rows(folder: str) -> Iterator[list[object]]:
    for index, (model, flags) in enumerate(_MEMORY_CASES):
        cells = profiling.in_new_process(growth_and_estimate, model, flags, f"{folder}/{index}")
        yield [model, flags, *cells]


def main() -> None:
    """Prints the speeds and the memory, each measured in a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        header = ["Comparison", "Trainer", "Other", "Ratio (quartiles)"]
        markdown.print_table(header, _speed_rows(folder))
        markdown.print_table(["Model", "Flags", "Growth, MB", "Estimate, MB"], _memory_rows(folder))
    peak, loss = profiling.in_new_process(_logistic_peak_and_loss)
    print(f"\nLogistic, whole run: peak {peak:.0f} MB, f − f* = {loss - common.MNIST_OPTIMUM:.1e}")


if __name__ == "__main__":
    main()
