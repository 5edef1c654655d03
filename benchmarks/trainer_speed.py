"""The trainers' speed against NumPy and bare Keras, and their peak memory."""

import contextlib
import functools
import io
import tempfile
from typing import Any

import keras
import numpy as np
import psutil
import tensorflow as tf

from benchmarks import common, relay
from tf_fractal.trainers.training import memory, models, trainer
from tf_fractal.trainers.training.settings import Settings, paper_settings

BATCH_SIZE = 400
MEMORY_CASES = [
    ("resnet", {"width": 8, "batch_size": 1000}),
    ("resnet", {"width": 8, "batch_size": 1000, "micro_batch_size": 100}),
    ("cnn", {"batch_size": 2048}),
]


def in_trainer(settings: Settings, updates: int, timer: relay.Relay) -> None:
    """With the monitor, its logs and checkpoints all on."""
    run = trainer.prepare(settings)
    run.total_steps = updates
    run.callbacks.append(timer)
    with contextlib.ExitStack() as stack:
        run.resume(stack)
        run.advance(verbose=False)


def in_numpy(updates: int, timer: relay.Relay) -> None:
    x, y = common.mnist()
    kernel, bias = np.zeros((784, 10), "float32"), np.zeros(10, "float32")
    targets = np.eye(10, dtype="float32")[y]
    timer.on_train_begin()
    for update in range(updates):
        logits = x @ kernel + bias
        scores = np.exp(logits - logits.max(1, keepdims=True))
        errors = (scores / scores.sum(1, keepdims=True) - targets) / len(x)
        kernel -= 0.5 * (x.T @ errors + 1e-3 * kernel)
        bias -= 0.5 * (errors.sum(0) + 1e-3 * bias)
        timer.on_train_batch_end(update)


def in_fit(updates: int, timer: relay.Relay) -> None:
    model = common.compiled(models.resnet((32, 32, 3), 8), keras.optimizers.SGD(0.02))
    dataset = tf.data.Dataset.from_tensor_slices(common.cifar()).batch(BATCH_SIZE)
    common.fit(model, dataset.repeat().prefetch(2), updates, timer)


def logistic_against_numpy(workdir: str) -> list[str]:
    file = str(common.data_file("mnist.npz"))
    ours = functools.partial(
        in_trainer, paper_settings("logistic", data_file=file, workdir=workdir)
    )
    seconds = relay.seconds_a_step([ours, in_numpy], turn=16, rounds=20)
    times = [f"{np.median(values) * 1e3:.0f} ms" for values in seconds]
    return ["Logistic, time of an update, against float32 NumPy", *times, common.ratio(*seconds)]


def resnet_against_fit(workdir: str) -> list[str]:
    file = str(common.data_file("cifar10_subset.npz"))
    flags = {"data_file": file, "workdir": workdir, "width": 8, "batch_size": BATCH_SIZE}
    ours = functools.partial(in_trainer, paper_settings("resnet", **flags))
    seconds = relay.seconds_a_step([ours, in_fit], turn=2, rounds=22)
    speeds = [f"{BATCH_SIZE / np.median(values):.0f}" for values in seconds]
    return ["Width-8 ResNet, images a second, against `fit`", *speeds, common.ratio(*seconds[::-1])]


def peak_and_loss(model: str, flags: dict[str, Any]) -> tuple[float, float]:
    result, _ = common.train(model, **flags)
    return common.peak_megabytes(), result["train_loss"]


def growth_and_estimate(model: str, flags: dict[str, Any], workdir: str) -> list[str]:
    """Returns the megabytes that two updates add to the process, and those foreseen."""
    file = common.data_file("cifar10_subset.npz" if model == "resnet" else "mnist.npz")
    chosen = paper_settings(model, data_file=str(file), workdir=workdir, steps=2, **flags)
    with contextlib.redirect_stdout(io.StringIO()), contextlib.ExitStack() as stack:
        run = trainer.prepare(chosen)
        before = psutil.Process().memory_info().rss / 1e6
        run.resume(stack)
        run.advance(verbose=False)
    network, held = run.model.network, run.pieces.micro_batch_size or run.pipeline.batch_size
    estimate = memory.fixed_bytes(network, chosen, 1) + held * memory.bytes_per_example(network)
    return [f"{megabytes:,.0f}" for megabytes in (common.peak_megabytes() - before, estimate / 1e6)]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        comparisons = [logistic_against_numpy, resnet_against_fit]
        rows = (common.in_new_process(run, f"{folder}/{run.__name__}") for run in comparisons)
        common.print_table(["Comparison", "Trainer", "Other", "Ratio (quartiles)"], rows)
        common.print_table(
            ["Model", "Flags", "Growth, MB", "Estimate, MB"],
            (
                [*case, *common.in_new_process(growth_and_estimate, *case, f"{folder}/{index}")]
                for index, case in enumerate(MEMORY_CASES)
            ),
        )
    peak, loss = common.in_new_process(peak_and_loss, "logistic", {})
    print(f"\nLogistic, whole run: peak {peak:.0f} MB, f − f* = {loss - common.MNIST_OPTIMUM:.1e}")


if __name__ == "__main__":
    main()
