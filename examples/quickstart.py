"""PreconditionedSGD and fractal rates beside Adam, on scikit-learn's handwritten digits."""

import pathlib
import sys
from collections.abc import Sequence
from typing import Any

sys.path.insert(0, str(pathlib.Path(__file__).resolve().parent.parent))

from examples import plots  # isort: skip

import keras
import numpy as np
import tensorflow as tf
from absl import app, flags
from sklearn import datasets, linear_model, metrics, model_selection

import tf_fractal
from tf_fractal.trainers import text

EPOCHS, UPDATES, PENALTY, NEAR = 30, 256, 5e-5, 0.01
METHODS = {
    "adam": "Adam()",
    "preconditioned": "PreconditionedSGD()",
    "constant": "SGD at its highest stable rate",
    "fractal": "SGD on the paper's FractalSchedule",
    "auto": "SGD() with AutoFractal()",
    "preconditioned_auto": "PreconditionedSGD() with AutoFractal()",
}
COLOURS = dict(zip(METHODS, ("C1", "C0", "C7", "C2", "C3", "C4"), strict=True))
CHOSEN = flags.DEFINE_multi_enum(
    "schedule", list(METHODS), list(METHODS), "What to run on logistic regression; all by default."
)
WORKDIR = plots.define_workdir("quickstart")
LOSS = keras.losses.SparseCategoricalCrossentropy(from_logits=True)


class Comparison:
    """Shows each method's curve as a row of a table, in a picture and in TensorBoard."""

    def __init__(self, tag: str, target: float, axes: Any, workdir: pathlib.Path) -> None:
        self._tag, self._target, self._axes, self._workdir = tag, target, axes, workdir
        axes.axhline(target, color="black", linestyle="dotted", label="target")
        print(f"\n  {'method':21}{'passes to target':>16}{'final loss':>12}{'test accuracy':>15}")

    def add(self, name: str, passes: Any, curve: Any, loss: float, accuracy: float) -> None:
        reached = np.asarray(passes)[np.asarray(curve) <= self._target]
        needed = f"{reached[0]:.0f}" if len(reached) else f"over {passes[-1]:.0f}"
        print(f"{needed:>16}{loss:12.4f}{accuracy:15.1%}")
        self._axes.semilogy(passes, curve, label=name, color=COLOURS[name])
        self._axes.legend(fontsize=8, ncols=4, loc="upper center", bbox_to_anchor=(0.5, -0.18))
        # A point at every pass, since TensorBoard smooths over points. Its scale is linear.
        steps = np.arange(passes[0], passes[-1] + 1, dtype=int)
        with tf.summary.create_file_writer(str(self._workdir / name)).as_default():
            for step, value in zip(steps, np.interp(steps, passes, np.log10(curve)), strict=True):
                tf.summary.scalar(self._tag, value, step)


def announce(name: str) -> None:
    print(f"  {name:21}", end="", flush=True)


def accuracy(model: keras.Model, data: Sequence[Any]) -> float:
    return float(np.mean(np.argmax(model(data[0]), axis=1) == data[1]))


def train_network(optimizer: Any, train: Any, test: Any) -> tuple[keras.Model, list[float]]:
    keras.utils.set_random_seed(0)
    layers = [keras.Input((64,)), keras.layers.Dense(64, "relu"), keras.layers.Dense(10)]
    model = keras.Sequential(layers)
    model.compile(optimizer, LOSS)
    history = model.fit(*train, batch_size=64, epochs=EPOCHS, validation_data=test, verbose=0)
    return model, history.history["val_loss"]


def compare_on_network(train: Any, test: Any, axes: Any, workdir: pathlib.Path) -> None:
    print("\n1. A small network, with batches of 64. The loss is that on the test pictures.")
    runs = {"adam": train_network(keras.optimizers.Adam(), train, test)}
    target = min(runs["adam"][1])
    print(f"   The target is the lowest that adam reaches in {EPOCHS} passes: {target:.4f}.")
    runs["preconditioned"] = train_network(tf_fractal.PreconditionedSGD(), train, test)
    table = Comparison("0_by_pass/1_network_log10_loss", target, axes, workdir)
    for name, (model, losses) in runs.items():
        announce(name)
        loss = float(LOSS(test[1], model(test[0])))
        table.add(name, range(1, EPOCHS + 1), losses, loss, accuracy(model, test))
    axes.set(title="1. A small network", xlabel="passes", ylabel="test loss")


def logistic(optimizer: Any) -> keras.Model:
    # One name for every run's layer puts them on the same charts in TensorBoard.
    penalty = keras.regularizers.L2(PENALTY)
    penalties = {"kernel_regularizer": penalty, "bias_regularizer": penalty}
    dense = keras.layers.Dense(10, kernel_initializer="zeros", name="logits", **penalties)
    model = keras.Sequential([keras.Input((64,)), dense])
    model.compile(optimizer, LOSS)
    return model


def lowest_logistic_loss(x: Any, y: Any) -> float:
    x = np.column_stack([x, np.ones(len(x))])
    solver = linear_model.LogisticRegression(
        C=1 / (2 * PENALTY * len(x)), fit_intercept=False, solver="newton-cg", tol=1e-9
    ).fit(x, y)
    return metrics.log_loss(y, solver.predict_proba(x)) + PENALTY * np.sum(solver.coef_**2)


def train_logistic(
    optimizer: Any, has_callback: bool, train: Any, log_dir: pathlib.Path
) -> tuple[keras.Model, list[float], list[float]]:
    """Returns the model, and the passes spent and the loss after each number of updates."""
    model, auto, extra = logistic(optimizer), tf_fractal.AutoFractal(), [0.0]
    monitor = tf_fractal.InstabilityMonitor(log_dir, curvature_data="training")
    count = keras.callbacks.LambdaCallback(
        on_train_batch_end=lambda batch, logs: extra.append(auto.extra_passes)
    )
    callbacks = [auto, monitor, count] if has_callback else [monitor, count]
    whole = tf.data.Dataset.from_tensors(tuple(train)).repeat()
    model.fit(whole, steps_per_epoch=UPDATES, shuffle=False, verbose=0, callbacks=callbacks)
    final = float(LOSS(train[1], model(train[0])) + sum(model.losses))
    return model, [n + spent for n, spent in enumerate(extra)], [*monitor.history["loss"], final]


def compare_on_whole_batches(train: Any, test: Any, axes: Any, workdir: pathlib.Path) -> None:
    print("\n2. Logistic regression, each update from all the training pictures: the paper's case.")
    lowest = lowest_logistic_loss(*train)
    print(f"   The target is a training loss within {NEAR:.0%} of the optimum, {lowest:.4f}.")
    curvature = tf_fractal.estimate_curvature(logistic("sgd"), *train).largest
    schedule = tf_fractal.FractalSchedule(
        1 / (1.1 * curvature), min_curvature=0.0005, cycle_length=64, reverse=True
    )
    optimizers = {
        "adam": keras.optimizers.Adam(),
        "preconditioned": tf_fractal.PreconditionedSGD(),
        "constant": keras.optimizers.SGD(1.9 / curvature),
        "fractal": keras.optimizers.SGD(schedule),
        "auto": keras.optimizers.SGD(),
        "preconditioned_auto": tf_fractal.PreconditionedSGD(),
    }
    table = Comparison("0_by_pass/2_logistic_log10_excess", NEAR, axes, workdir)
    for name in CHOSEN.value:
        announce(name)
        has_callback = name.endswith("auto")
        model, passes, losses = train_logistic(
            optimizers[name], has_callback, train, workdir / name
        )
        # Cycles overshoot on purpose. Any other rise is a setback, and must show.
        has_cycles = has_callback or name == "fractal"
        excess = (np.minimum.accumulate(losses) if has_cycles else np.array(losses)) / lowest - 1
        table.add(name, passes, np.maximum(excess, 1e-6), losses[-1], accuracy(model, test))
    axes.set(title="2. Logistic regression", xlabel="passes", ylabel="loss / optimum − 1")


def main(_: list[str]) -> None:
    workdir = plots.make_workdir(WORKDIR.value)
    pixels, labels = datasets.load_digits(return_X_y=True)
    pixels = pixels.astype("float32") / 16
    x, x_test, y, y_test = model_selection.train_test_split(pixels, labels, random_state=0)
    print(f"Data: scikit-learn's handwritten digits, {len(x):,} to train, {len(x_test)} to test.")
    print("A pass is one gradient over the training pictures. AutoFractal's measuring counts too.")
    print("The methods:", *(f"  {name:21}{code}" for name, code in METHODS.items()), sep="\n")
    figure, (network_axes, logistic_axes) = plots.panels(1, 2)
    compare_on_network((x, y), (x_test, y_test), network_axes, workdir)
    compare_on_whole_batches((x, y), (x_test, y_test), logistic_axes, workdir)
    print("\nAdam has its default rate here. docs/preconditioned.md compares it tuned as well.")
    plots.save(figure, workdir / "loss.png")
    print("It shows, by pass, 1. the test loss and 2. the training loss's excess over the optimum.")
    print("Cycles overshoot on purpose, so fractal and both autos show their lowest loss so far.")
    print("TensorBoard opens on the logarithms of the same curves. Lower is better.")
    print("For the logs:", text.command("tensorboard", "--logdir", workdir))


if __name__ == "__main__":
    app.run(main)
