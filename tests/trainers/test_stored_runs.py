"""Work directories that earlier releases wrote go on where they stopped.

Never regenerate them: add a folder for a new format. Those in `stored/format_1` come from `train`
below at 19 steps. `three_digits` is the default directory of that run with labels from 1 to 3.
"""

import json
import shutil

import numpy as np
import pytest

from tests.helpers import ROOT
from tf_fractal.trainers.training import checkpoint, trainer
from tf_fractal.trainers.training.settings import paper_settings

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
