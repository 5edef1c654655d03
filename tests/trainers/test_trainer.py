"""The training path, called in this process."""

import contextlib
import json
import math

import keras
import numpy as np
import pytest
from PIL import Image
from scipy import special
from sklearn import linear_model, metrics

import tf_fractal
from tests.helpers import read_events
from tests.trainers.runs import (
    PRECONDITIONED,
    RECOVERING,
    TWO_REPLICAS,
    contents,
    design_matrix,
    logistic_weights,
    losses,
    saved_model,
    settings,
    state,
    train,
    weights,
)
from tf_fractal.trainers import UsageError
from tf_fractal.trainers.data import loading
from tf_fractal.trainers.data.splits import Split, Splits
from tf_fractal.trainers.training import memory, models, rates, trainer
from tf_fractal.trainers.training.settings import SCHEDULES, paper_settings


def test_full_batch_updates_match_float64_gradient_descent(
    digits_file, digit_arrays, tmp_path, figures
):
    result = train(digits_file, tmp_path, batch_size=None)
    x = design_matrix(digit_arrays["x_train"])
    targets = np.eye(10)[digit_arrays["y_train"]]
    w = np.zeros((65, 10))
    cycles = [tf_fractal.fractal_steps(0.25, 5, length, reverse=True) for length in (8, 4)]
    for step in np.concatenate(cycles):
        w -= 0.5 * step * (x.T @ (special.softmax(x @ w, axis=1) - targets) / 201 + 1e-3 * w)
    loss = -(special.log_softmax(x @ w, axis=1) * targets).sum() / 201 + 5e-4 * (w**2).sum()
    assert result == json.loads((tmp_path / "result.json").read_text())
    assert result["train_loss"] == pytest.approx(loss, rel=1e-5) and result["steps"] == 12
    model = saved_model(tmp_path)
    raw = digit_arrays["x_test"]
    logits = raw.reshape(99, -1) / 255 @ w[:-1] + w[-1]
    for images in (raw, raw[..., None].astype("float32")):
        np.testing.assert_allclose(model(images), logits, atol=1e-4)
    assert result["test_accuracy"] == np.mean(np.argmax(logits, 1) == digit_arrays["y_test"])
    assert len(read_events(tmp_path)["fractal/loss"]) == 12
    assert (tmp_path / "loss.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "flags",
    [
        {"cpu_replicas": 2},
        {"micro_batch_size": 7},
        pytest.param(
            {"cpu_replicas": 2, "micro_batch_size": 7, "jit_compile": True}, marks=pytest.mark.slow
        ),
        {"mixed_precision": True, "cpu_replicas": 2},
    ],
    ids=str,
)
def test_replicas_and_micro_batches_end_with_one_devices_weights(
    flags, shared_run, digits_file, tmp_path
):
    train(digits_file, tmp_path, **flags)
    tolerance = 5e-3 if "mixed_precision" in flags else 1e-5
    expected = logistic_weights(shared_run(strategy="none").workdir)
    np.testing.assert_allclose(logistic_weights(tmp_path), expected, atol=tolerance)


@pytest.mark.parametrize(
    ("model", "flags"),
    [
        ("logistic", {"optimizer": "adam", "schedule": "constant", "learning_rate": 0.01}),
        pytest.param(
            "cnn",
            {"batch_size": 50, "cycle_length": 8, "learning_rate": 0.02, "cpu_replicas": 2},
            marks=pytest.mark.exhaustive,
        ),
    ],
)
def test_more_steps_go_on_with_the_same_cycle_and_data(model, flags, digits_file, tmp_path):
    train(digits_file, tmp_path / "whole", model, steps=12, **flags)
    for steps in (3, 12):
        result = train(digits_file, tmp_path / "parts", model, steps=steps, **flags)
    assert result["steps"] == 12 and not result["diverged"]
    np.testing.assert_allclose(weights(tmp_path / "parts"), weights(tmp_path / "whole"), atol=1e-6)


@pytest.mark.parametrize(
    ("flags", "division"),
    [
        pytest.param(PRECONDITIONED, TWO_REPLICAS, id="noisy", marks=pytest.mark.slow),
        pytest.param(
            {**PRECONDITIONED, "batch_size": None, "steps": 24},
            {"cpu_replicas": 2, "micro_batch_size": 40},
            id="full batch",
            marks=pytest.mark.exhaustive,
        ),
    ],
)
def test_preconditioned_replicas_follow_one_devices_losses(flags, division, shared_run):
    one = shared_run(strategy="none", **flags)
    two = shared_run(**flags, **division)
    assert one.result["test_accuracy"] > 0.8 and not one.result["diverged"]
    expected = losses(one.workdir)
    found = losses(two.workdir)
    np.testing.assert_allclose(found[:6], expected[:6], rtol=1e-5)  # Later, rounding grows.
    np.testing.assert_allclose(found, expected, rtol=5e-3)


@pytest.mark.slow
def test_the_rate_and_the_schedule_multiply_the_preconditioned_step(digits_file, tmp_path):
    def first_move(name, **flags):
        train(digits_file, tmp_path / name, optimizer="preconditioned", steps=1, **flags)
        return state(tmp_path / name)["variables"][0]

    usual = first_move("usual", schedule="constant")
    multiplier = 0.5 * tf_fractal.fractal_steps(0.25, 5, 1)[0]
    moved = first_move("cycle", schedule="fractal", learning_rate=0.5)
    assert np.abs(usual).max() > 1e-4
    np.testing.assert_allclose(moved, multiplier * usual, rtol=1e-3, atol=1e-7)


@pytest.mark.exhaustive
def test_the_model_is_the_average_and_a_longer_run_goes_on_unaveraged(digits_file, tmp_path):
    flags = {"optimizer": "preconditioned", "schedule": "constant"}
    for name, steps in [("parts", 30), ("parts", 45), ("whole", 45)]:
        train(digits_file, tmp_path / name, steps=steps, **flags)
    np.testing.assert_array_equal(weights(tmp_path / "parts"), weights(tmp_path / "whole"))
    parts = saved_model(tmp_path / "parts").get_weights()[0]
    whole = saved_model(tmp_path / "whole").get_weights()[0]
    np.testing.assert_array_equal(parts, whole)
    assert not np.allclose(whole, state(tmp_path / "whole")["variables"][0], atol=1e-4)


@pytest.mark.slow
def test_what_a_divergence_does_follows_the_flag(digits_file, tmp_path):
    def ending(name, action):
        result = train(digits_file, tmp_path / name, **{**RECOVERING, "on_divergence": action})
        return result["diverged"], result["steps"] == RECOVERING["steps"]

    with pytest.warns(RuntimeWarning):
        assert ending("warned", "warn") == (True, True)
    assert ending("stopped", "stop") == (True, False)
    assert ending("stopped", "recover") == (False, True)


@pytest.mark.slow
def test_a_bad_batch_is_skipped_once_and_stays_skipped_on_resuming(digits_file, tmp_path):
    good = loading.load(settings(digits_file, tmp_path))
    images = good.train.images / np.float32(255)
    images[17] = np.nan  # The loaders refuse this, but a program can pass its own splits.
    splits = Splits(Split(images, good.train.labels), good.test)
    for name, steps in [("whole", 12), ("parts", 6), ("parts", 12)]:
        chosen = settings(digits_file, tmp_path / name, on_divergence="recover", steps=steps)
        run = trainer.prepare(chosen, splits)
        with contextlib.ExitStack() as stack:
            run.resume(stack)
            assert run.advance(verbose=False) is None
            run.checkpointer.write(run.checkpointer.take())
    # Each epoch of five batches has one bad one.
    assert len(losses(tmp_path / "whole")) == 12 and state(tmp_path / "whole")["skipped"] in (2, 3)
    np.testing.assert_array_equal(weights(tmp_path / "parts"), weights(tmp_path / "whole"))


@pytest.mark.slow
def test_a_batch_too_large_is_cut_up_with_the_same_dropout(
    digits_file, tmp_path, monkeypatch, capsys
):
    flags = {"batch_size": 50, "steps": 6, "schedule": "constant"}
    assert train(digits_file, tmp_path / "whole", "cnn", **flags)["micro_batch_size"] is None
    monkeypatch.setattr(memory, "estimate_capacity", lambda *_: 21)
    assert train(digits_file, tmp_path / "cut", "cnn", **flags)["micro_batch_size"] == 16
    assert capsys.readouterr().out.count("using --micro_batch_size=16") == 1
    np.testing.assert_allclose(weights(tmp_path / "cut"), weights(tmp_path / "whole"), atol=1e-6)
    with pytest.raises(UsageError, match="--jit_compile was False"):
        train(digits_file, tmp_path / "cut", "cnn", jit_compile=True, **flags)


@pytest.mark.parametrize("shape", [(28, 20, 1), (5, 1, 3)])
def test_every_model_takes_any_shape_and_any_number_of_classes(shape):
    for name in ("logistic", "cnn", "resnet"):
        network = models.build(paper_settings(name, width=1), shape, 20)
        assert network(np.ones((2, *shape))).shape == (2, 20)


@pytest.mark.exhaustive
def test_a_folder_gives_a_model_that_names_a_new_image(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    generator = np.random.default_rng(0)

    def draw(path, hue, size):
        pixels = generator.integers(0, 100, (*size, 3)) + 150 * np.eye(3)[hue]
        Image.fromarray(pixels.astype("uint8")).save(path)

    for hue, name in enumerate(["red fox", "grün", "blue"]):
        folder = tmp_path / "pets" / name
        folder.mkdir(parents=True)
        for number in range(10):
            draw(folder / f"{number}.{'png' if number % 2 else 'JPG'}", hue, (10 + number, 9))
    flags = {"schedule": "constant", "batch_size": 8, "steps": 20, "cpu_replicas": 2}
    result = trainer.train(paper_settings("cnn", image_dir="pets", workdir="runs/pets", **flags))
    assert result["test_accuracy"] == 1
    assert capsys.readouterr().out.startswith("Training on the CPU, as 2 of 2 replicas.")
    draw("new.jpg", 1, (300, 400))
    model = keras.models.load_model("runs/pets/model.keras")
    names = json.loads((tmp_path / "runs/pets/class_names.json").read_text())
    image = keras.utils.img_to_array(keras.utils.load_img("new.jpg"))
    assert names[model.predict(image[None], verbose=0).argmax()] == "grün"


MULTIPLIERS = {
    "fractal": tf_fractal.fractal_steps(0.25, 5, 8),
    "constant": np.ones(8),
    "random": tf_fractal.random_steps(0.25, 5, 8),
    "spiky": np.array([4] + [0.2] * 7),
    "triangular": tf_fractal.triangular_steps(0.2, 4, 8),
    "silver": tf_fractal.strongly_convex_silver_steps(0.25, 5, 8),
    "fourth_kind": tf_fractal.fourth_kind_steps(5, 8),
    "composed": tf_fractal.composed_steps(5, 8),
    "anytime": tf_fractal.anytime_steps(5, 8),
}


@pytest.mark.parametrize("name", [name for name in SCHEDULES if name not in ("constant", "auto")])
def test_every_cycle_multiplies_the_rate_by_its_own_steps(name):
    schedule = rates.schedule(settings("digits.npz", "run", schedule=name, reverse=False))
    found = [float(schedule(update)) for update in range(8)]
    np.testing.assert_allclose(found, 0.5 * MULTIPLIERS[name], rtol=1e-6)


@pytest.mark.parametrize(
    "schedule",
    [
        name if name in ("spiky", "auto") else pytest.param(name, marks=pytest.mark.exhaustive)
        for name in SCHEDULES
    ],
)
def test_every_schedule_trains_with_its_own_rates(schedule, digits_file, tmp_path):
    flags = {"schedule": schedule, "reverse": False, "steps": 8, "batch_size": None}
    result = train(digits_file, tmp_path, **flags)
    assert result["train_loss"] < math.log(10) - 0.05
    if schedule == "auto":
        assert result["extra_passes"] > 0
    else:
        logged = [rate for _, rate in read_events(tmp_path)["fractal/learning_rate"]]
        np.testing.assert_allclose(logged, 0.5 * MULTIPLIERS[schedule], rtol=1e-6)


def test_a_changed_run_is_refused_by_name_and_nothing_is_lost(
    digits_file, digit_arrays, finished, tmp_path
):
    before = contents(finished)
    other_file = tmp_path / "other.npz"
    np.savez(other_file, **{**digit_arrays, "y_train": digit_arrays["y_train"][::-1]})
    for file, flags, message in [
        (digits_file, {"learning_rate": 0.4}, "--learning_rate was 0.5 and is now 0.4"),
        (digits_file, {"seed": 1, "batch_size": 10}, "--batch_size.*--seed"),
        (digits_file, {"steps": 5}, "--steps"),
        (other_file, {}, "--data_file"),
    ]:
        with pytest.raises(UsageError, match=message):
            train(file, finished, **flags)
    assert contents(finished) == before
    (finished / "checkpoints" / "latest.npz").write_bytes(b"PK\3\4")
    with pytest.raises(UsageError, match="damaged"):
        train(digits_file, finished)
    (finished / "run.json").write_text('{"format_version": 99}')
    with pytest.raises(UsageError, match="format version 99"):
        train(digits_file, finished)


@pytest.mark.parametrize(
    "flags",
    [
        {"min_curvature": 9.0},
        {"cycle_length": 0},
        {"learning_rate": math.nan},
        {"batch_size": 0},
        {"momentum": 0.9, "schedule": "auto"},
        {"slow_step_every": 2, "schedule": "spiky"},
        {"cpu_replicas": 2, "strategy": "none"},
        {"strategy": "multi_worker"},
        {"image_dir": "images"},
        {"image_size": 32},
        {"linear_warmup_steps": -1},
        {"linear_warmup_steps": 12, "decay": "cosine"},
        {"decay": "cosine", "schedule": "auto"},
        {"curvature_every": 0},
        {"cycle_length": 10_000, "schedule": "composed"},
        {"momentum": 0.9, "optimizer": "preconditioned", "schedule": "constant"},
    ],
    ids=str,
)
def test_bad_flags_are_named_before_anything_is_written(flags, digits_file, tmp_path):
    with pytest.raises(UsageError, match=f"--{next(iter(flags))}"):
        train(digits_file, tmp_path / "run", **flags)
    assert not (tmp_path / "run").exists()


def test_a_blow_up_too_late_for_the_monitor_is_still_divergence(digits_file, tmp_path):
    result = train(digits_file, tmp_path, schedule="constant", learning_rate=1e3, steps=2)
    assert result["diverged"] and result["train_loss"] == pytest.approx(math.log(10))


def test_the_networks_have_the_papers_sizes():
    assert models.cnn((28, 28, 1)).count_params() == 1_199_882
    assert 11.1e6 < models.build(paper_settings("resnet"), (32, 32, 3)).count_params() < 11.3e6


@pytest.mark.exhaustive
def test_the_papers_cycle_reaches_the_optimum_on_mnist(real_data, tmp_path):
    """This uses a twentieth of MNIST; `benchmarks.paper_mnist` takes the whole."""
    with np.load(real_data / "mnist.npz") as file:
        part = {name: file[name][:3000] for name in file}
    path = tmp_path / "part.npz"
    np.savez(path, **part)
    result = trainer.train(paper_settings("logistic", data_file=str(path), workdir=str(tmp_path)))
    x = design_matrix(part["x_train"])
    y = part["y_train"]
    solver = linear_model.LogisticRegression(
        C=1 / 3, fit_intercept=False, solver="newton-cg", tol=1e-7
    ).fit(x, y)
    optimum = metrics.log_loss(y, solver.predict_proba(x)) + 5e-4 * np.sum(solver.coef_**2)
    assert result["steps"] == 512 and result["train_loss"] == pytest.approx(optimum, abs=1e-5)


@pytest.mark.parametrize(
    ("augment", "passes"),
    [
        pytest.param("none", [1, 2], marks=pytest.mark.exhaustive),
        pytest.param("shift", [1, 0], marks=pytest.mark.slow),
    ],
)
def test_augmented_images_get_no_decay_for_repeats(
    augment, passes, digits_file, tmp_path, monkeypatch
):
    set_plan = tf_fractal.PreconditionedSGD.set_plan
    planned_passes = []

    def record_plan(optimizer, **changes):
        if changes.keys() == {"examples", "passes"}:
            planned_passes.append(changes["passes"])
        set_plan(optimizer, **changes)

    monkeypatch.setattr(tf_fractal.PreconditionedSGD, "set_plan", record_plan)
    flags = {**PRECONDITIONED, "augment": augment, "batch_size": 67, "steps": 7}
    train(digits_file, tmp_path, **flags)
    assert planned_passes == passes
