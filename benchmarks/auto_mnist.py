"""Measures the gradient passes to within 1e-6 of the optimum of MNIST logistic regression.

The batch is the whole training set. AutoFractal's measurements count as passes, and the rivals'
tuning does not. It also draws `docs/images/auto_mnist.png`.

Usage: python -m benchmarks.auto_mnist
"""

import contextlib
import dataclasses
import functools
import itertools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf
from keras.optimizers import SGD
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import optimize

import tf_fractal
from benchmarks import ablations, common, markdown, profiling, store
from tf_fractal.trainers.training.pipeline import without_autotuning

Setting = tuple[float, ...]

_GOAL = 1e-6
_BUDGET = 400  # passes
_L2 = 5e-4
_WEIGHTS_SHAPE = (785, 10)  # the biases, and then the kernel


class Rival(NamedTuple):
    """A function that makes an optimizer, and the grid of its arguments that it is tuned on."""

    build: Callable[..., keras.optimizers.Optimizer]
    grid: list[Setting]


def _silver(max_curvature: float) -> keras.optimizers.Optimizer:
    return SGD(tf_fractal.CyclicSchedule(1.0, tf_fractal.silver_steps(max_curvature, 511)))


_FLAT = "The same, with flat steps for cycles"
_OURS = {
    "AutoFractal on PreconditionedSGD": tf_fractal.PreconditionedSGD,
    _FLAT: tf_fractal.PreconditionedSGD,
    "AutoFractal on SGD": SGD,
}
_RIVALS = {
    "Constant rate": Rival(SGD, [(1.0,), (1.4,), (2.0,)]),
    "Silver steps": Rival(_silver, [(4.0,), (2.0,)]),
    "Adam": Rival(keras.optimizers.Adam, [(0.1,), (0.03,), (0.01,)]),
    "Nesterov": Rival(
        functools.partial(SGD, nesterov=True), list(itertools.product((0.9, 0.5), (0.95, 0.92)))
    ),
    "Heavy ball": Rival(SGD, list(itertools.product((2.0, 2.5), (0.91, 0.94)))),
}


@dataclasses.dataclass
class Result:
    """Holds the outcome of one run.

    Attributes:
        curve: Pairs of the passes so far and the loss above the optimum after them.
        seconds: The time of the run.
        megabytes: The peak memory of its process.
    """

    curve: list[tuple[float, float]]
    seconds: float = 0.0
    megabytes: float = 0.0

    @property
    def final_gap(self) -> float:
        """The last loss above the optimum."""
        return self.curve[-1][1]

    @property
    def passes(self) -> float:
        """The passes that reached the goal, or infinity if the run did not."""
        if self.final_gap < _GOAL:
            return self.curve[-1][0]
        return math.inf

    @property
    def rank(self) -> tuple[float, float]:
        """A key that sorts better runs first."""
        return self.passes, np.nan_to_num(self.final_gap, nan=math.inf)


class _StopAtGoal(keras.callbacks.Callback):
    """Records the curve, and stops at the goal, at a NaN or after `limit` passes.

    With one full batch in an epoch, the logged loss is that of the weights before the update.
    """

    def __init__(self, auto: tf_fractal.AutoFractal | None, limit: float) -> None:
        super().__init__()
        self.result = Result([])
        self._auto = auto
        self._limit = limit

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self._passes: float = epoch
        if self._auto:
            self._passes += self._auto.extra_passes

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        gap = logs["loss"] - common.MNIST_OPTIMUM
        self.result.curve.append((self._passes, gap))
        self.model.stop_training = gap < _GOAL or math.isnan(gap) or self._passes >= self._limit


def run_keras(
    optimizer: Any, auto: tf_fractal.AutoFractal | None = None, limit: float = _BUDGET
) -> Result:
    """Trains through `fit` until the goal, or for `limit` passes."""
    x, y = common.mnist()
    model = common.compiled(common.classifier((784,), l2=_L2), optimizer)
    stopper = _StopAtGoal(auto, limit)
    model.fit(
        without_autotuning(common.batches((x, y), len(x))),
        epochs=_BUDGET + 1,
        steps_per_epoch=1,
        verbose=0,
        shuffle=False,
        callbacks=[auto, stopper] if auto else [stopper],
    )
    return stopper.result


def run_lbfgs() -> Result:
    """Runs SciPy's L-BFGS, on gradients from the same float32 products as the others'."""
    x, y = map(tf.constant, common.mnist())
    result = Result([])

    @tf.function(autograph=False)
    def evaluate(flat: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        with tf.GradientTape() as tape:
            tape.watch(flat)
            weights = tf.cast(tf.reshape(flat, _WEIGHTS_SHAPE), tf.float32)
            losses = tf.nn.sparse_softmax_cross_entropy_with_logits(y, x @ weights[1:] + weights[0])
            loss = tf.reduce_mean(tf.cast(losses, tf.float64)) + _L2 * tf.reduce_sum(flat**2)
        return loss, tape.gradient(loss, flat)

    def objective(flat: Any) -> tuple[float, Any]:
        loss, gradient = evaluate(tf.constant(flat))
        if not result.curve or result.final_gap >= _GOAL:
            result.curve.append((len(result.curve), float(loss) - common.MNIST_OPTIMUM))
        return float(loss), gradient.numpy()

    def stop_at_goal(_: Any) -> None:
        if result.passes < math.inf:
            raise StopIteration

    optimize.minimize(
        objective,
        np.zeros(math.prod(_WEIGHTS_SHAPE)),
        jac=True,
        method="L-BFGS-B",
        callback=stop_at_goal,
        options={"maxfun": _BUDGET, "ftol": 0, "gtol": 0},
    )
    return result


def measure(name: str, setting: Setting) -> Result:
    """Runs the method of a name, and adds the seconds and this process's peak memory."""
    common.mnist()  # Loads the data before the clock starts.
    start = time.perf_counter()
    if name in _RIVALS:
        result = run_keras(_RIVALS[name].build(*setting))
    elif name in _OURS:
        patch = ablations.flat_steps() if name == _FLAT else contextlib.nullcontext()
        with patch:
            result = run_keras(_OURS[name](), tf_fractal.AutoFractal())
    else:
        result = run_lbfgs()
    return Result(result.curve, time.perf_counter() - start, profiling.peak_megabytes())


def tune(rival: Rival) -> Setting:
    """Returns the best setting on a rival's grid. No run goes on for longer than the best yet."""
    results: dict[Setting, Result] = {}
    limit: float = _BUDGET
    for setting in rival.grid:
        results[setting] = run_keras(rival.build(*setting), limit=limit)
        limit = min(limit, results[setting].passes)
    return min(results, key=lambda setting: results[setting].rank)


def _measure_and_plot(name: str, ax: Axes) -> list[object]:
    """Adds a method's curve to the chart, and returns its row of the table."""
    if name in _RIVALS:
        setting = tuple(store.load_or_measure("auto_mnist", name, lambda: tune(_RIVALS[name])))
        runs = len(_RIVALS[name].grid)
        label = f"{name} ({', '.join(map(str, setting))})"
        legend = f"{name}, best of {runs} runs"
    else:
        setting = ()
        runs = 1
        label = name
        legend = f"{name}, no tuning"
    result = profiling.in_new_process(measure, name, setting)
    style = {"linewidth": 2.5, "zorder": 3} if name in _OURS else {"linewidth": 1.1}
    ax.semilogy(*np.transpose(result.curve), label=legend, **style)
    passes = f"{result.passes:.0f}"
    if result.passes == math.inf:
        passes = f"{result.final_gap:.0e} away after {_BUDGET}"
    return [label, runs, passes, f"{result.seconds:.1f}", f"{result.megabytes:.0f}"]


def main() -> None:
    """Runs each method in a process of its own, draws the chart and prints the table."""
    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    ax = figure.subplots()
    rows = [_measure_and_plot(name, ax) for name in [*_OURS, *_RIVALS, "L-BFGS"]]
    ax.set(xlabel="gradient passes, measurements included", ylabel="f − f*", ylim=(_GOAL, 5))
    ax.set(xlim=(0, _BUDGET), title="MNIST logistic regression, full batch")
    ax.legend(fontsize=8, loc="upper right", ncols=2)
    figure.savefig(common.IMAGES / "auto_mnist.png", dpi=120)
    markdown.print_table(["Method", "Runs", "Passes", "Seconds", "Peak MB"], rows)


if __name__ == "__main__":
    main()
