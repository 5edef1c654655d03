"""What a sweep needs: shaped rates, one's own network, records of each epoch, and a comparison."""

import json
import pathlib
import shutil

import keras
import numpy as np
import pytest
from keras import layers
from PIL import Image
from scipy import special
from tensorboard.backend.event_processing.event_file_loader import EventFileLoader
from tensorboard.plugins.hparams import metadata

import tf_fractal
from tests.helpers import ROOT, read_events
from tests.trainers.runs import (
    SHORT,
    design_matrix,
    logistic_weights,
    saved_model,
    settings,
    train,
    weights,
)
from tf_fractal.trainers import UsageError, command
from tf_fractal.trainers.training import trainer
from tf_fractal.trainers.training.settings import paper_settings

WARMUP = np.array([1, 2, 3, 4]) / 5
COSINE = (1 + np.cos(np.pi * np.arange(12) / 12)) / 2
CYCLE = np.tile(tf_fractal.fractal_steps(0.25, 5, 8, reverse=True), 2)


@pytest.mark.parametrize(
    ("flags", "shape"),
    [
        pytest.param(
            {"schedule": "constant", "decay": "cosine"},
            [*WARMUP, *COSINE],
            marks=pytest.mark.exhaustive,
        ),
        ({"schedule": "fractal", "decay": "cosine"}, CYCLE * [*WARMUP, *COSINE]),
        ({"schedule": "constant", "optimizer": "adam"}, [*WARMUP, *[1] * 12]),
    ],
    ids=["constant", "fractal", "no decay"],
)
def test_the_base_rate_warms_up_and_decays(flags, shape, digits_file, tmp_path):
    train(digits_file, tmp_path, learning_rate=0.1, linear_warmup_steps=4, steps=16, **flags)
    rates = [rate for _, rate in read_events(tmp_path)["fractal/learning_rate"]]
    np.testing.assert_allclose(rates, 0.1 * np.array(shape), rtol=1e-4)


def test_a_decay_fixes_the_runs_length(digits_file, tmp_path):
    train(digits_file, tmp_path, decay="cosine")
    with pytest.raises(UsageError, match=r"--steps or --epochs .* was 12 and is now 20"):
        train(digits_file, tmp_path, decay="cosine", steps=20)


def test_an_older_run_had_no_warm_up(digits_file, tmp_path):
    shutil.copytree(ROOT / "tests/stored/format_1/fractal", tmp_path / "old")
    with pytest.raises(UsageError, match="--linear_warmup_steps was 0 and is now 3"):
        train(digits_file, tmp_path / "old", steps=32, linear_warmup_steps=3)


def read_held_out_logs(workdir):
    """Returns the (update, value) pairs of each held-out chart, and the flags for HParams."""
    charts = {"held_out/loss": [], "held_out/accuracy": []}
    for path in sorted((workdir / "held_out").iterdir()):
        for event in EventFileLoader(str(path)).Load():
            for value in event.summary.value:
                if value.tag == metadata.SESSION_START_INFO_TAG:
                    content = value.metadata.plugin_data.content
                    flags = metadata.parse_session_start_info_plugin_data(content).hparams
                else:
                    number = np.frombuffer(value.tensor.tensor_content, "float32").item()
                    charts[value.tag].append((event.step, number))
    return charts, flags


def test_each_epoch_is_scored_and_a_resume_misses_none(digits_file, digit_arrays, tmp_path):
    flags = {"schedule": "constant", "batch_size": 67}
    train(digits_file, tmp_path, steps=7, **flags)
    result = train(digits_file, tmp_path, steps=12, **flags)
    epochs = result["epochs"]
    assert [(entry["epoch"], entry["update"]) for entry in epochs] == [
        (n, 3 * n) for n in range(1, 5)
    ]

    flat = logistic_weights(tmp_path)
    logits = digit_arrays["x_test"].reshape(99, -1) / 255 @ flat[:640].reshape(64, 10) + flat[640:]
    labels = digit_arrays["y_test"]
    loss = -special.log_softmax(logits, axis=1)[range(99), labels].mean() + 5e-4 * flat @ flat
    assert [epochs[-1]["held_out_loss"], result["test_loss"]] == pytest.approx([loss] * 2, 1e-5)
    assert epochs[-1]["held_out_accuracy"] == np.mean(logits.argmax(1) == labels)
    batch_losses = np.array(read_events(tmp_path)["fractal/loss"])[:, 1]
    assert [entry["train_loss"] for entry in epochs] == pytest.approx(
        batch_losses.reshape(4, 3).mean(1)
    )

    charts, shown = read_held_out_logs(tmp_path)
    for name in ("loss", "accuracy"):
        expected = [(entry["update"], entry[f"held_out_{name}"]) for entry in epochs]
        np.testing.assert_allclose(charts[f"held_out/{name}"], expected, rtol=1e-6)
    assert shown["batch_size"].number_value == 67 and shown["schedule"].string_value == "constant"


@pytest.mark.slow
def test_curvature_is_charted_and_changes_no_weight(digits_file, digit_arrays, tmp_path):
    flags = {"micro_batch_size": 16, "cpu_replicas": 2, "steps": 8}
    train(digits_file, tmp_path / "plain", **flags)
    train(digits_file, tmp_path / "charted", curvature_every=1, **flags)
    np.testing.assert_array_equal(weights(tmp_path / "charted"), weights(tmp_path / "plain"))
    series = read_events(tmp_path / "charted")
    x = design_matrix(digit_arrays["x_train"])
    at_zero = np.linalg.eigvalsh(x.T @ x / 201)[-1] / 10 + 1e-3
    assert series["fractal/max_curvature"][0] == pytest.approx((0, at_zero), rel=0.01)
    assert [step for step, _ in series["fractal/critical_sharpness"]] == [7]


@pytest.mark.parametrize(("steps", "is_seen_by_the_monitor"), [(48, True), (2, False)])
def test_a_diverged_run_records_its_update_and_cause(
    steps, is_seen_by_the_monitor, digits_file, tmp_path
):
    run = trainer.prepare(settings(digits_file, tmp_path, learning_rate=3000.0, steps=steps))
    found = run.complete()["divergence"]
    update = run.monitor.events[-1].step if is_seen_by_the_monitor else steps - 1
    assert (found["update"], found["cause"]) == (update, "divergence")
    assert f"update {update}" in found["message"]


def softmax_as_a_function():
    inputs = keras.Input((None, 8))
    return keras.Model(inputs, keras.ops.softmax(layers.Dense(10)(layers.Reshape((64,))(inputs))))


def stack(*parts):
    return keras.Sequential(parts)


OWN_NETWORKS = {
    "flat, softmax": lambda: stack(keras.Input((64,)), layers.Dense(10, "softmax")),
    "square, 0-255": lambda: stack(
        keras.Input((8, 8)),
        layers.Rescaling(1 / 255),
        layers.Flatten(),
        layers.Dense(10),
        layers.Softmax(),
    ),
    "logits": lambda: stack(keras.Input((8, 8, 1)), layers.Flatten(), layers.Dense(10)),
    "any height, function": softmax_as_a_function,
}


@pytest.mark.parametrize("name", OWN_NETWORKS)
def test_ones_own_network_is_trained_as_it_is(name, digits_file, digit_arrays, tmp_path):
    own = OWN_NETWORKS[name]()
    path = tmp_path / "own.keras"
    own.save(path)
    flags = {"schedule": "constant", "learning_rate": 0.5, "steps": 3}
    train(digits_file, tmp_path / "run", str(path), **flags)

    x = design_matrix(digit_arrays["x_train"])
    targets = np.eye(10)[digit_arrays["y_train"]]
    expected = np.vstack(own.get_weights()).astype("float64")
    for _ in range(3):
        expected -= 0.5 * x.T @ (special.softmax(x @ expected, axis=1) - targets) / 201
    saved = saved_model(tmp_path / "run")
    found = special.log_softmax(saved(digit_arrays["x_train"]), axis=1)
    np.testing.assert_allclose(found, special.log_softmax(x @ expected, axis=1), atol=1e-4)


@pytest.mark.parametrize(
    ("shape", "head", "cause"),
    [
        ((64,), (3,), "each of the 10 classes.*--fine_tune"),
        ((63,), (10,), r"\(63,\).*\(8, 8, 1\)"),
        ((64,), (10, "sigmoid"), "ends in a sigmoid"),
    ],
)
def test_a_network_that_does_not_fit_is_refused(shape, head, cause, digits_file, tmp_path):
    stack(keras.Input(shape), layers.Dense(*head)).save(tmp_path / "own.keras")
    with pytest.raises(UsageError, match=cause):
        train(digits_file, tmp_path / "run", str(tmp_path / "own.keras"))
    assert not (tmp_path / "run").exists()


def test_any_model_gets_the_defaults_and_the_data_of_its_script():
    for model in ("convnet", "mine.keras"):
        chosen = paper_settings(model, dataset="cifar10")
        assert (chosen.dataset, chosen.batch_size, chosen.fine_tune) == ("cifar10", 8192, False)
    assert paper_settings("resnet", dataset="mnist").dataset == "mnist"


@pytest.fixture(scope="module")
def sweep(digits_file, tmp_path_factory):
    """Returns a folder with three runs in their default directories. One of them diverges."""
    folder = tmp_path_factory.mktemp("sweep")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for rate, seed in [(0.5, 0), (0.05, 1), (3000.0, 0)]:
            flags = {"batch_size": 67, "steps": 24, "learning_rate": rate, "seed": seed}
            trainer.train(paper_settings("logistic", data_file=digits_file, **SHORT | flags))
    return folder


@pytest.mark.slow
def test_a_runs_name_shows_the_flags_that_were_changed(sweep):
    names = sorted(path.name[:-7] for path in (sweep / "runs").iterdir())
    assert names == [
        f"logistic-fractal-batch_size=67-cycle_length=8{rate}-min_curvature=0.25{seed}"
        for rate, seed in [
            ("-learning_rate=0.05", "-seed=1"),
            ("-learning_rate=3000.0", ""),
            ("", ""),
        ]
    ]


def test_compare_prints_one_table_and_draws_one_plot(sweep, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes.txt").touch()
    runs = sorted(map(str, (sweep / "runs").iterdir()))
    for _ in range(2):  # The second replaces the plot of the first.
        capsys.readouterr()
        assert command.main(["compare", *runs, "notes.txt"]) == 0
    output, errors = capsys.readouterr()
    header, *rows = (line.split() for line in output.splitlines()[:4])
    assert header[:4] == ["run", "learning_rate", "seed", "updates"]
    assert [row[1:3] for row in rows] == [["0.5", "0"], ["0.05", "1"], ["3000.0", "0"]]
    results = [json.loads(pathlib.Path(row[0], "result.json").read_text()) for row in rows]
    assert [row[6] for row in rows] == [f"{result['test_accuracy']:.2%}" for result in results]
    assert rows[2][-2:] == [f"{results[2]['divergence']['update']}:", "divergence"]
    assert "notes.txt: it is not a finished run" in errors
    assert Image.open("compare.png").width > 400


def test_compare_reads_the_results_of_release_0_3(tmp_path, capsys):
    (old,) = (ROOT / "tests/stored/format_4/workdirs/deep/default").iterdir()
    assert command.main(["compare", str(old), f"--plot={tmp_path}/old.png"]) == 0
    assert "50.00%" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "Give the work directories"),
        (["gone"], "'gone' does not exist"),
        (["broken"], "damaged"),
        (["broken", "--plot=mine.png"], "not this command's file"),
        (["broken", "--plot=curves.pdf"], "must name a .png"),
    ],
)
def test_a_bad_comparison_gets_one_line(arguments, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "broken").mkdir()
    (tmp_path / "broken" / "result.json").write_text("{")
    Image.new("L", (2, 2)).save("mine.png")
    assert command.main(["compare", *arguments]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and Image.open("mine.png").width == 2
