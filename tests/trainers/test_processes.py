"""The trainers as commands: exit statuses, kills, and several workers."""

import contextlib
import json
import math
import signal
import socket

import keras
import numpy as np
import pytest

from tests.forks import Fork
from tests.helpers import ROOT, finish, read_events, start_python
from tests.trainers.runs import (
    PRECONDITIONED,
    RECOVERING,
    TWO_REPLICAS,
    logistic_weights,
    losses,
    saved_model,
    state,
    train,
    weights,
)
from tf_fractal.trainers.training import models

MNIST = ROOT / "examples" / "train_mnist.py"
CIFAR = ROOT / "examples" / "train_cifar.py"


def runs(data_file, folder, **flags_by_name):
    """Returns the arguments that do these runs in one process."""
    listed = [
        {"data_file": data_file, "workdir": str(folder / name), **flags}
        for name, flags in flags_by_name.items()
    ]
    return "-m", "tests.trainers.runs", json.dumps(listed)


@pytest.mark.parametrize(
    "flags",
    [
        pytest.param({"steps": 43}, id="fractal", marks=pytest.mark.exhaustive),
        pytest.param({"steps": 43, "schedule": "auto"}, id="auto", marks=pytest.mark.exhaustive),
        pytest.param(
            PRECONDITIONED | TWO_REPLICAS, id="preconditioned", marks=pytest.mark.exhaustive
        ),
        pytest.param(RECOVERING | TWO_REPLICAS, id="recovering", marks=pytest.mark.slow),
    ],
)
def test_a_run_killed_in_a_checkpoint_ends_as_an_unbroken_one(
    flags, shared_run, digits_file, tmp_path, capsys
):
    process = Fork(*runs(digits_file, tmp_path, killed={**flags, "kill": 20}))
    finish(process, status=-signal.SIGKILL)
    killed = tmp_path / "killed"
    whole = shared_run(**flags)
    for result in (whole.result, train(digits_file, killed, **flags)):
        # From zero weights, PreconditionedSGD finds the classes before it grows sure of them.
        assert result["train_loss"] < 0.6 * math.log(10) or result["test_accuracy"] > 0.85
    assert "Resuming after update" in capsys.readouterr().out
    np.testing.assert_array_equal(weights(killed), weights(whole.workdir))
    np.testing.assert_array_equal(losses(killed), losses(whole.workdir))


@pytest.mark.exhaustive
def test_a_deterministic_run_resumes_with_its_batch_statistics(colour_file, tmp_path):
    script = """
import sys, _tf_fractal_start
flags = sys.argv[1:]
for name, steps in [("whole", 4), ("parts", 2), ("parts", 4)]:
    sys.argv[1:] = ["train", *flags, f"--workdir={name}", f"--steps={steps}"]
    assert _tf_fractal_start.main() == 0
"""
    flags = [f"--data_file={colour_file}", "--batch_size=67", "--width=1", "--micro_batch_size=34"]
    flags += ["--optimizer=sgd", "--nokeep_best", "--deterministic"]
    # oneDNN's rounding varies from run to run, so the flag must overrule it.
    environment = {"TF_ENABLE_ONEDNN_OPTS": "1", "PYTHONPATH": str(ROOT)}
    output, errors = finish(start_python("-c", script, *flags, cwd=tmp_path, **environment))
    assert not errors  # TensorFlow would announce oneDNN there.
    assert "Resuming after update 2" in output
    whole = saved_model(tmp_path / "whole").get_weights()
    parts = saved_model(tmp_path / "parts").get_weights()
    np.testing.assert_equal(parts, whole)


@pytest.mark.exhaustive
def test_the_resnet_script_moves_every_weight_on_two_replicas(colour_file, tmp_path):
    flags = ["--width=1", "--batch_size=8", "--steps=2", "--cpu_replicas=2", "--learning_rate=1e-3"]
    finish(Fork(CIFAR, f"--data_file={colour_file}", f"--workdir={tmp_path}", *flags))
    trained = saved_model(tmp_path)
    keras.utils.set_random_seed(0)
    fresh = models.resnet((16, 16, 3), 1)
    for before, after in zip(fresh.trainable_weights, trained.trainable_weights, strict=True):
        assert 0 < np.linalg.norm(after.numpy() - before.numpy()) < 0.2


def event_kinds(workdir):
    return [event["kind"] for event in state(workdir)["monitor"]["events"]]


@contextlib.contextmanager
def two_workers(arguments_of):
    """Starts two processes that talk over free loopback ports. `arguments_of` takes an index."""
    with contextlib.ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(2)]
        cluster = {"worker": [f"127.0.0.1:{s.getsockname()[1]}" for s in sockets]}
    configs = [{"cluster": cluster, "task": {"type": "worker", "index": i}} for i in range(2)]
    workers = [Fork(*arguments_of(i), TF_CONFIG=json.dumps(configs[i])) for i in range(2)]
    try:
        yield workers
    finally:
        for worker in workers:
            worker.kill()
            worker.communicate()


def train_on_two_workers(data_file, folder, status=0, **flags_by_name):
    """Does runs on two workers, each with a folder of its own, and returns the chief's output."""
    planned = {name: {**flags, "strategy": "multi_worker"} for name, flags in flags_by_name.items()}
    with two_workers(
        lambda index: runs(data_file, folder / f"worker{index}", **planned)
    ) as workers:
        chief, other = workers
        output, _ = finish(chief, status)
        if status == 0:
            finish(other)
    assert not (folder / "worker1").exists()
    return output


def assert_same_training(one, two):
    np.testing.assert_allclose(losses(two), losses(one), rtol=1e-4)
    distance = np.linalg.norm(logistic_weights(two) - logistic_weights(one))
    assert distance < 1e-4 * np.linalg.norm(logistic_weights(one))
    assert event_kinds(one) == event_kinds(two)


@pytest.mark.parametrize(
    "flags",
    [
        pytest.param({"steps": 32}, id="fractal", marks=pytest.mark.slow),
        pytest.param(PRECONDITIONED, id="preconditioned", marks=pytest.mark.exhaustive),
    ],
)
def test_two_workers_with_no_shared_disk_resume_and_follow_one_device(
    flags, shared_run, digits_file, tmp_path
):
    train_on_two_workers(digits_file, tmp_path, -signal.SIGKILL, run={**flags, "kill": 20})
    output = train_on_two_workers(digits_file, tmp_path, run={**flags, "micro_batch_size": 9})
    assert output.count("Resuming after update") == 1
    one = shared_run(strategy="none", **flags).workdir
    assert_same_training(one, tmp_path / "worker0/run")
    assert "recovery" not in event_kinds(one)


@pytest.mark.exhaustive
def test_two_workers_recover_and_measure_curvature_as_one_device_does(
    shared_run, digits_file, tmp_path
):
    flags = {**RECOVERING, "curvature_every": 1}
    train_on_two_workers(digits_file, tmp_path, run={**flags, "micro_batch_size": 9})
    assert read_events(tmp_path / "worker0/run")["fractal/critical_rate"]
    one = shared_run(strategy="none", **flags).workdir
    assert_same_training(one, tmp_path / "worker0/run")
    assert "recovery" in event_kinds(one)


@pytest.mark.exhaustive
def test_two_workers_train_under_auto_in_mixed_precision(digits_file, tmp_path):
    flags = {"steps": 40, "schedule": "auto", "mixed_precision": True}
    train_on_two_workers(digits_file, tmp_path, run=flags)
    assert json.loads((tmp_path / "worker0/run/result.json").read_text())["train_loss"] < 1


@pytest.mark.slow
def test_the_chiefs_refusal_stops_every_worker(digits_file, tmp_path):
    train(digits_file, tmp_path / "0", seed=1)
    flags = [MNIST, f"--data_file={digits_file}", "--strategy=multi_worker"]
    with two_workers(lambda index: [*flags, f"--workdir={tmp_path / str(index)}"]) as workers:
        for worker in workers:
            assert "--seed was 1" in finish(worker, status=1)[1]


@pytest.mark.exhaustive
def test_workers_with_different_flags_all_stop_and_name_the_flag(digits_file, tmp_path):
    flags = [
        MNIST,
        f"--data_file={digits_file}",
        "--strategy=multi_worker",
        f"--workdir={tmp_path}",
    ]
    with two_workers(lambda index: [*flags, f"--seed={index}"]) as workers:
        for worker in workers:
            assert "same flags and data. --seed was 0" in finish(worker, status=1)[1]


@pytest.mark.slow
def test_divergence_exits_with_3_and_keeps_healthy_weights(digits_file, tmp_path):
    flags = [
        "--warmup_steps=32",
        "--min_curvature=0.0001",
        "--cycle_length=64",
        "--learning_rate=30",
    ]
    process = Fork(MNIST, *flags, f"--data_file={digits_file}", f"--workdir={tmp_path}")
    assert "Diverged" in finish(process, status=3)[1]
    result = json.loads((tmp_path / "result.json").read_text())
    assert result["diverged"] and result["steps"] > 0 and result["train_loss"] < math.log(10) / 2


@pytest.mark.slow
def test_a_bad_file_gets_one_line(tmp_path):
    _, errors = finish(Fork(CIFAR, f"--data_file={CIFAR}", cwd=tmp_path), status=1)
    assert len(errors.splitlines()) == 1 and "not a .npz" in errors
    assert not list(tmp_path.iterdir())
