"""Gradient passes to f − f* < 1e-6 on MNIST logistic regression: ours and tuned rivals'."""

import contextlib
import dataclasses
import itertools
import math
import time
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from matplotlib.figure import Figure
from scipy import optimize

import tf_fractal
from benchmarks import ablations, common
from benchmarks.store import remembered
from tf_fractal.trainers.training.pipeline import without_autotuning

GOAL, BUDGET = 1e-6, 400
SGD = keras.optimizers.SGD
FLAT = "The same, with flat steps for cycles"
OURS = dict.fromkeys(("AutoFractal on PreconditionedSGD", FLAT), tf_fractal.PreconditionedSGD)
OURS["AutoFractal on SGD"] = SGD


def _silver(bound: float) -> keras.optimizers.Optimizer:
    return SGD(tf_fractal.CyclicSchedule(1.0, tf_fractal.silver_steps(bound, 511)))


# For each rival: its optimizer, and the grid that it is tuned on.
RIVALS: dict[str, tuple[Callable[..., Any], list[tuple[float, ...]]]] = {
    "Constant rate": (SGD, [(1.0,), (1.4,), (2.0,)]),
    "Silver steps": (_silver, [(4.0,), (2.0,)]),
    "Adam": (keras.optimizers.Adam, [(0.1,), (0.03,), (0.01,)]),
    "Nesterov": (
        lambda rate, momentum: SGD(rate, momentum, nesterov=True),
        list(itertools.product((0.9, 0.5), (0.95, 0.92))),
    ),
    "Heavy ball": (SGD, list(itertools.product((2.0, 2.5), (0.91, 0.94)))),
}


@dataclasses.dataclass
class Result:
    curve: list[tuple[float, float]]  # passes, and f − f* after them
    seconds: float = 0.0
    megabytes: float = 0.0

    @property
    def passes(self) -> float:
        return self.curve[-1][0] if self.curve[-1][1] < GOAL else math.inf

    @property
    def rank(self) -> tuple[float, float]:
        return self.passes, np.nan_to_num(self.curve[-1][1], nan=math.inf)


class UntilGoal(keras.callbacks.Callback):
    """With one full batch an epoch, the logged loss is f at the weights before the update."""

    def __init__(self, auto: tf_fractal.AutoFractal | None, limit: float) -> None:
        super().__init__()
        self.result, self._auto, self._limit = Result([]), auto, limit

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self._passes = epoch + (self._auto.extra_passes if self._auto else 0)

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        gap = logs["loss"] - common.MNIST_OPTIMUM
        self.result.curve.append((self._passes, gap))
        self.model.stop_training = not gap >= GOAL or self._passes >= self._limit


def with_keras(optimizer: Any, use_auto: bool = False, limit: float = BUDGET) -> Result:
    data = common.mnist()
    model = common.compiled(common.classifier((784,), l2=5e-4), optimizer)
    auto = tf_fractal.AutoFractal() if use_auto else None
    watch = UntilGoal(auto, limit)
    dataset = without_autotuning(common.batches(data, len(data[0])))
    callbacks = [auto, watch] if auto else [watch]
    model.fit(
        dataset, epochs=BUDGET + 1, steps_per_epoch=1, verbose=0, shuffle=False, callbacks=callbacks
    )
    return watch.result


def with_lbfgs() -> Result:
    x, y = (tf.constant(part) for part in common.mnist())
    result = Result([])

    @tf.function(autograph=False)
    def evaluate(flat: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        with tf.GradientTape() as tape:
            tape.watch(flat)
            weights = tf.cast(tf.reshape(flat, (785, 10)), tf.float32)
            losses = tf.nn.sparse_softmax_cross_entropy_with_logits(y, x @ weights[1:] + weights[0])
            loss = tf.reduce_mean(tf.cast(losses, tf.float64)) + 5e-4 * tf.reduce_sum(flat**2)
        return loss, tape.gradient(loss, flat)

    def objective(flat: Any) -> tuple[float, Any]:
        loss, gradient = evaluate(tf.constant(flat))
        if not result.curve or result.curve[-1][1] >= GOAL:
            result.curve.append((len(result.curve), float(loss) - common.MNIST_OPTIMUM))
        return float(loss), gradient.numpy()

    def stop_at_goal(_: Any) -> None:
        if result.passes < math.inf:
            raise StopIteration

    options = {"maxfun": BUDGET, "ftol": 0, "gtol": 0}
    optimize.minimize(
        objective,
        np.zeros(7850),
        jac=True,
        method="L-BFGS-B",
        callback=stop_at_goal,
        options=options,
    )
    return result


def measure(name: str, setting: tuple[float, ...]) -> Result:
    common.mnist()
    start = time.perf_counter()
    if name in RIVALS:
        result = with_keras(RIVALS[name][0](*setting))
    elif name in OURS:
        with ablations.FLAT() if name == FLAT else contextlib.nullcontext():
            result = with_keras(OURS[name](), use_auto=True)
    else:
        result = with_lbfgs()
    return Result(result.curve, time.perf_counter() - start, common.peak_megabytes())


def tune(name: str) -> tuple[float, ...]:
    build, grid = RIVALS[name]
    results: dict[tuple[float, ...], Result] = {}
    for setting in grid:
        limit = min([BUDGET, *(result.passes for result in results.values())])
        results[setting] = with_keras(build(*setting), limit=limit)
    return min(results, key=lambda setting: results[setting].rank)


def best_setting(name: str) -> tuple[float, ...]:
    return tuple(remembered("auto_mnist", name, lambda: tune(name)))


def main() -> None:
    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    ax, rows = figure.subplots(), []
    for name in [*OURS, *RIVALS, "L-BFGS"]:
        setting = best_setting(name) if name in RIVALS else ()
        runs = len(RIVALS[name][1]) if name in RIVALS else 1
        result = common.in_new_process(measure, name, setting)
        passes = f"{result.passes:.0f}"
        if result.passes == math.inf:
            passes = f"{result.curve[-1][1]:.0e} away after {BUDGET}"
        label = f"{name} ({', '.join(map(str, setting))})" if setting else name
        rows.append([label, runs, passes, f"{result.seconds:.1f}", f"{result.megabytes:.0f}"])
        style = {"linewidth": 2.5, "zorder": 3} if name in OURS else {}
        legend = f"{name}, best of {runs} runs" if setting else f"{name}, no tuning"
        ax.semilogy(*np.transpose(result.curve), label=legend, **{"linewidth": 1.1, **style})
    ax.set(xlabel="gradient passes, measurements included", ylabel="f − f*", ylim=(GOAL, 5))
    ax.set(xlim=(0, BUDGET), title="MNIST logistic regression, full batch")
    ax.legend(fontsize=8, loc="upper right", ncols=2)
    figure.savefig(common.IMAGES / "auto_mnist.png", dpi=120)
    common.print_table(["Method", "Runs", "Passes", "Seconds", "Peak MB"], rows)


if __name__ == "__main__":
    main()
