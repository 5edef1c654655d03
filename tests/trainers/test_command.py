"""`tf-fractal train` and `predict`, as a user types them."""

import os
import pathlib
import shlex
import shutil

import keras
import numpy as np
import pytest
import tensorflow as tf
from PIL import Image

import tf_fractal
from tests.forks import Fork
from tests.helpers import ROOT, finish, start_python
from tests.trainers.runs import saved_model, state, weights
from tf_fractal.trainers import command, prediction
from tf_fractal.trainers.data import files
from tf_fractal.trainers.training import augmentation, cli

NAMES = ["$x^$ 50%", "tab\there", "猫"]
SHOWN = [name.replace("\t", r"\t") for name in NAMES]
QUICK = ["--width=2", "--batch_size=8", "--epochs=8"]


def draw(path, hue, size=(12, 10), seed=0):
    pixels = np.random.default_rng(seed).integers(0, 100, (*size, 3)) + 150 * np.eye(3)[hue]
    pathlib.Path(path).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels.astype("uint8")).save(path)


def run(capsys, *arguments, status=0):
    capsys.readouterr()
    assert command.main([str(argument) for argument in arguments]) == status
    return capsys.readouterr()


def rows(output):
    return [line.split("\t") for line in output.splitlines()]


@pytest.fixture(scope="module")
def pets(tmp_path_factory):
    """Returns a folder of three colours, with one held-out image in the wrong folder."""
    root = tmp_path_factory.mktemp("my pets")
    for hue, name in enumerate(NAMES):
        for number in range(12):
            split = "test_set" if number < 3 else "training_set"
            draw(root / split / name / f"{number}.png", hue, (12 + number, 10), seed=number)
    draw(root / "test_set" / NAMES[0] / "stray.jpg", 2)
    return root


@pytest.fixture(scope="module")
def trained(pets):
    """Returns a run's directory and flags. It lies among the images, where users may put it."""
    workdir = pets / "test_set" / "a run"
    flags = [f"--image_dir={pets}", f"--workdir={workdir}", *QUICK, "--cpu_replicas=2"]
    assert command.main(["train", *flags]) == 0
    return workdir, flags


@pytest.mark.slow
@pytest.mark.filterwarnings("error:Glyph")
def test_train_reports_what_it_gets_wrong_and_what_to_type_next(trained, capsys, figures):
    workdir, flags = trained
    output = run(capsys, "train", *flags).out
    assert "Resuming after update 32" in output and "test accuracy 90.00%" in output
    words = [line.split() for line in output.splitlines()]
    assert ["猫", "9", "3"] in words and ["$x^$", "50%", "1", "4", "75.0%"] in words
    assert "stray.jpg: taken for 猫" in output
    for name in ("confusion.png", "mistakes.png", "loss.png"):
        assert Image.open(workdir / name).width > 400
    typed = shlex.split(next(line for line in output.splitlines() if " predict " in line))
    assert rows(run(capsys, *typed[1:]).out)[0][1] == NAMES[0]


def test_a_image_moved_to_another_class_is_the_stated_reason_not_to_resume(
    trained, pets, tmp_path, capsys
):
    moved = shutil.copytree(pets, tmp_path / "pets") / "training_set"
    (moved / NAMES[0] / "5.png").rename(moved / NAMES[1] / "moved.png")
    errors = run(capsys, "train", *trained[1], f"--image_dir={moved.parent}", status=1).err
    assert "images or their classes differ" in errors and "another --workdir" in errors


def test_predict_agrees_with_training_and_keeps_names_as_text(trained, pets, capsys):
    found = rows(run(capsys, "predict", trained[0], pets / "test_set").out)
    _, *held_out = rows((trained[0] / "held_out.tsv").read_text(encoding="utf-8"))
    assert [row[:2] for row in found] == [[row[0], row[2]] for row in held_out]
    assert [row[1] for row in found] == [SHOWN[hue] for hue in (0, 0, 0, 2, 1, 1, 1, 2, 2, 2)]
    probabilities = [[float(row[-1]) for row in table] for table in (found, held_out)]
    np.testing.assert_allclose(*probabilities, atol=2e-4)


def test_predict_names_what_it_cannot_read_and_goes_on(trained, tmp_path, capsys):
    draw(tmp_path / "new" / "z\nlast.png", 1, (300, 400))
    (tmp_path / "new" / "empty.jpg").touch()
    (tmp_path / "bare").mkdir()
    paths = [tmp_path / name for name in ("missing.png", "bare", "new")]
    output, errors = run(capsys, "predict", trained[0], *paths, status=1)
    assert [row[:2] for row in rows(output)] == [[f"{paths[2]}{os.sep}z\\nlast.png", SHOWN[1]]]
    assert len(errors.splitlines()) == 3
    assert all(name in errors for name in ("missing.png", "bare", "empty.jpg"))


@pytest.mark.parametrize(
    ("content", "is_readable"),
    [
        ('["rosé", "b", "c"]'.encode("utf-8-sig"), True),
        ('["rosé", "b", "c"]'.encode("cp1252"), False),
        (b'["a", "b", "c",]', False),
        (b'["a", "b"]', False),
    ],
)
def test_edited_class_names_are_used_or_blamed(content, is_readable, trained, tmp_path, capsys):
    shutil.copy(trained[0] / "model.keras", tmp_path)
    (tmp_path / "class_names.json").write_bytes(content)
    image = tmp_path / "new.png"
    draw(image, 0)
    if is_readable:
        assert "\trosé\t" in run(capsys, "predict", tmp_path, image).out
    else:
        errors = run(capsys, "predict", tmp_path, image, status=1).err
        assert "names.json' must be a JSON list of 3" in errors


def test_predict_prints_before_it_has_listed_a_large_folder(trained, tmp_path, monkeypatch):
    draw(tmp_path / "0.png", 0)
    for number in range(1, 400):
        shutil.copy(tmp_path / "0.png", tmp_path / f"{number}.png")
    listed = []
    ahead = []  # For each line printed, how many more files had been listed by then.
    monkeypatch.setattr(prediction, "_SORTED_AT_ONCE", 10)
    monkeypatch.setattr(files, "composed", lambda name: listed.append(name) or name)
    monkeypatch.setattr(
        prediction, "print", lambda _: ahead.append(len(listed) - len(ahead)), False
    )
    assert prediction.print_classes(str(trained[0]), [str(tmp_path)])
    assert len(ahead) == 400 and max(ahead) < 140


@pytest.mark.slow
def test_the_saved_model_needs_only_keras(trained, tmp_path):
    draw(tmp_path / "new.jpg", 2, (40, 50))
    script = (
        "import sys; assert sys.modules.setdefault('tf_fractal', None) is None; import keras;"
        "image = keras.utils.img_to_array(keras.utils.load_img('new.jpg'));"
        "print(keras.saving.load_model(sys.argv[1])(image[None]).numpy().argmax())"
    )
    assert finish(Fork("-c", script, trained[0] / "model.keras", cwd=tmp_path))[0] == "2\n"


def test_the_saved_model_keeps_the_scale_of_deep_images(tmp_path, capsys):
    """Brightness alone tells the classes apart, so a scale for each image would lose them."""
    for name, level in [("bright", 3600), ("dark", 900)]:
        (tmp_path / "scans" / name).mkdir(parents=True)
        for number in range(5):
            values = np.full((4, 4), level + 20 * number, "uint16")
            path = tmp_path / "scans" / name / f"{number}.png"
            Image.fromarray(values).save(path)
    flags = ["--model=logistic", "--optimizer=adam", "--learning_rate=0.1", "--steps=30"]
    run(capsys, "train", f"--image_dir={tmp_path}/scans", f"--workdir={tmp_path}/run", *flags)
    ((_, name, probability),) = rows(run(capsys, "predict", tmp_path / "run", path).out)
    model = saved_model(tmp_path / "run")
    probabilities = keras.ops.softmax(model(values[None, ..., None])).numpy()[0]
    assert name == "dark" and probabilities[1] == pytest.approx(float(probability), abs=1e-4)


@pytest.mark.slow
def test_the_best_epoch_is_kept_across_a_resume(tmp_path, capsys):
    """The held-out labels are swapped, so the more it learns the worse it scores."""
    for hue in range(2):
        for number in range(4):
            draw(tmp_path / f"pets/train/{hue}/{number}.png", hue, seed=number)
            draw(tmp_path / f"pets/val/{hue}/{number}.png", 1 - hue, seed=4 + number)
    flags = ["train", f"--image_dir={tmp_path}/pets", "--model=logistic", "--optimizer=adam"]
    for name, epochs in [("first", 1), ("parts", 3), ("parts", 6), ("whole", 6)]:
        output = run(capsys, *flags, f"--workdir={tmp_path / name}", f"--epochs={epochs}").out
    assert output.count("held-out accuracy") == 6 and "weights of epoch 1" in output
    np.testing.assert_array_equal(weights(tmp_path / "parts"), weights(tmp_path / "whole"))
    first = saved_model(tmp_path / "first")
    kept = saved_model(tmp_path / "parts")
    np.testing.assert_equal(kept.get_weights(), first.get_weights())
    assert not np.allclose(state(tmp_path / "parts")["variables"][0], kept.get_weights()[0])


@pytest.mark.parametrize("mirror", [False, True])
def test_augmentation_shifts_by_up_to_an_eighth_and_mirrors_if_asked(mirror):
    image = np.arange(8 * 16, dtype="uint8").reshape(8, 16, 1)
    padded = np.pad(image, [(1, 1), (2, 2), (0, 0)], "edge")
    shifts = [padded[row : row + 8, column : column + 16] for row, column in np.ndindex(3, 5)]
    expected = {shifted.tobytes() for shifted in shifts}
    if mirror:
        expected |= {shifted[:, ::-1].tobytes() for shifted in shifts}
    drawn = augmentation.draw_noise(2000, tf.constant([0, 0], tf.int64))
    found = augmentation.apply(tf.constant(np.stack([image] * 2000)), drawn, mirror)
    assert {augmented.tobytes() for augmented in found.numpy()} == expected


@pytest.mark.exhaustive
def test_our_own_model_is_fine_tuned_under_a_new_head(trained, tmp_path, capsys):
    for name, hue in [("a", 2), ("b", 0)]:
        for number in range(5):
            draw(tmp_path / f"few/{name}/{number}.png", hue, (30, 30), seed=number)
    base = shutil.copy(trained[0] / "model.keras", tmp_path / "base.keras")
    flags = ["train", f"--image_dir={tmp_path}/few", f"--workdir={tmp_path}/run", f"--model={base}"]
    output = run(capsys, *flags, "--steps=20", "--cpu_replicas=2").out
    assert "--pixels=0-1" in output and "test accuracy 100.00%" in output
    old = keras.saving.load_model(base).get_weights()
    new = saved_model(tmp_path / "run").get_weights()
    assert [w.shape for w in new] == [*(w.shape for w in old[:-2]), (16, 2), (2,)]
    assert 0 < np.linalg.norm(new[0] - old[0]) < 0.5 * np.linalg.norm(old[0])
    shutil.copy(tmp_path / "run/model.keras", base)
    assert "--model was" in run(capsys, *flags, "--steps=20", "--cpu_replicas=2", status=1).err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "Give a command: train, predict or compare"),
        ("fit", "train, predict or compare"),
        ("train --image_dir=pets --workdir=s3://runs/pets", "--workdir must be a local"),
        ("train", "Give --image_dir"),
        ("train pets", "must be a flag"),
        ("train --image_dir=pets --epoch=3", "Did you mean: epochs"),
        ("train --image_dir=pets --epochs=many", "--epochs=many"),
        ("train --image_dir=pets --model=vgg.h5", "or a .keras file"),
        ("train --image_dir=pets --model=gone.keras", "does not exist"),
        ("train --image_dir=pets --pixels=signed", "applies only to a .keras"),
        ("predict", "Give a work directory, then images"),
        ("predict --all run new.jpg", "Give a work directory, then images"),
        ("predict run", "Give a work directory, then images"),
        ("predict new.jpg run", "must be the --workdir of a run"),
    ],
)
def test_a_bad_command_gets_one_line(arguments, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (line,) = run(capsys, *arguments.split(), status=1).err.splitlines()
    assert cause in line and not list(tmp_path.iterdir())


def test_help_gives_the_commands_own_defaults(capsys):
    assert "tf-fractal predict" in run(capsys, "--help").out
    assert "Default: preconditioned." in " ".join(run(capsys, "train", "--help").out.split())


def test_version_prints_the_packages(capsys):
    assert run(capsys, "--version").out == f"{tf_fractal.__version__}\n"


def test_train_reads_flags_in_every_form_that_absl_does(tmp_path, monkeypatch):
    parsed = []
    monkeypatch.setattr(cli, "train", parsed.append)
    (tmp_path / "flags").write_text("--seed=7\n")
    flags = ["--keep_best=false", "--nofine_tune", "-width", "3", f"--flagfile={tmp_path}/flags"]
    command.main(["train", "--image_dir", "pets", *flags])
    (settings,) = parsed
    assert not settings.keep_best and not settings.fine_tune
    assert (settings.image_dir, settings.width, settings.seed) == ("pets", 3, 7)


def test_predict_takes_a_name_that_begins_with_a_dash(trained, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    draw("-1.png", 0)
    assert rows(run(capsys, "predict", trained[0], "-1.png").out)[0][0] == "-1.png"


@pytest.mark.parametrize(
    "script",
    ["_tf_fractal_start", "examples/train_cifar", "examples/train_mnist"]
    + [f"examples/{name}" for name in ("quickstart", "quadratic", "counterexamples")],
)
def test_without_the_extra_every_entry_point_says_what_to_install(script):
    # -S leaves out every installed package.
    (line,) = finish(start_python("-S", ROOT / f"{script}.py"), status=1)[1].splitlines()
    assert 'pip install ".[examples]"' in line
