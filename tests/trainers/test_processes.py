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
from tests.trainers.runs import PRECONDITIONED, RECOVERING, losses, state, train, weights
from tf_fractal.trainers.training import models

pytestmark = pytest.mark.slow
MNIST, CIFAR = ROOT / "examples" / "train_mnist.py", ROOT / "examples" / "train_cifar.py"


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
        {"steps": 43},
        {"steps": 43, "schedule": "auto"},
        {**PRECONDITIONED, "micro_batch_size": 9, "cpu_replicas": 2},
        {**RECOVERING, "micro_batch_size": 9, "cpu_replicas": 2},
    ],
    ids=["fractal", "auto", "preconditioned", "recovering"],
)
def test_a_run_killed_in_a_checkpoint_ends_as_an_unbroken_one(flags, digits_file, tmp_path, capsys):
    process = Fork(*runs(digits_file, tmp_path, killed={**flags, "kill": 20}))
    finish(process, status=-signal.SIGKILL)
    for name in ("whole", "killed"):
        result = train(digits_file, tmp_path / name, **flags)
        # From zero weights, PreconditionedSGD finds the classes before it grows sure of them.
        assert result["train_loss"] < 0.6 * math.log(10) or result["test_accuracy"] > 0.85
    assert "Resuming after update" in capsys.readouterr().out
    np.testing.assert_array_equal(weights(tmp_path / "killed"), weights(tmp_path / "whole"))
    np.testing.assert_array_equal(losses(tmp_path / "killed"), losses(tmp_path / "whole"))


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
    whole, parts = (
        keras.models.load_model(tmp_path / name / "model.keras").get_weights()
        for name in ("whole", "parts")
    )
    np.testing.assert_equal(parts, whole)


def test_the_resnet_script_moves_every_weight_on_two_replicas(colour_file, tmp_path):
    flags = ["--width=1", "--batch_size=8", "--steps=2", "--cpu_replicas=2", "--learning_rate=1e-3"]
    finish(Fork(CIFAR, f"--data_file={colour_file}", f"--workdir={tmp_path}", *flags))
    trained = keras.models.load_model(tmp_path / "model.keras")
    keras.utils.set_random_seed(0)
    fresh = models.resnet((16, 16, 3), 1)
    for before, after in zip(fresh.trainable_weights, trained.trainable_weights, strict=True):
        assert 0 < np.linalg.norm(after.numpy() - before.numpy()) < 0.2


@contextlib.contextmanager
def two_workers(arguments_of):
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


def test_two_workers_with_no_shared_disk_resume_and_follow_one_device(digits_file, tmp_path):
    def launch(**planned):
        planned = {name: {**flags, "strategy": "multi_worker"} for name, flags in planned.items()}
        return two_workers(lambda index: runs(digits_file, tmp_path / f"worker{index}", **planned))

    compared = {
        "recovering": {**RECOVERING, "curvature_every": 1},
        "preconditioned": PRECONDITIONED,
    }
    with launch(
        mixed={"steps": 40, "schedule": "auto", "mixed_precision": True},
        preconditioned={**PRECONDITIONED, "kill": 20},
    ) as (chief, _):
        finish(chief, status=-signal.SIGKILL)
    with launch(
        **{n: {**flags, "micro_batch_size": 9} for n, flags in compared.items()}
    ) as workers:
        output, _ = (finish(worker)[0] for worker in workers)
    assert output.count("Resuming after update") == 1 and not (tmp_path / "worker1").exists()
    assert json.loads((tmp_path / "worker0/mixed/result.json").read_text())["train_loss"] < 1
    assert read_events(tmp_path / "worker0/recovering")["fractal/critical_rate"]
    for name, flags in compared.items():
        train(digits_file, one := tmp_path / name, **flags)
        two = tmp_path / "worker0" / name
        np.testing.assert_allclose(losses(two), losses(one), rtol=1e-4)
        ours, theirs = weights(two)[:650], weights(one)[:650]
        assert np.linalg.norm(ours - theirs) < 1e-4 * np.linalg.norm(theirs)
        kinds = [[event["kind"] for event in state(w)["monitor"]["events"]] for w in (one, two)]
        assert kinds[0] == kinds[1] and ("recovery" in kinds[0]) == (name == "recovering")


def test_the_chiefs_refusal_stops_every_worker(digits_file, tmp_path):
    train(digits_file, tmp_path / "0", seed=1)
    flags = [MNIST, f"--data_file={digits_file}", "--strategy=multi_worker"]
    with two_workers(lambda index: [*flags, f"--workdir={tmp_path / str(index)}"]) as workers:
        for worker in workers:
            assert "--seed was 1" in finish(worker, status=1)[1]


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


def test_a_bad_file_gets_one_line(tmp_path):
    _, errors = finish(Fork(CIFAR, f"--data_file={CIFAR}", cwd=tmp_path), status=1)
    assert len(errors.splitlines()) == 1 and "not a .npz" in errors
    assert not list(tmp_path.iterdir())
