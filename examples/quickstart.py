"""A constant rate against fractal ones on scikit-learn's digits. Nothing is downloaded."""

import pathlib
import sys
from typing import Any

from absl import app, flags

sys.path.insert(0, str(pathlib.Path(__file__).resolve().parent.parent))

from examples import pictures  # isort: skip

import keras
import tensorflow as tf
from sklearn import datasets, model_selection

import tf_fractal

UPDATES = 256
SCHEDULES = ("constant", "fractal", "auto")
CHOSEN = flags.DEFINE_multi_enum("schedule", SCHEDULES, SCHEDULES, "What to run; all by default.")
WORKDIR = pictures.define_workdir("quickstart")


def build_model(rate: Any) -> keras.Model:
    penalty = keras.regularizers.L2(5e-5)
    dense = keras.layers.Dense(
        10, kernel_initializer="zeros", kernel_regularizer=penalty, bias_regularizer=penalty
    )
    model = keras.Sequential([keras.Input((64,)), dense])
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    model.compile(keras.optimizers.SGD(rate), loss, metrics=["accuracy"])
    return model


def main(_: list[str]) -> None:
    workdir = pictures.make_workdir(WORKDIR.value)
    pixels, labels = datasets.load_digits(return_X_y=True)
    pixels = pixels.astype("float32") / 16
    x, x_test, y, y_test = model_selection.train_test_split(pixels, labels, random_state=0)
    full_batch = tf.data.Dataset.from_tensors((x, y)).repeat()

    curvature = tf_fractal.estimate_curvature(build_model(1.0), x, y).largest
    print(
        f"The largest curvature is {curvature:.3g}, so rates up to {2 / curvature:.3g} are stable."
    )
    rates = {
        "constant": 1.9 / curvature,
        "fractal": tf_fractal.FractalSchedule(
            1 / (1.1 * curvature), min_curvature=0.0005, cycle_length=64, reverse=True
        ),
        "auto": 0.01,  # AutoFractal ignores it.
    }

    figure, (loss_axes, rate_axes) = pictures.panels(1, 2)
    print(f"\n{'schedule':10}{'passes':>8}{'train loss':>13}{'test accuracy':>16}")
    for name in CHOSEN.value:
        model, auto = build_model(rates[name]), tf_fractal.AutoFractal(x, y)
        monitor = tf_fractal.InstabilityMonitor(
            workdir / name, curvature_data=(x, y), curvature_every=1
        )
        callbacks = [auto, monitor] if name == "auto" else [monitor]
        model.fit(
            full_batch, steps_per_epoch=UPDATES, shuffle=False, verbose=0, callbacks=callbacks
        )
        loss = model.evaluate(x, y, batch_size=len(x), verbose=0)[0]
        accuracy = model.evaluate(x_test, y_test, verbose=0)[1]
        print(f"{name:10}{UPDATES + auto.extra_passes:8.0f}{loss:13.5f}{accuracy:16.1%}")
        history = monitor.history
        loss_axes.semilogy(history["loss"], label=name)
        rate_axes.semilogy(history["learning_rate"], ".", markersize=3)
    loss_axes.set(xlabel="update", ylabel="training loss")
    rate_axes.set(xlabel="update", ylabel="learning rate")
    loss_axes.legend()
    pictures.save(figure, workdir / "loss.png")
    print(f"For the logs: tensorboard --logdir {workdir}")


if __name__ == "__main__":
    app.run(main)
