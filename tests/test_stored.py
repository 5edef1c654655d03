"""Files that earlier releases wrote still open, and go on where they stopped.

Never regenerate them: add a folder for a new format. Those in `stored/format_1` are the work
directories of `train` below at 19 steps, and slope models saved after 11 updates. `three_digits`
is the default directory of that run with labels from 1 to 3. `format_2` holds a network after 16
updates of PreconditionedSGD on the parabola below.
"""

import json
import shutil

import keras
import numpy as np
import pytest

import tf_fractal
from examples.training import checkpoint, trainer
from examples.training.settings import paper_settings
from tests.helpers import ROOT, Moves, fit_slope, in_batches

STORED = ROOT / "tests" / "stored" / "format_1"


def state(workdir):
    return checkpoint.decode((workdir / "checkpoints" / "latest.npz").read_bytes())


def train(data_file, workdir, schedule):
    flags = {"cycle_length": 8, "min_curvature": 0.25, "batch_size": 50, "steps": 32}
    return trainer.train(
        paper_settings(
            "logistic",
            data_file=data_file,
            workdir=workdir and str(workdir),
            schedule=schedule,
            **flags,
        )
    )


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
    assert model.optimizer.get_state()["tuning"]["updates"] == 32
    assert model.evaluate(data, verbose=0) < 0.04


def test_a_work_directory_ends_as_an_unbroken_run(digits_file, tmp_path, capsys):
    shutil.copytree(STORED / "fractal", tmp_path / "old")
    resumed, whole = (train(digits_file, tmp_path / name, "fractal") for name in ("old", "new"))
    assert "Resuming after update 19" in capsys.readouterr().out
    assert resumed["train_loss"] == pytest.approx(whole["train_loss"], rel=1e-5)


def test_a_work_directory_keeps_its_default_name_and_its_ten_classes(
    digit_arrays, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    (workdir,) = shutil.copytree(STORED / "three_digits", tmp_path / "runs").iterdir()
    np.savez("three.npz", **{k: a % 3 + 1 if k[0] == "y" else a for k, a in digit_arrays.items()})
    for done in (19, 32):  # The second time it has become format 2.
        assert train("three.npz", None, "fractal")["test_accuracy"] > 0.6
        assert f"Resuming after update {done}" in capsys.readouterr().out
        assert json.loads((workdir / "class_names.json").read_text()) == list("0123456789")


@pytest.mark.filterwarnings("error:AutoFractal measures")
def test_a_work_directory_keeps_its_history_and_its_tuner(digits_file, tmp_path):
    shutil.copytree(STORED / "auto", workdir := tmp_path / "old")
    before = state(workdir)
    result, after = train(digits_file, workdir, "auto"), state(workdir)
    old, new = (saved["monitor"]["history"]["loss"] for saved in (before, after))
    np.testing.assert_array_equal(new[:19], old)
    old, new = (saved["auto"]["tuner"]["state"] for saved in (before, after))
    assert new["first_loss"] == old["first_loss"] and new["updates"] == 32
    assert result["train_loss"] < old["accepted_loss"]
