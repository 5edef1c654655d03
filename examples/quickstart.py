"""Compares `PreconditionedSGD` and fractal rates with Adam, on scikit-learn's handwritten digits.

It trains a small network on mini-batches, and then logistic regression on full batches. Each
comparison gives a printed table, a panel of `loss.png` and TensorBoard logs. `make demo` runs it.
"""

import pathlib
import sys
from typing import Any, NamedTuple

sys.path.insert(0, str(pathlib.Path(__file__).resolve().parent.parent))

from examples import plots  # isort: skip

import keras
import numpy as np
import tensorflow as tf
from absl import app, flags
from sklearn import datasets, linear_model, metrics, model_selection

import tf_fractal
from tf_fractal.trainers import text

PIXELS = 64
CLASSES = 10
LOSS = keras.losses.SparseCategoricalCrossentropy(from_logits=True)

NETWORK_EPOCHS = 30
LOGISTIC_UPDATES = 256
L2_FACTOR = 5e-5
# The excess of a loss is the share by which it is above the optimum.
TARGET_EXCESS = 0.01
SMALLEST_EXCESS_SHOWN = 1e-6

METHODS = {
    "adam": "Adam()",
    "preconditioned": "PreconditionedSGD()",
    "constant": "SGD at its highest stable rate",
    "fractal": "SGD on the paper's FractalSchedule",
    "auto": "SGD() with AutoFractal()",
    "preconditioned_auto": "PreconditionedSGD() with AutoFractal()",
}
COLORS = dict(zip(METHODS, ("C1", "C0", "C7", "C2", "C3", "C4"), strict=True))

CHOSEN_METHODS = flags.DEFINE_multi_enum(
    "schedule", list(METHODS), list(METHODS), "What to run on logistic regression; all by default."
)
WORKDIR = plots.define_workdir("quickstart")


class Split(NamedTuple):
    """Holds the flattened images and the labels of the training set or of the test set."""

    x: Any
    y: Any


class Report:
    """Shows each method's curve as a row of a table, as a line in a plot and in TensorBoard.

    Args:
        tag: The name of the curves in TensorBoard.
        target: The value that a curve should fall to.
        ax: The Matplotlib axes to draw on.
        workdir: The directory that holds each method's logs.
    """

    def __init__(self, tag: str, target: float, ax: Any, workdir: pathlib.Path) -> None:
        self._tag = tag
        self._target = target
        self._ax = ax
        self._workdir = workdir
        ax.axhline(target, color="black", linestyle="dotted", label="target")
        print(f"\n  {'method':21}{'passes to target':>16}{'final loss':>12}{'test accuracy':>15}")

    def begin_row(self, name: str) -> None:
        """Prints a method's name, so that the reader sees what is running."""
        print(f"  {name:21}", end="", flush=True)

    def finish_row(self, name: str, passes: Any, curve: Any, loss: float, accuracy: float) -> None:
        """Prints, draws and logs a method's result. `curve` has a value for each of `passes`."""
        passes_on_target = np.asarray(passes)[np.asarray(curve) <= self._target]
        if len(passes_on_target):
            passes_needed = f"{passes_on_target[0]:.0f}"
        else:
            passes_needed = f"over {passes[-1]:.0f}"
        print(f"{passes_needed:>16}{loss:12.4f}{accuracy:15.1%}")
        self._ax.semilogy(passes, curve, label=name, color=COLORS[name])
        self._ax.legend(fontsize=8, ncols=4, loc="upper center", bbox_to_anchor=(0.5, -0.18))
        self._log(name, passes, curve)

    def _log(self, name: str, passes: Any, curve: Any) -> None:
        # TensorBoard smooths over points and has a linear scale, so each pass gets a logarithm.
        steps = np.arange(passes[0], passes[-1] + 1, dtype=int)
        logarithms = np.interp(steps, passes, np.log10(curve))
        with tf.summary.create_file_writer(str(self._workdir / name)).as_default():
            for step, value in zip(steps, logarithms, strict=True):
                tf.summary.scalar(self._tag, value, step)


def load_digits() -> tuple[Split, Split]:
    """Returns the training set and the test set, with pixels from 0 to 1."""
    pixels, labels = datasets.load_digits(return_X_y=True)
    pixels = pixels.astype("float32") / 16
    x, x_test, y, y_test = model_selection.train_test_split(pixels, labels, random_state=0)
    return Split(x, y), Split(x_test, y_test)


def accuracy(model: keras.Model, data: Split) -> float:
    """Returns the share of the images that the model labels correctly."""
    predictions = np.argmax(model(data.x), axis=1)
    return float(np.mean(predictions == data.y))


def train_network(optimizer: Any, train: Split, test: Split) -> tuple[keras.Model, list[float]]:
    """Trains a network with one hidden layer, and returns it with each epoch's test loss."""
    keras.utils.set_random_seed(0)
    model = keras.Sequential(
        [keras.Input((PIXELS,)), keras.layers.Dense(64, "relu"), keras.layers.Dense(CLASSES)]
    )
    model.compile(optimizer, LOSS)
    history = model.fit(
        train.x,
        train.y,
        batch_size=64,
        epochs=NETWORK_EPOCHS,
        validation_data=(test.x, test.y),
        verbose=0,
    )
    return model, history.history["val_loss"]


def compare_on_network(train: Split, test: Split, ax: Any, workdir: pathlib.Path) -> None:
    """Reports how soon `PreconditionedSGD` reaches Adam's best test loss."""
    print("\n1. A small network, with batches of 64. The loss is that on the test images.")
    adam_model, adam_losses = train_network(keras.optimizers.Adam(), train, test)
    target = min(adam_losses)
    print(
        f"   The target is the lowest that adam reaches in {NETWORK_EPOCHS} passes: {target:.4f}."
    )
    runs = {
        "adam": (adam_model, adam_losses),
        "preconditioned": train_network(tf_fractal.PreconditionedSGD(), train, test),
    }
    report = Report("0_by_pass/1_network_log10_loss", target, ax, workdir)
    passes = range(1, NETWORK_EPOCHS + 1)
    for name, (model, losses) in runs.items():
        report.begin_row(name)
        final_loss = float(LOSS(test.y, model(test.x)))
        report.finish_row(name, passes, losses, final_loss, accuracy(model, test))
    ax.set(title="1. A small network", xlabel="passes", ylabel="test loss")


def logistic_model(optimizer: Any) -> keras.Model:
    """Returns a compiled logistic regression with an L2 penalty, whose weights are zero."""
    penalty = keras.regularizers.L2(L2_FACTOR)
    dense = keras.layers.Dense(
        CLASSES,
        kernel_initializer="zeros",
        kernel_regularizer=penalty,
        bias_regularizer=penalty,
        name="logits",  # One name for every run's layer puts them on the same TensorBoard charts.
    )
    model = keras.Sequential([keras.Input((PIXELS,)), dense])
    model.compile(optimizer, LOSS)
    return model


def lowest_logistic_loss(train: Split) -> float:
    """Returns the optimal loss of `logistic_model`, as scikit-learn's Newton solver finds it."""
    # A column of ones stands for the bias, so that the penalty covers it too.
    x = np.column_stack([train.x, np.ones(len(train.x))])
    solver = linear_model.LogisticRegression(
        C=1 / (2 * L2_FACTOR * len(x)), fit_intercept=False, solver="newton-cg", tol=1e-9
    )
    solver.fit(x, train.y)
    cross_entropy = metrics.log_loss(train.y, solver.predict_proba(x))
    return cross_entropy + L2_FACTOR * np.sum(solver.coef_**2)


def logistic_optimizers(train: Split) -> dict[str, keras.optimizers.Optimizer]:
    """Returns each method's optimizer. Two take their rates from the measured curvature."""
    curvature = tf_fractal.estimate_curvature(logistic_model("sgd"), train.x, train.y).largest
    schedule = tf_fractal.FractalSchedule(
        1 / (1.1 * curvature), min_curvature=0.0005, cycle_length=64, reverse=True
    )
    return {
        "adam": keras.optimizers.Adam(),
        "preconditioned": tf_fractal.PreconditionedSGD(),
        "constant": keras.optimizers.SGD(1.9 / curvature),
        "fractal": keras.optimizers.SGD(schedule),
        "auto": keras.optimizers.SGD(),
        "preconditioned_auto": tf_fractal.PreconditionedSGD(),
    }


def train_logistic(
    model: keras.Model, use_auto: bool, train: Split, log_dir: pathlib.Path
) -> tuple[list[float], list[float]]:
    """Trains on full batches, and returns the passes spent and the loss after 0, 1, ... updates."""
    auto = tf_fractal.AutoFractal()
    monitor = tf_fractal.InstabilityMonitor(log_dir, curvature_data="training")
    extra_passes = [0.0]
    record_passes = keras.callbacks.LambdaCallback(
        on_train_batch_end=lambda batch, logs: extra_passes.append(auto.extra_passes)
    )
    callbacks = [monitor, record_passes]
    if use_auto:
        callbacks.insert(0, auto)

    batches = tf.data.Dataset.from_tensors((train.x, train.y)).repeat()
    model.fit(
        batches, steps_per_epoch=LOGISTIC_UPDATES, shuffle=False, verbose=0, callbacks=callbacks
    )
    passes = [updates + extra for updates, extra in enumerate(extra_passes)]
    final_loss = float(LOSS(train.y, model(train.x)) + sum(model.losses))
    return passes, [*monitor.history["loss"], final_loss]


def compare_on_full_batches(train: Split, test: Split, ax: Any, workdir: pathlib.Path) -> None:
    """Reports how soon each method comes near the optimum of logistic regression."""
    print("\n2. Logistic regression, each update from all the training images: the paper's case.")
    lowest = lowest_logistic_loss(train)
    print(
        f"   The target is a training loss within {TARGET_EXCESS:.0%} of the optimum, {lowest:.4f}."
    )
    optimizers = logistic_optimizers(train)
    report = Report("0_by_pass/2_logistic_log10_excess", TARGET_EXCESS, ax, workdir)
    for name in CHOSEN_METHODS.value:
        report.begin_row(name)
        use_auto = name.endswith("auto")
        model = logistic_model(optimizers[name])
        passes, losses = train_logistic(model, use_auto, train, workdir / name)
        shown_losses = np.array(losses)
        # Cycles overshoot on purpose. Any other rise is a setback, and must show.
        if use_auto or name == "fractal":
            shown_losses = np.minimum.accumulate(shown_losses)
        excess = np.maximum(shown_losses / lowest - 1, SMALLEST_EXCESS_SHOWN)
        report.finish_row(name, passes, excess, losses[-1], accuracy(model, test))
    ax.set(title="2. Logistic regression", xlabel="passes", ylabel="loss / optimum − 1")


def main(_: list[str]) -> None:
    """Runs both comparisons, and says how to read their results."""
    workdir = plots.make_workdir(WORKDIR.value)
    train, test = load_digits()
    sizes = f"{len(train.x):,} to train, {len(test.x)} to test"
    print(f"Data: scikit-learn's handwritten digits, {sizes}.")
    print("A pass is one gradient over the training images. AutoFractal's measuring counts too.")
    print("The methods:")
    for name, description in METHODS.items():
        print(f"  {name:21}{description}")

    figure, (network_ax, logistic_ax) = plots.new_figure(panels=2)
    compare_on_network(train, test, network_ax, workdir)
    compare_on_full_batches(train, test, logistic_ax, workdir)

    print("\nAdam has its default rate here. docs/benchmarks.md compares it tuned as well.")
    plots.save(figure, workdir / "loss.png")
    print("It shows, by pass, 1. the test loss and 2. the training loss's excess over the optimum.")
    print("Cycles overshoot on purpose, so fractal and both autos show their lowest loss so far.")
    print("TensorBoard opens on the logarithms of the same curves. Lower is better.")
    print("For the logs:", text.command("tensorboard", "--logdir", workdir))


if __name__ == "__main__":
    app.run(main)
