"""Files that earlier releases wrote still open, and go on where they stopped.

Never regenerate them: add a folder for a new format. `stored/format_1` holds slope models saved
after 11 updates. `format_2` holds a network after 16 updates of PreconditionedSGD on the parabola
below, and in `optimizer` one after 160, saved in every way, with a backup from update 120.
`format_3` holds one with a norm, saved in every way at update 120 of 160, and one at batch 280 of
320 that accumulates its gradients under `use_ema`. `format_4/callbacks` holds models and their
pickled callbacks from within runs of 24 epochs, and the losses at which those runs ended.
`format_4/optimizer` is like `format_3`'s, but its accumulating model also has a schedule.
"""

import pickle
import shutil
import zipfile

import h5py
import keras
import numpy as np
import pytest
import tensorflow as tf

import tf_fractal
from tests.helpers import (
    ROOT,
    Moves,
    fit_slope,
    in_batches,
    skip_if_keras_is_older_than_the_file,
    train,
)

STORED = ROOT / "tests" / "stored" / "format_1"


@pytest.mark.parametrize(
    ("name", "rates"), [("fractal", [0.161899298, 0.768923589]), ("cyclic", [0.5, 1.0])]
)
def test_a_model_goes_on_with_its_cycle(name, rates):
    moves = Moves()
    fit_slope(keras.models.load_model(STORED / f"{name}.keras"), [0, 0], moves)
    assert moves.values == pytest.approx(rates, rel=1e-5)


def test_a_preconditioned_model_goes_on_with_its_state():
    skip_if_keras_is_older_than_the_file()
    model = keras.models.load_model(STORED.with_name("format_2") / "preconditioned.keras")
    x = np.linspace(-1, 1, 64, dtype="float32")[np.arange(64) * 27 % 64, None]
    data = in_batches(x, x**2, 16)
    callbacks = [tf_fractal.AutoFractal()]
    assert model.evaluate(data, verbose=0) == pytest.approx(0.070229, rel=1e-4)
    # It learns its statistics afresh, in small steps, so that the loss does not jump.
    model.fit(data, epochs=8, shuffle=False, verbose=0, callbacks=callbacks)
    assert model.optimizer.iterations == 48
    assert model.evaluate(data, verbose=0) < 0.04


@pytest.mark.parametrize(
    "way", ["keras", "h5", "weights.h5", "backup", "checkpoint", "callback", "optimizer"]
)
@pytest.mark.slow
def test_a_trained_preconditioned_model_goes_on_without_a_jump(way, tmp_path):
    folder = STORED.with_name("format_2") / "optimizer"
    callbacks = []
    x = np.linspace(-1, 1, 64, dtype="float32")[np.arange(64) * 27 % 64, None]
    layers = [keras.Input((1,)), keras.layers.Dense(8, "tanh"), keras.layers.Dense(1)]
    model = keras.Sequential(layers)
    model.compile(tf_fractal.PreconditionedSGD(), "mse")
    model.optimizer.build(model.trainable_weights)
    states = pickle.loads((folder / "states.pickle").read_bytes())
    if way in ("keras", "h5"):
        skip_if_keras_is_older_than_the_file()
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
    assert max(logs["loss"]) < 1.2 * 0.0021 and logs["loss"][-1] < 0.95 * 0.00186


@pytest.mark.slow
@pytest.mark.parametrize(
    "way", ["keras", "h5", "weights.h5", "backup", "checkpoint", "callbacks", "states"]
)
@pytest.mark.parametrize(
    ("version", "last_loss", "final_loss"),
    [(3, 0.00091, 0.00064), (4, 0.00217, 0.00205)],
)
@pytest.mark.filterwarnings("error:.*(Skipping variable|stored state)")
def test_a_model_saved_in_mid_run_goes_on_without_a_jump(
    way, version, last_loss, final_loss, tmp_path
):
    """`last_loss` is that of the stored weights, which in format 4 are the lagging average."""
    folder = STORED.with_name(f"format_{version}") / "optimizer"
    callbacks = [tf_fractal.AutoFractal()]
    x = np.linspace(-1, 1, 64, dtype="float32")[np.arange(64) * 27 % 64, None]
    stack = [
        keras.layers.Dense(8, "tanh"),
        keras.layers.LayerNormalization(),
        keras.layers.Dense(1),
    ]
    model = keras.Sequential([keras.Input((1,)), *stack])
    model.compile(tf_fractal.PreconditionedSGD(), "mse")
    model.optimizer.build(model.trainable_weights)
    if way in ("keras", "h5"):
        skip_if_keras_is_older_than_the_file()
        objects = {"mse": keras.losses.mean_squared_error}
        model = keras.models.load_model(folder / f"model.{way}", custom_objects=objects)
        assert (model.optimizer.weight_decay, model.optimizer.clipnorm) == (1e-4, 10)
    elif way == "checkpoint":
        checkpoint = tf.train.Checkpoint(model=model, optimizer=model.optimizer)
        checkpoint.read(str(folder / way)).expect_partial()
    elif way == "backup":
        callbacks.append(
            keras.callbacks.BackupAndRestore(shutil.copytree(folder / way, tmp_path / way))
        )
    elif way == "states":
        states = pickle.loads((folder / "states.pickle").read_bytes())
        model.set_weights(states["weights"])
        model.optimizer.set_state(states["optimizer"])
        callbacks[0].set_state(states["callback"])
    else:
        model.load_weights(folder / "model.weights.h5")
    if way == "callbacks":
        callbacks = pickle.loads((folder / "callbacks.pickle").read_bytes())
    logs = train(model, in_batches(x, x**2, 16), *callbacks, initial_epoch=30, epochs=40)
    assert model.optimizer.learning_rate == 0.5 and model.optimizer.iterations == 160
    assert way != "callbacks" or callbacks[1].history["step"].tolist() == list(range(160))
    assert max(logs["loss"]) < last_loss and logs["loss"][-1] < final_loss


@pytest.mark.parametrize(("version", "count"), [(3, 14), (4, 13)])
def test_a_stored_model_keeps_its_average_and_its_accumulated_gradients(version, count):
    skip_if_keras_is_older_than_the_file()
    path = STORED.with_name(f"format_{version}") / "optimizer" / "accumulating.keras"
    optimizer = keras.models.load_model(path).optimizer
    with zipfile.ZipFile(path) as archive, h5py.File(archive.open("model.weights.h5")) as file:
        stored = [file[f"optimizer/vars/{place}"][()] for place in range(count)]
    np.testing.assert_equal([variable.numpy() for variable in optimizer.variables[:count]], stored)
    assert stored[0] == 280 and all(np.any(value) for value in stored)


def test_a_checkpoint_of_an_optimizer_with_a_schedule_keeps_its_count_and_its_average():
    skip_if_keras_is_older_than_the_file()
    folder = STORED.with_name("format_4") / "optimizer"
    model = keras.models.load_model(folder / "accumulating.keras")
    own = model.weights + model.optimizer.variables[:13]
    expected = [variable.numpy() for variable in own]
    for variable in own:
        variable.assign(np.zeros(variable.shape, variable.dtype))
    checkpoint = tf.train.Checkpoint(model=model, optimizer=model.optimizer)
    checkpoint.read(str(folder / "scheduled")).expect_partial()
    np.testing.assert_equal([variable.numpy() for variable in own], expected)


@pytest.mark.parametrize("name", ["recovered", "multiplier", "exact", "noisy", "linear", "network"])
def test_a_model_and_callback_saved_in_mid_run_by_0_3_end_as_that_run_did(name):
    skip_if_keras_is_older_than_the_file()
    folder = STORED.with_name("format_4") / "callbacks"
    run = pickle.loads((folder / "runs.pickle").read_bytes())[name]
    x = np.linspace(-1, 1, 64, dtype="float32")[np.arange(64) * 27 % 64, None]
    data = in_batches(x, x**2 + x, run["batch_size"])
    model = keras.models.load_model(folder / f"{name}.keras")
    train(model, data, pickle.loads(run["callback"]), initial_epoch=run["epoch"], epochs=24)
    ratio = model.evaluate(data, verbose=0) / run["final_loss"]
    # The network goes on under another rule, which may do better.
    assert ratio < 1.01 and (ratio > 0.99 or name == "network")


@pytest.mark.parametrize("came_trained", [0.0, 1.0])
def test_a_resumed_run_of_0_3_counts_as_fine_tuning_only_if_it_began_so(came_trained):
    states = pickle.loads((STORED.with_name("format_4") / "optimizer/states.pickle").read_bytes())
    states["optimizer"]["variables"]["shelves_0_learnt_numbers_start_trained"][:] = came_trained
    kernel = keras.Variable(np.outer(np.arange(64), np.ones(64)) / 640, dtype="float32")
    optimizer = tf_fractal.PreconditionedSGD()
    optimizer.set_state(states["optimizer"])
    optimizer.apply([keras.ops.ones((64, 64))], [kernel])
    assert optimizer.get_state()["variables"]["variable_0_scalars_pretrained"] == came_trained
