"""The trainers as commands: exit statuses, kills, and several workers."""

import contextlib
import json
import math
import signal
import socket

import keras
import numpy as np
import pytest

from tests.helpers import ROOT, finish, start_python

MNIST, CIFAR = ROOT / "examples" / "train_mnist.py", ROOT / "examples" / "train_cifar.py"
SHORT = ["--batch_size=50", "--cycle_length=8", "--min_curvature=0.25"]

# Checkpoints at every update, and dies with the twentieth half written.
DIE_IN_A_CHECKPOINT = f"""
import itertools, os, runpy, signal
from examples.training import progress
progress._MIN_CHECKPOINT_SECONDS, progress._CHECKPOINT_SHARE = 0, float("inf")
calls = itertools.count()
def die(descriptor):
    if next(calls) == 20:
        os.ftruncate(descriptor, 100)
        os.kill(os.getpid(), signal.SIGKILL)
os.fsync = die
runpy.run_path({str(MNIST)!r}, run_name="__main__")
"""


def weights(workdir):
    return np.vstack(keras.models.load_model(workdir / "model.keras").get_weights())


@pytest.mark.parametrize("schedule", ["fractal", "auto"])
def test_a_run_killed_in_a_checkpoint_ends_as_an_unbroken_one(schedule, digits_file, tmp_path):
    flags = [*SHORT, f"--data_file={digits_file}", "--steps=43", f"--schedule={schedule}"]
    finish(start_python(MNIST, *flags, "--workdir=whole", cwd=tmp_path))
    flags.append(f"--workdir={tmp_path / 'killed'}")
    finish(start_python("-c", DIE_IN_A_CHECKPOINT, *flags), status=-signal.SIGKILL)
    assert "Resuming after update" in finish(start_python(MNIST, *flags))[0]
    np.testing.assert_array_equal(weights(tmp_path / "killed"), weights(tmp_path / "whole"))


def test_a_resnet_resumes_with_its_batch_statistics(colour_file, tmp_path):
    flags = [f"--data_file={colour_file}", "--batch_size=67", "--width=2", "--micro_batch_size=34"]
    for name, steps in [("whole", 4), ("parts", 2), ("parts", 4)]:
        own = [f"--workdir={tmp_path / name}", f"--steps={steps}"]
        # oneDNN's rounding varies from run to run, so the flag must overrule it.
        process = start_python(CIFAR, *flags, *own, "--deterministic", TF_ENABLE_ONEDNN_OPTS="1")
        output, errors = finish(process)
        assert "oneDNN" not in errors
    assert "Resuming after update 2" in output
    whole, parts = (
        keras.models.load_model(tmp_path / name / "model.keras").get_weights()
        for name in ("whole", "parts")
    )
    np.testing.assert_equal(parts, whole)


def run_workers(tmp_path, flags, status=0):
    with contextlib.ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(2)]
        cluster = {"worker": [f"127.0.0.1:{s.getsockname()[1]}" for s in sockets]}
    workers = [
        start_python(
            MNIST,
            *flags,
            "--strategy=multi_worker",
            f"--workdir={tmp_path / f'worker{index}'}",
            TF_CONFIG=json.dumps({"cluster": cluster, "task": {"type": "worker", "index": index}}),
        )
        for index in range(2)
    ]
    try:
        return [finish(worker, status) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()


def test_two_workers_with_no_shared_disk_resume_and_match_one_device(digits_file, tmp_path):
    flags = [*SHORT, f"--data_file={digits_file}"]
    finish(start_python(MNIST, *flags, "--steps=12", f"--workdir={tmp_path / 'one'}"))
    run_workers(tmp_path, [*flags, "--steps=7"])
    run_workers(tmp_path, [*flags, "--steps=12", "--micro_batch_size=9"])
    np.testing.assert_allclose(weights(tmp_path / "worker0"), weights(tmp_path / "one"), atol=1e-5)
    assert not (tmp_path / "worker1").exists()
    for _, errors in run_workers(tmp_path, [*flags, "--seed=1"], status=1):
        assert "--seed was 0" in errors


def test_auto_and_mixed_precision_on_two_workers(digits_file, tmp_path):
    flags = [
        *SHORT,
        f"--data_file={digits_file}",
        "--steps=40",
        "--schedule=auto",
        "--mixed_precision",
    ]
    run_workers(tmp_path, flags)
    assert json.loads((tmp_path / "worker0" / "result.json").read_text())["train_loss"] < 1


def test_divergence_exits_with_3_and_keeps_healthy_weights(digits_file, tmp_path):
    flags = [
        "--warmup_steps=32",
        "--min_curvature=0.0001",
        "--cycle_length=64",
        "--learning_rate=30",
    ]
    process = start_python(MNIST, *flags, f"--data_file={digits_file}", f"--workdir={tmp_path}")
    assert "Diverged" in finish(process, status=3)[1]
    result = json.loads((tmp_path / "result.json").read_text())
    assert result["diverged"] and result["steps"] > 0 and result["train_loss"] < math.log(10) / 2


def test_a_bad_file_gets_one_line(tmp_path):
    _, errors = finish(start_python(CIFAR, f"--data_file={CIFAR}", cwd=tmp_path), status=1)
    assert len(errors.splitlines()) == 1 and "not a .npz" in errors
    assert not list(tmp_path.iterdir())
