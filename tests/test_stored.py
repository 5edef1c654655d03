"""Files that earlier releases wrote still open, and go on where they stopped.

Never regenerate them: add a folder for a new format. `stored/format_1` holds slope models saved
after 11 updates. `format_2` holds a network after 16 updates of PreconditionedSGD on the parabola
below, and in `optimizer` one after 160, saved in every way, with a backup from update 120.
"""

import pickle
import shutil

import keras
import numpy as np
import pytest
import tensorflow as tf

import tf_fractal
from tests.helpers import ROOT, Moves, fit_slope, in_batches, train

STORED = ROOT / "tests" / "stored" / "format_1"


@pytest.mark.parametrize(
    ("name", "rates"), [("fractal", [0.161899298, 0.768923589]), ("cyclic", [0.5, 1.0])]
)
def test_a_model_goes_on_with_its_cycle(name, rates):
    fit_slope(keras.models.load_model(STORED / f"{name}.keras"), [0, 0], moves := Moves())
    assert moves.values == pytest.approx(rates, rel=1e-5)


def test_a_preconditioned_model_goes_on_with_its_state():
    model = keras.models.load_model(STORED.with_name("format_2") / "preconditioned.keras")
    x = np.linspace(-1, 1, 64, dtype="float32")[np.arange(64) * 27 % 64, None]
    data, callbacks = in_batches(x, x**2, 16), [tf_fractal.AutoFractal()]
    assert model.evaluate(data, verbose=0) == pytest.approx(0.070229, rel=1e-4)
    model.fit(data, epochs=4, shuffle=False, verbose=0, callbacks=callbacks)
    assert model.optimizer.iterations == 32
    assert model.evaluate(data, verbose=0) < 0.04


@pytest.mark.parametrize(
    "way", ["keras", "h5", "weights.h5", "backup", "checkpoint", "callback", "optimizer"]
)
def test_a_trained_preconditioned_model_goes_on_without_a_jump(way, tmp_path):
    folder, callbacks = STORED.with_name("format_2") / "optimizer", []
    x = np.linspace(-1, 1, 64, dtype="float32")[np.arange(64) * 27 % 64, None]
    layers = [keras.Input((1,)), keras.layers.Dense(8, "tanh"), keras.layers.Dense(1)]
    (model := keras.Sequential(layers)).compile(tf_fractal.PreconditionedSGD(), "mse")
    model.optimizer.build(model.trainable_weights)
    states = pickle.loads((folder / "states.pickle").read_bytes())
    if way in ("keras", "h5"):
        objects = {"mse": keras.losses.mean_squared_error}
        model = keras.models.load_model(folder / f"model.{way}", custom_objects=objects)
        assert (model.optimizer.weight_decay, model.optimizer.clipnorm) == (1e-4, 10)
    elif way == "weights.h5":
        model.load_weights(folder / "model.weights.h5")
    elif way == "checkpoint":
        checkpoint = tf.train.Checkpoint(model=model, optimizer=model.optimizer)
        checkpoint.read(str(folder / way)).expect_partial()
    elif way == "backup":
        callbacks = [
            keras.callbacks.BackupAndRestore(shutil.copytree(folder / way, tmp_path / way))
        ]
    else:
        model.set_weights(states["weights"])
        callbacks = [tf_fractal.AutoFractal()] if way == "callback" else []
        (*callbacks, model.optimizer)[0].set_state(states[way])
    epochs = 40 if way == "backup" else 10
    logs = train(model, in_batches(x, x**2, 16), *callbacks, epochs=epochs)
    assert model.optimizer.learning_rate == 1
    assert model.optimizer.iterations == (160 if way == "backup" else 200)
    if way == "checkpoint":  # Nothing in it tells the optimizer to take a trained model's steps.
        assert logs["loss"][0] < 2 * 0.0021 and model.evaluate(x, x**2, verbose=0) < 0.01
    else:
        assert max(logs["loss"]) < 1.2 * 0.0021 and logs["loss"][-1] < 0.95 * 0.00186
