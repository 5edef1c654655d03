"""The trainers keep the user's files, and hand over a healthy model with a true score."""

import errno
import json
import math
import os
import shutil

import filelock
import keras
import numpy as np
import pytest

import tf_fractal
from tests.trainers.runs import (
    PRECONDITIONED,
    contents,
    losses,
    saved_model,
    settings,
    state,
    train,
    weights,
)
from tf_fractal.trainers import UsageError, command
from tf_fractal.trainers.training import checkpointer, formats, loop, rates, trainer
from tf_fractal.trainers.training.settings import paper_settings
from tf_fractal.trainers.training.step import TrainingModel


class After(keras.callbacks.Callback):
    """Calls `action` with the model once it has made so many updates."""

    def __init__(self, updates, action):
        super().__init__()
        self.updates = updates
        self.action = action

    def on_train_batch_end(self, batch, logs=None):
        if loop.updates_done(self.model) == self.updates:
            self.action(self.model)


def train_with(callback, *arguments, **flags):
    run = trainer.prepare(settings(*arguments, **flags))
    run.callbacks.append(callback)
    return run.complete()


@pytest.fixture
def frequent_checkpoints(monkeypatch):
    monkeypatch.setattr(checkpointer, "_MIN_CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(checkpointer, "_CHECKPOINT_SHARE", math.inf)


def test_the_model_to_fine_tune_is_not_overwritten(digits_file, finished, tmp_path, capsys):
    mine = tmp_path / "mine"
    mine.mkdir()
    shutil.copy(finished / "model.keras", mine)
    before = contents(mine)
    flags = [f"--data_file={digits_file}", f"--model={mine}/model.keras", f"--workdir={mine}"]
    assert command.main(["train", *flags]) == 1
    assert "model.keras that the trainer did not write" in capsys.readouterr().err
    assert contents(mine) == before


@pytest.mark.parametrize("name", [*formats.OUTPUTS, "run.json", "checkpoints/latest.npz"])
def test_no_file_of_the_users_is_overwritten(name, digits_file, finished, tmp_path):
    for folder in (tmp_path / "new", finished):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("mine")
        before = contents(folder)
        with pytest.raises(UsageError, match=f"{name}|checkpoint"):
            train(digits_file, folder)
        assert contents(folder) == before


def test_a_file_that_appears_during_the_run_is_not_overwritten(digits_file, tmp_path):
    mine = tmp_path / "model.keras"
    with pytest.raises(UsageError, match="did not write"):
        train_with(After(3, lambda _: mine.write_text("mine")), digits_file, tmp_path)
    assert mine.read_text() == "mine" and len(losses(tmp_path)) == 12


@pytest.mark.parametrize(
    ("damage", "cause"), [(lambda path: path.write_bytes(b""), "damaged"), (os.remove, "missing")]
)
def test_a_lost_checkpoint_does_not_restart_a_finished_run(damage, cause, digits_file, finished):
    damage(finished / "checkpoints" / "latest.npz")
    before = contents(finished)
    with pytest.raises(UsageError, match=f"checkpoint.*{cause}"):
        train(digits_file, finished)
    assert contents(finished) == before


def test_a_directory_in_use_is_refused(digits_file, finished):
    lock = filelock.FileLock(finished / ".tf_fractal.lock")
    with lock, pytest.raises(UsageError, match="in use by another run"):
        train(digits_file, finished)


def test_a_full_disk_is_one_line_and_the_last_checkpoint_stands(
    digits_file, shared_run, tmp_path, monkeypatch, frequent_checkpoints
):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(UsageError, match=r"No space.*stands"):
        train_with(After(11, lambda _: patch.setattr(os, "fsync", full)), digits_file, tmp_path)
    assert len(losses(tmp_path)) == 9 and not list(tmp_path.rglob("*partial*"))
    train(digits_file, tmp_path)  # It goes on within the shortened cycle.
    np.testing.assert_array_equal(weights(tmp_path), weights(shared_run().workdir))


def test_a_deleted_directory_is_one_line(digits_file, tmp_path):
    folder = tmp_path / "run"
    with pytest.raises(UsageError, match="deleted or moved during the run"):
        train_with(After(3, lambda _: shutil.rmtree(folder)), digits_file, folder)
    assert not list(tmp_path.rglob("*partial*"))


@pytest.mark.slow
def test_the_best_epoch_is_scored_afresh_on_other_held_out_data(digit_arrays, tmp_path):
    """The first held-out set is one that the first epoch gets all right."""
    flags = {"keep_best": True, "schedule": "constant", "learning_rate": 0.3}
    path = tmp_path / "data.npz"
    np.savez(path, **digit_arrays)
    train(path, tmp_path / "first", steps=5, **flags)
    model = saved_model(tmp_path / "first")
    predictions = np.argmax(model(digit_arrays["x_test"]), axis=1)
    np.savez(tmp_path / "easy.npz", **{**digit_arrays, "y_test": predictions})
    assert train(tmp_path / "easy.npz", tmp_path / "run", steps=5, **flags)["test_accuracy"] == 1
    resumed = train(path, tmp_path / "run", steps=40, **flags)
    assert resumed["test_accuracy"] > np.mean(predictions == digit_arrays["y_test"]) + 0.05


@pytest.mark.parametrize("fresh", [20, 0])
def test_copies_of_training_images_do_not_count_in_the_score(fresh, digit_arrays, tmp_path):
    data = dict(digit_arrays)
    for part in "xy":
        data[f"{part}_test"] = np.concatenate([data[f"{part}_train"], data[f"{part}_test"][:fresh]])
    np.savez(tmp_path / "data.npz", **data)
    result = train(tmp_path / "data.npz", tmp_path, keep_best=True, steps=8)
    predictions = np.argmax(saved_model(tmp_path)(data["x_test"]), axis=1)
    is_right = (predictions == data["y_test"])[201:]
    assert result["test_accuracy"] == (is_right.mean() if fresh else None)


@pytest.mark.parametrize(
    ("model", "factor", "flags"),
    [
        ("logistic", -3.0, {"schedule": "constant", "steps": 16}),
        ("logistic", math.nan, {"steps": 16}),
        pytest.param(
            "resnet",
            -100.0,
            {"schedule": "constant", "steps": 4, "width": 1, "batch_size": 67},
            marks=pytest.mark.exhaustive,
        ),
    ],
    ids=["finite", "in a cycle", "batch norm"],
)
def test_a_divergence_in_the_last_update_leaves_the_last_healthy_model(
    model, factor, flags, digits_file, tmp_path, frequent_checkpoints
):
    seen = {}

    class SpoilLastUpdate(keras.callbacks.Callback):
        def on_train_batch_end(self, batch, logs=None):
            network = self.model.network
            seen[loop.updates_done(self.model)] = network.get_weights()
            if len(seen) == flags["steps"]:
                head = network.layers[-1].kernel
                head.assign(factor * head)

    result = train_with(SpoilLastUpdate(), digits_file, tmp_path, model, **flags)
    cycle_length = 1 if flags.get("schedule") == "constant" else 8
    last_settled = flags["steps"] - cycle_length
    saved = saved_model(tmp_path).get_weights()
    assert result["diverged"] and result["train_loss"] is not None
    np.testing.assert_equal(saved, seen[last_settled])
    np.testing.assert_array_equal(state(tmp_path)["variables"][0], seen[flags["steps"] - 1][0])


@pytest.mark.parametrize(
    ("flags", "steps"),
    [
        ({}, [tf_fractal.fractal_steps(0.25, 5, length, reverse=True) for length in (8, 3)]),
        (
            {"initial_step": 8, "reverse": False},
            [tf_fractal.fractal_steps(0.25, 5, length) for length in (8, 3)],
        ),
        ({"schedule": "random"}, [tf_fractal.random_steps(0.25, 5, 8), [None] * 3]),
        ({"schedule": "random", "cycle_length": 64}, [tf_fractal.random_steps(0.25, 5, 11)]),
    ],
    ids=["reversed", "started late", "another cycle", "another cycle, longer than the run"],
)
def test_a_run_ends_on_a_whole_cycle(flags, steps, digits_file, tmp_path):
    train(digits_file, tmp_path, steps=11, batch_size=None, **flags)
    # None stands for the smallest step of the first cycle.
    expected = [0.5 * (step or min(steps[0])) for cycle in steps for step in cycle]
    found = state(tmp_path)["monitor"]["history"]["learning_rate"]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.slow
def test_a_longer_run_goes_on_from_before_the_shortened_cycle(digits_file, finished, tmp_path):
    for steps in (14, 21):
        train(digits_file, finished, steps=steps)
    train(digits_file, tmp_path / "whole", steps=21)
    np.testing.assert_array_equal(weights(finished), weights(tmp_path / "whole"))
    kernel = saved_model(finished).get_weights()[0]
    np.testing.assert_array_equal(kernel, saved_model(tmp_path / "whole").get_weights()[0])
    assert json.loads((finished / "result.json").read_text())["steps"] == 21


@pytest.mark.parametrize(
    ("flags", "rate"),
    [({"optimizer": "nesterov"}, 0.1), ({"momentum": 0.9}, 0.1), ({"optimizer": "adam"}, 0.001)],
)
def test_the_scripts_put_a_cycle_on_momentum_only_when_asked(flags, rate):
    assert rates.schedule(paper_settings("cnn", **flags)) == rate
    for asking in ({"schedule": "fractal"}, {"cycle_length": 8}):
        asked = rates.schedule(paper_settings("cnn", **flags, **asking))
        assert isinstance(asked, tf_fractal.FractalSchedule)


@pytest.mark.exhaustive
def test_a_run_stopped_at_its_first_checkpoint_ends_as_an_unbroken_one(digits_file, tmp_path):
    def interrupt(_):
        raise KeyboardInterrupt

    flags = {**PRECONDITIONED, "steps": 7}
    with pytest.raises(KeyboardInterrupt):
        train_with(After(2, interrupt), digits_file, tmp_path / "parts", **flags)
    assert len(losses(tmp_path / "parts")) == 0
    for name in ("parts", "whole"):
        train(digits_file, tmp_path / name, **flags)
    np.testing.assert_array_equal(weights(tmp_path / "parts"), weights(tmp_path / "whole"))


def test_no_pass_in_training_holds_more_examples_than_a_micro_batch(
    digits_file, tmp_path, monkeypatch
):
    sizes = []
    call = TrainingModel.call

    def recording_call(self, images, training=False):
        sizes.append(images.shape[0])
        return call(self, images, training)

    monkeypatch.setattr(TrainingModel, "call", recording_call)
    train(digits_file, tmp_path, batch_size=201, micro_batch_size=40)
    assert 0 < max(size or 0 for size in sizes) <= 40  # The training graph's own size is None.


def test_a_run_that_ends_on_its_first_weights_has_not_diverged(digits_file, tmp_path):
    def make_zero(model):
        model.set_weights([np.zeros_like(weight) for weight in model.get_weights()])

    result = train_with(After(32, make_zero), digits_file, tmp_path, steps=32, schedule="constant")
    assert result["train_loss"] == pytest.approx(math.log(10))
    assert not result["diverged"]


def test_under_auto_a_run_that_resumes_at_a_short_batch_ends_as_an_unbroken_one(
    digits_file, tmp_path, monkeypatch
):
    flags = {"schedule": "auto", "steps": 20}
    train(digits_file, tmp_path / "whole", **flags)

    def interrupt(model):
        raise KeyboardInterrupt

    monkeypatch.setattr(checkpointer, "_MIN_CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(checkpointer, "_CHECKPOINT_SHARE", math.inf)
    with pytest.raises(KeyboardInterrupt):
        train_with(After(11, interrupt), digits_file, tmp_path / "parts", **flags)
    assert len(losses(tmp_path / "parts")) == 9  # Each fifth batch has one example.
    train(digits_file, tmp_path / "parts", **flags)
    np.testing.assert_array_equal(weights(tmp_path / "parts"), weights(tmp_path / "whole"))
