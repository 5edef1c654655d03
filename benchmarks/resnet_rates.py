"""Tuned rivals against the untuned runs, on a width-8 ResNet and a 10,000-image CIFAR-10 subset.

Usage: python -m benchmarks.resnet_rates [METHOD ...]. Only a run of all of them draws the picture.
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import keras
import numpy as np
from keras import optimizers
from matplotlib.figure import Figure

import tf_fractal
from benchmarks import common
from benchmarks.store import remembered
from tf_fractal.trainers.training import models

WIDTH, BATCH_SIZE, UPDATES, WARMUP = 8, 64, 120, 12
SEEDS = (0, 1, 2)
GRID_FACTOR = 3


class Method(NamedTuple):
    optimizer: Callable[..., optimizers.Optimizer]
    first_rate: float | None = None  # where its search starts, if it has a rate
    has_callback: bool = False
    seeds: tuple[int, ...] = SEEDS


METHODS = {
    "SGD": Method(optimizers.SGD, 0.3),
    "The paper's schedule": Method(lambda r: optimizers.SGD(tf_fractal.FractalSchedule(r)), 0.06),
    "Nesterov momentum": Method(lambda rate: optimizers.SGD(rate, 0.9, nesterov=True), 0.1),
    "Adam": Method(optimizers.Adam, 0.009),
    "SGD with AutoFractal": Method(optimizers.SGD, has_callback=True, seeds=SEEDS[:1]),
}


def halved(part: str) -> common.Data:
    with np.load(common.data_file("cifar10_subset.npz")) as file:
        x, y = file[f"x_{part}"], file[f"y_{part}"].ravel().astype("int32")
    return x.reshape(-1, 16, 2, 16, 2, 3).mean((2, 4), dtype="float32") / 255, y


def measure(method: Method, rate: float | None, seed: int) -> dict[str, Any]:
    keras.backend.clear_session()
    keras.utils.set_random_seed(seed)
    if rate is None:
        optimizer = method.optimizer()
    else:
        decay = optimizers.schedules.CosineDecay(
            rate / WARMUP, UPDATES - WARMUP, warmup_target=rate, warmup_steps=WARMUP
        )
        optimizer = method.optimizer(decay)
    model = common.compiled(models.resnet((16, 16, 3), WIDTH), optimizer)
    means: list[float] = []
    record = keras.callbacks.LambdaCallback(
        on_train_batch_end=lambda _, logs: means.append(float(logs["loss"]))
    )
    callbacks = [record, tf_fractal.AutoFractal()] if method.has_callback else [record]
    common.fit(model, common.batches(halved("train"), BATCH_SIZE, seed), UPDATES, *callbacks)
    x, y = halved("test")
    accuracy = np.mean(model.predict(x, 500, verbose=0).argmax(1) == y)
    losses = np.diff(np.arange(1, UPDATES + 1) * means, prepend=0)  # Keras logs running means.
    tens = np.nan_to_num(losses.reshape(-1, 10).mean(1), nan=99, posinf=99)
    return {"test_accuracy": float(accuracy), "losses": tens.round(3).tolist()}


def run(name: str, rate: float | None, seed: int) -> dict[str, Any]:
    key = f"{name} | {rate} | {seed}"
    return remembered("resnet_rates", key, lambda: measure(METHODS[name], rate, seed))


def search(name: str, start: float) -> dict[float, float]:
    """Returns the first seed's test accuracy by rate, on a grid grown until its best is inside."""
    scores: dict[float, float] = {}
    best = start
    while True:
        around = (float(f"{best * GRID_FACTOR**power:.3g}") for power in (0, -1, 1))
        wanted = [rate for rate in around if not np.isclose(rate, list(scores), rtol=0.05).any()]
        if not wanted:
            return dict(sorted(scores.items()))
        for rate in wanted:
            scores[rate] = run(name, rate, SEEDS[0])["test_accuracy"]
        best = max(scores, key=scores.__getitem__)


def row(name: str, ax: Any) -> list[str]:
    method = METHODS[name]
    scores = {} if method.first_rate is None else search(name, method.first_rate)
    best = max(scores, key=scores.__getitem__, default=None)
    runs = [run(name, best, seed) for seed in method.seeds]
    ax.plot(range(10, UPDATES + 1, 10), np.median([r["losses"] for r in runs], axis=0), label=name)
    accuracies = [result["test_accuracy"] for result in runs]
    return [
        name,
        ", ".join(f"**{rate}**" if rate == best else str(rate) for rate in scores) or "none",
        f"{np.mean(accuracies):.1%}",
        ", ".join(f"{100 * accuracy:.1f}" for accuracy in accuracies),
    ]


def main(names: list[str]) -> None:
    figure = Figure(figsize=(7, 4), layout="constrained")
    ax = figure.subplots()
    header = ["Method", "Peak rates tried", "Test accuracy", "By seed"]
    common.print_table(header, (row(name, ax) for name in names or METHODS))
    ax.set(xlabel="update", ylabel="loss over ten batches, median of the seeds", ylim=(None, 2.6))
    ax.legend(fontsize=8, ncols=2)
    if not names:
        figure.savefig(common.IMAGES / "resnet_rates.png", dpi=100)


if __name__ == "__main__":
    main(sys.argv[1:])
