"""Work directories that earlier releases wrote go on where they stopped.

Never regenerate them: add a folder for a new format. Those in `stored/format_1` come from `train`
below at 19 steps. `three_digits` is the default directory of that run with labels from 1 to 3.
Those in `format_2` come from `preconditioned` below, and their checkpoints were gzipped afterwards.
The two that finished made 20 updates, and the others were stopped at 19 of 40, as in `format_3`.
Release 0.3.0, the last before format 4, wrote those in `format_4/workdirs`, from `stored_data`.
They made 6 updates, but for one that was stopped at 10 of 12. `expected.json` holds what that
release predicted with each, and its losses when it went on to 16. It also wrote
`format_4/preconditioned`, at 20 updates.
"""

import gzip
import json
import shutil

import keras
import numpy as np
import pytest
from PIL import Image

from tests.helpers import ROOT, skip_if_keras_is_older_than_the_file
from tests.trainers import stored_data
from tests.trainers.runs import losses, saved_model, state
from tf_fractal.trainers import command
from tf_fractal.trainers.training import trainer
from tf_fractal.trainers.training.settings import paper_settings

STORED = ROOT / "tests" / "stored" / "format_1"


def train(data_file, workdir, schedule):
    flags = {"cycle_length": 8, "min_curvature": 0.25, "batch_size": 50, "steps": 32}
    if workdir is not None:
        flags["workdir"] = str(workdir)
    return trainer.train(
        paper_settings("logistic", data_file=data_file, schedule=schedule, **flags)
    )


def test_a_work_directory_ends_as_an_unbroken_run(shared_run, digits_file, tmp_path, capsys):
    shutil.copytree(STORED / "fractal", tmp_path / "old")
    resumed = train(digits_file, tmp_path / "old", "fractal")
    whole = shared_run(steps=32).result
    assert "Resuming after update 19" in capsys.readouterr().out
    assert resumed["train_loss"] == pytest.approx(whole["train_loss"], rel=1e-5)


def test_a_work_directory_keeps_its_default_name_and_its_ten_classes(
    digit_arrays, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    (workdir,) = shutil.copytree(STORED / "three_digits", tmp_path / "runs").iterdir()
    labels = {name: digit_arrays[name] % 3 + 1 for name in ("y_train", "y_test")}
    np.savez("three.npz", **digit_arrays | labels)
    for done in (19, 32):  # The second time it has become the newest format.
        assert train("three.npz", None, "fractal")["test_accuracy"] > 0.6
        assert f"Resuming after update {done}" in capsys.readouterr().out
        assert json.loads((workdir / "class_names.json").read_text()) == list("0123456789")


@pytest.mark.filterwarnings("error:AutoFractal measures")
def test_a_work_directory_keeps_its_history_and_its_tuner(digits_file, tmp_path):
    workdir = shutil.copytree(STORED / "auto", tmp_path / "old")
    old_losses = losses(workdir)
    old_tuner = state(workdir)["auto"]["tuner"]["state"]
    result = train(digits_file, workdir, "auto")
    np.testing.assert_array_equal(losses(workdir)[:19], old_losses)
    new_tuner = state(workdir)["auto"]["tuner"]["state"]
    assert new_tuner["first_loss"] == old_tuner["first_loss"] and new_tuner["updates"] == 32
    assert result["train_loss"] < old_tuner["accepted_loss"]


def unpack(name, folder, version=2):
    """Copies a stored run into `folder`, unzips its checkpoint, and returns its directory."""
    shutil.copytree(STORED.with_name(f"format_{version}") / name, folder)
    (packed,) = folder.rglob("latest.npz.gz")
    packed.with_suffix("").write_bytes(gzip.decompress(packed.read_bytes()))
    return packed.parent.parent


def preconditioned(model="logistic", **flags):
    usual = {"cycle_length": 8, "min_curvature": 0.25, "batch_size": 50, "steps": 40}
    chosen = paper_settings(model, optimizer="preconditioned", schedule="auto", **usual | flags)
    return trainer.train(chosen)


@pytest.mark.parametrize(
    ("version", "name", "flags"),
    [
        (2, "stopped", {}),
        pytest.param(2, "mixed", {"mixed_precision": True}, marks=pytest.mark.exhaustive),
        pytest.param(2, "resnet", {"model": "resnet", "width": 1}, marks=pytest.mark.exhaustive),
        pytest.param(2, "default_name", {"workdir": None}, marks=pytest.mark.slow),
        (4, "preconditioned", {}),
        (3, "stopped", {}),
        pytest.param(3, "mixed", {"mixed_precision": True}, marks=pytest.mark.exhaustive),
        pytest.param(3, "resnet", {"model": "resnet", "width": 1}, marks=pytest.mark.exhaustive),
    ],
)
def test_a_preconditioned_run_goes_on_under_the_new_optimizer(
    version, name, flags, digits_file, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    workdir = unpack(name, tmp_path / "runs", version)
    old = losses(workdir)
    result = preconditioned(data_file=digits_file, **{"workdir": "runs", **flags})
    assert f"Resuming after update {len(old)}" in capsys.readouterr().out
    history = state(workdir)["monitor"]["history"]
    np.testing.assert_array_equal(history["step"], range(40))
    np.testing.assert_array_equal(history["loss"][: len(old)], old)
    # Every fifth batch has one example, whose loss says little.
    whole = np.delete(history["loss"], np.s_[4::5])
    before = whole[12:16]
    after = whole[16:]
    assert after.max() < 1.5 * before.max() and after[-4:].mean() < before.mean()
    assert not result["diverged"]
    assert json.loads((workdir / "run.json").read_text())["run"]["learning_rate"] == 1


@pytest.mark.slow
def test_a_run_on_deep_images_predicts_and_resumes_on_its_own_scale(digit_arrays, tmp_path, capsys):
    skip_if_keras_is_older_than_the_file()
    workdir = unpack("deep_pictures", tmp_path / "run")
    folder = tmp_path / "deep"
    values = digit_arrays["x_train"][:60].astype("uint16") * 64
    paths = [
        folder / ("even", "odd")[y % 2] / f"{n}.png"
        for n, y in enumerate(digit_arrays["y_train"][:60])
    ]
    for path, pixels in zip(paths, values, strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(path)
    assert command.main(["predict", str(workdir), *map(str, paths)]) == 0
    probabilities = [float(line.split("\t")[2]) for line in capsys.readouterr().out.splitlines()]
    logits = saved_model(workdir)(np.rint(values[..., None] / 257))
    np.testing.assert_allclose(probabilities, np.max(keras.ops.softmax(logits), axis=1), atol=1e-4)
    for done, steps in [(20, 22), (22, 22)]:
        preconditioned(image_dir=str(folder), workdir=str(workdir), batch_size=16, steps=steps)
        assert f"Resuming after update {done}" in capsys.readouterr().out


def test_the_bare_network_of_format_1_predicts_digits(tmp_path, capsys):
    network = keras.Sequential(
        [keras.Input((1, 1, 1)), keras.layers.Flatten(), keras.layers.Dense(10)]
    )
    network.set_weights([np.log(9) * np.eye(10)[7:8], np.zeros(10)])
    network.save(tmp_path / "model.keras")
    path = tmp_path / "white.png"
    Image.new("L", (3, 3), 255).save(path)
    assert command.main(["predict", str(tmp_path), str(path)]) == 0
    assert capsys.readouterr().out == f"{path}\t7\t0.5000\n"


def released_run(name, tmp_path, monkeypatch):
    """Returns the run's default directory, with its data beside it, and what to expect of it."""
    stored = STORED.with_name("format_4") / "workdirs" / name
    monkeypatch.chdir(tmp_path)
    stored_data.write(name)
    (workdir,) = shutil.copytree(stored / "default", tmp_path / "runs").iterdir()
    return workdir, json.loads((stored / "expected.json").read_text())


def predictions(workdir, capsys):
    capsys.readouterr()
    assert command.main(["predict", str(workdir), "images/odd"]) == 0
    return [line.split("\t")[1:] for line in capsys.readouterr().out.splitlines()][:6]


@pytest.mark.parametrize(
    ("name", "names_workdir", "white"),
    [
        pytest.param("eight_bit", False, 255, marks=pytest.mark.exhaustive),
        pytest.param("transparent", True, 255, marks=pytest.mark.exhaustive),
        ("deep", False, 4095),
        ("floats", True, 1),
        pytest.param("above_one", False, 255, marks=pytest.mark.exhaustive),
    ],
)
def test_a_run_of_release_0_3_keeps_its_scale_its_augmentation_and_its_directory(
    name, names_workdir, white, tmp_path, monkeypatch, capsys
):
    skip_if_keras_is_older_than_the_file()
    workdir, expected = released_run(name, tmp_path, monkeypatch)
    typed = ["train", *stored_data.FLAGS[name]]
    if names_workdir:
        typed.append(f"--workdir={workdir}")
    assert predictions(workdir, capsys) == expected["predictions"]
    assert command.main([*typed, "--steps=6"]) == 0  # It becomes the newest format.
    assert predictions(workdir, capsys) == expected["predictions"]
    model = saved_model(workdir)
    ones = np.ones((1, 8, 8, 1), "float32")
    np.testing.assert_allclose(model(white * ones), model.layers[-1](ones), atol=1e-5)
    assert command.main([*typed, "--steps=16"]) == 0
    np.testing.assert_allclose(losses(workdir), expected["losses_to_update_16"], rtol=1e-4)
    assert list(workdir.parent.iterdir()) == [workdir]


def test_a_run_of_release_0_3_finishes_the_cycle_that_it_stopped_in(tmp_path, monkeypatch):
    workdir, expected = released_run("stopped", tmp_path, monkeypatch)
    for _ in range(2):
        assert command.main(["train", *stored_data.FLAGS["stopped"], "--steps=12"]) == 0
        np.testing.assert_allclose(losses(workdir), expected["losses_to_update_16"], rtol=1e-4)


def test_a_model_beside_an_unfinished_run_of_release_0_3_is_the_users(
    tmp_path, monkeypatch, capsys
):
    workdir, _ = released_run("stopped", tmp_path, monkeypatch)
    (workdir / "model.keras").write_text("mine")
    assert command.main(["train", *stored_data.FLAGS["stopped"], "--steps=12"]) == 1
    assert "model.keras that the trainer did not write" in capsys.readouterr().err
