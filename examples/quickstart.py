"""PreconditionedSGD and fractal rates beside Adam, on scikit-learn's digits."""

import pathlib
import sys
import time
from typing import Any

sys.path.insert(0, str(pathlib.Path(__file__).resolve().parent.parent))

from examples import pictures  # isort: skip

import keras
import tensorflow as tf
from absl import app, flags
from sklearn import datasets, model_selection

import tf_fractal

EPOCHS, UPDATES = 10, 256
SCHEDULES = ("constant", "fractal", "auto", "adam", "preconditioned")
CHOSEN = flags.DEFINE_multi_enum(
    "schedule", SCHEDULES, SCHEDULES, "What to run on logistic regression; all by default."
)
WORKDIR = pictures.define_workdir("quickstart")
COLOURS = dict(zip(SCHEDULES, ("tab:gray", "tab:green", "tab:red", "C1", "C0"), strict=True))


def compiled(layers: list[keras.Layer], optimizer: Any) -> keras.Model:
    model = keras.Sequential([keras.Input((64,)), *layers])
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    model.compile(optimizer, loss, metrics=["accuracy"])
    return model


def logistic(optimizer: Any) -> keras.Model:
    penalty = keras.regularizers.L2(5e-5)
    penalties = {"kernel_regularizer": penalty, "bias_regularizer": penalty}
    # One name for every run's layer puts them on the same charts in TensorBoard.
    dense = keras.layers.Dense(10, kernel_initializer="zeros", name="logits", **penalties)
    return compiled([dense], optimizer)


def compare_on_network(train: Any, test: Any, axes: Any) -> None:
    print(f"\n{'A network, batch 64':22}{'seconds':>9}{'test loss':>13}{'test accuracy':>16}")
    runs = [
        ("Adam()", "adam", keras.optimizers.Adam(), []),
        (
            "PreconditionedSGD()",
            "preconditioned",
            tf_fractal.PreconditionedSGD(),
            [tf_fractal.AutoFractal()],
        ),
    ]
    for name, kind, optimizer, callbacks in runs:
        keras.utils.set_random_seed(0)
        model = compiled([keras.layers.Dense(64, "relu"), keras.layers.Dense(10)], optimizer)
        start = time.perf_counter()
        logs = model.fit(
            *train, 64, epochs=EPOCHS, validation_data=test, verbose=0, callbacks=callbacks
        ).history
        seconds, losses = time.perf_counter() - start, logs["val_loss"]
        print(f"{name:22}{seconds:9.1f}{losses[-1]:13.5f}{logs['val_accuracy'][-1]:16.1%}")
        axes.semilogy(range(1, EPOCHS + 1), losses, label=name, color=COLOURS[kind])
    axes.set(title="A network, batch 64", xlabel="epoch", ylabel="test loss")
    axes.legend()


def compare_on_full_batches(train: Any, test: Any, axes: Any, workdir: pathlib.Path) -> None:
    curvature = tf_fractal.estimate_curvature(logistic("sgd"), *train).largest
    schedule = tf_fractal.FractalSchedule(
        1 / (1.1 * curvature), min_curvature=0.0005, cycle_length=64, reverse=True
    )
    optimizers = {
        "constant": keras.optimizers.SGD(1.9 / curvature),
        "fractal": keras.optimizers.SGD(schedule),
        "auto": keras.optimizers.SGD(),
        "adam": keras.optimizers.Adam(),
        "preconditioned": tf_fractal.PreconditionedSGD(),
    }
    full_batch = tf.data.Dataset.from_tensors(tuple(train)).repeat()
    print(f"\n{'Logistic, full batch':22}{'passes':>9}{'train loss':>13}{'test accuracy':>16}")
    for name in CHOSEN.value:
        model, auto = logistic(optimizers[name]), tf_fractal.AutoFractal()
        monitor = tf_fractal.InstabilityMonitor(
            workdir / name, curvature_data="training", curvature_every=1
        )
        callbacks = [auto, monitor] if name in ("auto", "preconditioned") else [monitor]
        model.fit(
            full_batch, steps_per_epoch=UPDATES, shuffle=False, verbose=0, callbacks=callbacks
        )
        loss = model.evaluate(*train, batch_size=len(train[0]), verbose=0)[0]
        accuracy = model.evaluate(*test, verbose=0)[1]
        print(f"{name:22}{UPDATES + auto.extra_passes:9.0f}{loss:13.5f}{accuracy:16.1%}")
        axes.semilogy(monitor.history["loss"], label=name, color=COLOURS[name])
    axes.set(title="Logistic regression, full batch", xlabel="update", ylabel="training loss")
    axes.legend()


def main(_: list[str]) -> None:
    workdir = pictures.make_workdir(WORKDIR.value)
    pixels, labels = datasets.load_digits(return_X_y=True)
    pixels = pixels.astype("float32") / 16
    x, x_test, y, y_test = model_selection.train_test_split(pixels, labels, random_state=0)
    figure, (network_axes, convex_axes) = pictures.panels(1, 2)
    compare_on_network((x, y), (x_test, y_test), network_axes)
    compare_on_full_batches((x, y), (x_test, y_test), convex_axes, workdir)
    print("\nAdam has its default rate here. docs/preconditioned.md compares it tuned as well.")
    pictures.save(figure, workdir / "loss.png")
    print(f"For the logs: tensorboard --logdir {workdir}")


if __name__ == "__main__":
    app.run(main)
