"""The paper's CIFAR-10 experiment in its own proportions, on a narrow ResNet and small images.

Usage: python -m benchmarks.paper_cifar. It takes about 90 minutes on one core.
"""

import functools
from typing import Any

import keras
import numpy as np
from matplotlib.figure import Figure

import tf_fractal
from benchmarks import common
from benchmarks.store import remembered
from tf_fractal.curvature.estimate import CurvatureTracker
from tf_fractal.data.chunks import given_chunks
from tf_fractal.evaluation.objective import Objective
from tf_fractal.trainers.training import models

WIDTH = 8
TRAINING_IMAGES = 4200
VALIDATION_IMAGES = 2800
BATCH_SIZE = TRAINING_IMAGES // 6
UPDATES = 1200
SEEDS = (0, 1, 2)
CHARTED_SEED = 1  # The rates are chosen on seed 0, so its runs are the luckiest.
SHARPNESS_EVERY = 80  # ten cycles

MULTIPLIERS = tf_fractal.fractal_steps(0.05, 1.0, 8)
PAPER_BASE_RATE = 0.0125
FIRST_DOUBLINGS = 6  # where the search for the best rate starts


@functools.cache
def splits() -> dict[str, common.Data]:
    """Returns images of 16 × 16 pixels: some to train on, some to choose rates, some to score."""
    with np.load(common.data_file("cifar10_subset.npz")) as file:
        x = np.concatenate([file["x_train"], file["x_test"]])
        y = np.concatenate([file["y_train"], file["y_test"]]).ravel().astype("int32")
    x = x.reshape(-1, 16, 2, 16, 2, 3).mean((2, 4), dtype="float32") / 255
    edges = [TRAINING_IMAGES, TRAINING_IMAGES + VALIDATION_IMAGES]
    parts = zip(np.split(x, edges), np.split(y, edges), strict=True)
    return dict(zip(("train", "validation", "test"), parts, strict=True))


def rates(kind: str, doublings: int) -> np.ndarray:
    """Returns one cycle's rates. Their mean is the paper's, doubled so many times."""
    cycle = PAPER_BASE_RATE * 2.0**doublings * MULTIPLIERS
    if kind == "constant":
        return np.full(len(cycle), cycle.mean())
    return cycle


class Sharpness(keras.callbacks.Callback):
    """Measures the Hessian's largest eigenvalue on one batch, between cycles."""

    def on_train_begin(self, logs: Any = None) -> None:
        x, y = splits()["train"]
        self._batch = given_chunks(x[:BATCH_SIZE], y[:BATCH_SIZE], batch_size=BATCH_SIZE)
        self._tracker = CurvatureTracker(Objective(self.model))
        self.values: list[float] = []

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        if (batch + 1) % SHARPNESS_EVERY == 0 and np.isfinite(logs["loss"]):
            estimate = self._tracker.measure(self._batch, tolerance=0.1, max_products=10)
            self.values.append(round(estimate.largest, 3))


def measure(kind: str, doublings: int, seed: int) -> dict[str, Any]:
    keras.backend.clear_session()
    keras.utils.set_random_seed(seed)
    optimizer = keras.optimizers.SGD(tf_fractal.CyclicSchedule(1.0, rates(kind, doublings)))
    model = common.compiled(models.resnet((16, 16, 3), WIDTH), optimizer)
    means: list[float] = []
    record = keras.callbacks.LambdaCallback(
        on_train_batch_end=lambda _, logs: means.append(float(logs["loss"]))
    )
    sharpness = Sharpness()
    callbacks = [record, keras.callbacks.TerminateOnNaN()]
    if seed == CHARTED_SEED:
        callbacks.append(sharpness)
    common.fit(model, common.batches(splits()["train"], BATCH_SIZE, seed), UPDATES, *callbacks)

    losses = np.full(UPDATES, np.nan)
    # Keras logs running means.
    losses[: len(means)] = np.diff(np.arange(1, len(means) + 1) * means, prepend=0)
    result: dict[str, Any] = {
        "losses": np.nan_to_num(losses.reshape(-1, 24).mean(1), nan=99).round(5).tolist(),
        "sharpness": getattr(sharpness, "values", []),
    }
    for name, (x, y) in splits().items():
        result[name] = float(np.mean(model.predict(x, 700, verbose=0).argmax(1) == y))
    return result


def run(kind: str, doublings: int, seed: int) -> dict[str, Any]:
    key = f"{kind} | {doublings} | {seed}"
    return remembered("paper_cifar", key, lambda: measure(kind, doublings, seed))


def search(kind: str) -> dict[int, float]:
    """Returns seed 0's validation accuracy by doublings, on a grid whose best is inside it."""
    scores: dict[int, float] = {}
    best = FIRST_DOUBLINGS
    while not {best - 1, best, best + 1} <= scores.keys():
        for doublings in (best, best + 1, best - 1):
            scores[doublings] = run(kind, doublings, SEEDS[0])["validation"]
        best = max(scores, key=scores.__getitem__)
    return dict(sorted(scores.items()))


def row(kind: str, doublings: int) -> list[str]:
    runs = [run(kind, doublings, seed) for seed in SEEDS]
    cycle = rates(kind, doublings)
    return [
        kind,
        f"{cycle.mean():.2g}",
        f"{cycle.max():.2g}",
        f"{np.mean([result['test'] for result in runs]):.1%}",
        ", ".join(f"{100 * result['test']:.1f}" for result in runs),
        f"{np.median([result['losses'][-1] for result in runs]):.2g}",
    ]


def draw(chosen: list[tuple[str, int]]) -> None:
    figure = Figure(figsize=(9, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    levels = sorted({doublings for _, doublings in chosen})
    for kind, doublings in chosen:
        result = run(kind, doublings, CHARTED_SEED)
        cycle = rates(kind, doublings)
        mean = cycle.mean()
        color = f"C{levels.index(doublings)}"
        style = {"color": color, "linestyle": "-" if kind == "fractal" else "--"}
        updates = np.linspace(0, UPDATES, len(result["losses"]) + 1)[1:]
        left.plot(updates, result["losses"], label=f"{kind}, mean rate {mean:.2g}", **style)
        measured_at = SHARPNESS_EVERY * np.arange(1, len(result["sharpness"]) + 1)
        right.plot(measured_at, result["sharpness"], **style)
        right.axhline(2 / mean, color=color, linestyle=":", linewidth=1)
        right.axhspan(2 / cycle.max(), 2 / cycle.min(), color=color, alpha=0.1, linewidth=0)
    left.set(xlabel="update", ylabel="training loss", yscale="log")
    right.set(xlabel="update", ylabel="sharpness", yscale="log")
    right.set_title("dotted: 2 / mean rate; shaded: 2 / each rate of the cycle", fontsize=9)
    left.legend(fontsize=8)
    figure.savefig(common.IMAGES / "paper_cifar.png", dpi=100)


def main() -> None:
    best = {}
    for kind in ("constant", "fractal"):
        scores = search(kind)
        best[kind] = max(scores, key=scores.__getitem__)
        rows = ([f"{rates(kind, d).mean():.2g}", f"{score:.1%}"] for d, score in scores.items())
        common.print_table([f"Mean rate, {kind}", "Validation accuracy of seed 0"], rows)
    wanted = [*best.items(), ("constant", best["fractal"])]
    chosen = list(dict.fromkeys(wanted))
    header = ["Rate", "Mean", "Largest", "Test accuracy", "By seed", "Last training loss"]
    common.print_table(header, (row(*each) for each in chosen))
    draw(chosen)


if __name__ == "__main__":
    main()
