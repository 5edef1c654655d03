"""Repeats the paper's CIFAR-10 experiment, scaled down to a narrow ResNet and small images.

It tunes a constant rate and a fractal cycle by doubling the paper's mean rate, prints their test
accuracies, and draws `docs/images/paper_cifar.png`. Stored results are reused; without them it
takes about 90 minutes on one core.

Usage: python -m benchmarks.paper_cifar
"""

import functools
from typing import Any

import keras
import numpy as np
from matplotlib.figure import Figure

import tf_fractal
from benchmarks import common, markdown, store
from tf_fractal.curvature.estimate import CurvatureTracker
from tf_fractal.data.chunks import given_chunks
from tf_fractal.evaluation.objective import Objective
from tf_fractal.trainers.training import models

_WIDTH = 8
_TRAINING_IMAGES = 4200
_VALIDATION_IMAGES = 2800
_BATCH_SIZE = _TRAINING_IMAGES // 6
_UPDATES = 1200
_SEEDS = (0, 1, 2)
_CHARTED_SEED = 1  # The rates are chosen on seed 0, so its runs are the luckiest.
_SHARPNESS_EVERY = 80  # updates, which is ten cycles
_UPDATES_A_POINT = 24  # The stored curve holds the means of so many losses.
_NAN_LOSS = 99  # It stands for NaN in the stored curve.

_MULTIPLIERS = tf_fractal.fractal_steps(0.05, 1.0, 8)
_PAPER_BASE_RATE = 0.0125
_FIRST_DOUBLINGS = 6  # where the search for the best rate starts


@functools.cache
def splits() -> dict[str, common.Data]:
    """Returns the "train", "validation" and "test" images, at 16 × 16 pixels."""
    with np.load(common.data_file(common.CIFAR_FILE)) as file:
        x = np.concatenate([file["x_train"], file["x_test"]])
        y = np.concatenate([file["y_train"], file["y_test"]]).ravel().astype("int32")
    x = x.reshape(-1, 16, 2, 16, 2, 3).mean((2, 4), dtype="float32") / 255
    edges = [_TRAINING_IMAGES, _TRAINING_IMAGES + _VALIDATION_IMAGES]
    parts = zip(np.split(x, edges), np.split(y, edges), strict=True)
    return dict(zip(("train", "validation", "test"), parts, strict=True))


def rates(kind: str, doublings: int) -> np.ndarray:
    """Returns a "constant" or a "fractal" cycle. Its mean is the paper's, doubled so many times."""
    cycle = _PAPER_BASE_RATE * 2.0**doublings * _MULTIPLIERS
    if kind == "constant":
        return np.full(len(cycle), cycle.mean())
    return cycle


class Sharpness(keras.callbacks.Callback):
    """Measures the Hessian's largest eigenvalue on one batch, between cycles.

    Attributes:
        values: The eigenvalues so far.
    """

    def __init__(self) -> None:
        super().__init__()
        self.values: list[float] = []

    def on_train_begin(self, logs: Any = None) -> None:
        """Picks the batch to measure on."""
        x, y = splits()["train"]
        self._batch = given_chunks(x[:_BATCH_SIZE], y[:_BATCH_SIZE], batch_size=_BATCH_SIZE)
        self._tracker = CurvatureTracker(Objective(self.model))

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        """Takes a measurement if one is due."""
        if (batch + 1) % _SHARPNESS_EVERY == 0 and np.isfinite(logs["loss"]):
            estimate = self._tracker.measure(self._batch, tolerance=0.1, max_products=10)
            self.values.append(round(estimate.largest, 3))


def measure(kind: str, doublings: int, seed: int) -> dict[str, Any]:
    """Trains once, and returns the "losses", the "sharpness" and the accuracy on each split."""
    keras.backend.clear_session()
    keras.utils.set_random_seed(seed)
    optimizer = keras.optimizers.SGD(tf_fractal.CyclicSchedule(1.0, rates(kind, doublings)))
    model = common.compiled(models.resnet((16, 16, 3), _WIDTH), optimizer)
    running_means: list[float] = []
    recorder = keras.callbacks.LambdaCallback(
        on_train_batch_end=lambda _, logs: running_means.append(float(logs["loss"]))
    )
    sharpness = Sharpness()
    callbacks = [recorder, keras.callbacks.TerminateOnNaN()]
    if seed == _CHARTED_SEED:
        callbacks.append(sharpness)
    common.fit(model, common.batches(splits()["train"], _BATCH_SIZE, seed), _UPDATES, *callbacks)

    result: dict[str, Any] = {"losses": _loss_curve(running_means), "sharpness": sharpness.values}
    for name, (x, y) in splits().items():
        predictions = model.predict(x, _BATCH_SIZE, verbose=0).argmax(1)
        result[name] = float(np.mean(predictions == y))
    return result


def _loss_curve(running_means: list[float]) -> list[float]:
    """Returns the curve to store, from the running means that Keras logs."""
    totals = np.arange(1, len(running_means) + 1) * running_means
    losses = np.full(_UPDATES, np.nan)
    losses[: len(totals)] = np.diff(totals, prepend=0)
    points = losses.reshape(-1, _UPDATES_A_POINT).mean(1)
    return np.nan_to_num(points, nan=_NAN_LOSS).round(5).tolist()


def stored_run(kind: str, doublings: int, seed: int) -> dict[str, Any]:
    """Returns the result of `measure`, from the store if it is there."""
    key = f"{kind} | {doublings} | {seed}"
    return store.load_or_measure("paper_cifar", key, lambda: measure(kind, doublings, seed))


def search(kind: str) -> dict[int, float]:
    """Returns seed 0's validation accuracy by doublings, on a grid whose best is inside it."""
    scores: dict[int, float] = {}
    best = _FIRST_DOUBLINGS
    while not {best - 1, best, best + 1} <= scores.keys():
        for doublings in (best, best + 1, best - 1):
            scores[doublings] = stored_run(kind, doublings, _SEEDS[0])["validation"]
        best = max(scores, key=scores.__getitem__)
    return dict(sorted(scores.items()))


def row(kind: str, doublings: int) -> list[str]:
    """Returns a schedule's rates, its test accuracies and its last training loss."""
    runs = [stored_run(kind, doublings, seed) for seed in _SEEDS]
    cycle = rates(kind, doublings)
    return [
        kind,
        f"{cycle.mean():.2g}",
        f"{cycle.max():.2g}",
        f"{np.mean([run['test'] for run in runs]):.1%}",
        ", ".join(f"{100 * run['test']:.1f}" for run in runs),
        f"{np.median([run['losses'][-1] for run in runs]):.2g}",
    ]


def draw(schedules: list[tuple[str, int]]) -> Figure:
    """Returns a chart of the loss and the sharpness under each kind and number of doublings."""
    figure = Figure(figsize=(9, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    levels = sorted({doublings for _, doublings in schedules})
    for kind, doublings in schedules:
        run = stored_run(kind, doublings, _CHARTED_SEED)
        cycle = rates(kind, doublings)
        mean = cycle.mean()
        color = f"C{levels.index(doublings)}"
        style = {"color": color, "linestyle": "-" if kind == "fractal" else "--"}
        updates = np.linspace(0, _UPDATES, len(run["losses"]) + 1)[1:]
        left.plot(updates, run["losses"], label=f"{kind}, mean rate {mean:.2g}", **style)
        measured_at = _SHARPNESS_EVERY * np.arange(1, len(run["sharpness"]) + 1)
        right.plot(measured_at, run["sharpness"], **style)
        right.axhline(2 / mean, color=color, linestyle=":", linewidth=1)
        right.axhspan(2 / cycle.max(), 2 / cycle.min(), color=color, alpha=0.1, linewidth=0)
    left.set(xlabel="update", ylabel="training loss", yscale="log")
    right.set(xlabel="update", ylabel="sharpness", yscale="log")
    right.set_title("dotted: 2 / mean rate; shaded: 2 / each rate of the cycle", fontsize=9)
    left.legend(fontsize=8)
    return figure


def tune(kind: str) -> int:
    """Prints the search for a kind of schedule, and returns its best number of doublings."""
    scores = search(kind)
    rows = [
        [f"{rates(kind, doublings).mean():.2g}", f"{score:.1%}"]
        for doublings, score in scores.items()
    ]
    markdown.print_table([f"Mean rate, {kind}", "Validation accuracy of seed 0"], rows)
    return max(scores, key=scores.__getitem__)


def main() -> None:
    """Compares the best constant rate, the best cycle, and a constant rate at that cycle's mean."""
    best_constant = tune("constant")
    best_fractal = tune("fractal")
    schedules = [("constant", best_constant), ("fractal", best_fractal)]
    if best_fractal != best_constant:
        schedules.append(("constant", best_fractal))
    header = ["Rate", "Mean", "Largest", "Test accuracy", "By seed", "Last training loss"]
    markdown.print_table(header, (row(*schedule) for schedule in schedules))
    draw(schedules).savefig(common.IMAGES / "paper_cifar.png", dpi=100)


if __name__ == "__main__":
    main()
