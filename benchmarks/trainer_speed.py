"""The trainers' speed against NumPy and bare Keras, and their peak memory."""

import dataclasses
import tempfile
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from benchmarks import common
from examples.common import data, loop, models, rates, trainer
from examples.common.cluster import Cluster
from examples.common.settings import Settings, paper_settings


class TrainerUpdates:
    """Makes a few more updates at each call, with the monitor, logs and checkpoints all on."""

    def __init__(self, settings: Settings, updates: int) -> None:
        self.splits, self._updates = data.load(settings), updates
        self._run = trainer.Run(settings, self.splits, Cluster(settings), rates.schedule(settings))
        self._run.workdir.checkpoint.parent.mkdir(parents=True)

    def __call__(self) -> None:
        self._run.total_steps = loop.updates_done(self._run.model) + self._updates
        if fault := self._run.advance(verbose=False):
            raise RuntimeError(fault)


def logistic_against_numpy(workdir: str, updates: int = 128) -> list[str]:
    x, y = common.mnist()
    kernel, bias = np.zeros((784, 10), "float32"), np.zeros(10, "float32")
    targets = np.eye(10, dtype="float32")[y]

    def in_numpy() -> None:
        for _ in range(updates):
            logits = x @ kernel + bias
            scores = np.exp(logits - logits.max(1, keepdims=True))
            errors = (scores / scores.sum(1, keepdims=True) - targets) / len(x)
            kernel[:] -= 0.5 * (x.T @ errors + 1e-3 * kernel)
            bias[:] -= 0.5 * (errors.sum(0) + 1e-3 * bias)

    file = str(common.data_file("mnist.npz"))
    ours = TrainerUpdates(paper_settings("logistic", data_file=file, workdir=workdir), updates)
    seconds = common.paired_seconds({"trainer": ours, "numpy": in_numpy}, rounds=5)
    times = [f"{np.median(values) / updates * 1e3:.1f} ms" for values in seconds.values()]
    return ["Logistic, time of an update, against NumPy", *times, common.ratio(*seconds.values())]


def resnet_against_fit(workdir: str, updates: int = 10, batch_size: int = 400) -> list[str]:
    file = str(common.data_file("cifar10_subset.npz"))
    settings = paper_settings("resnet", data_file=file, workdir=workdir, width=8)
    ours = TrainerUpdates(dataclasses.replace(settings, batch_size=batch_size), updates)
    images, labels = ours.splits.train
    bare = common.compiled(models.resnet(images.shape[1:], 8), keras.optimizers.SGD(0.02))
    ready = tf.data.Dataset.from_tensor_slices((images.astype("float32") / 255, labels))
    dataset = ready.batch(batch_size).prefetch(2)
    runs: dict[str, Any] = {"trainer": ours, "fit": lambda: common.fit(bare, dataset, updates)}
    seconds = common.paired_seconds(runs, rounds=7)
    speeds = [f"{updates * batch_size / np.median(values):.0f}" for values in seconds.values()]
    ratio = common.ratio(seconds["fit"], seconds["trainer"])
    return ["Width-8 ResNet, images a second, against `fit`", *speeds, ratio]


def peak_and_loss(model: str, flags: dict[str, Any]) -> tuple[float, float]:
    result, _ = common.train(model, **flags)
    return common.peak_megabytes(), result["train_loss"]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        comparisons = [logistic_against_numpy, resnet_against_fit]
        rows = (common.in_new_process(run, f"{folder}/{run.__name__}") for run in comparisons)
        common.print_table(["Comparison", "Trainer", "Other", "Ratio (quartiles)"], rows)
    peak, loss = common.in_new_process(peak_and_loss, "logistic", {})
    print(f"\nLogistic, whole run: peak {peak:.0f} MB, f − f* = {loss - common.MNIST_OPTIMUM:.1e}")
    cases = [(400, 100), (4000, 100), (400, None), (4000, None)]
    peaks = (
        common.in_new_process(
            peak_and_loss,
            "resnet",
            {"width": 8, "steps": 2, "batch_size": batch, "micro_batch_size": micro},
        )[0]
        for batch, micro in cases
    )
    common.print_table(
        ["Batch", "Micro-batch", "The batch as uint8, MB", "Peak, MB"],
        (
            [batch, micro or "none", f"{batch * 3072 / 1e6:.1f}", f"{megabytes:.0f}"]
            for (batch, micro), megabytes in zip(cases, peaks, strict=True)
        ),
    )


if __name__ == "__main__":
    main()
