"""Memory and GPUs. No GPU is used: its faults are staged, and the settings for it are read back."""

import json
import types

import keras
import numpy as np
import psutil
import pytest
import tensorflow as tf

from tf_fractal.trainers import UsageError
from tf_fractal.trainers.data.splits import Split
from tf_fractal.trainers.training import cluster, devices, loop, memory, models, trainer
from tf_fractal.trainers.training.settings import own_settings, paper_settings

GIB = 2**30
VERSION_1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")
VERSION_2 = ("memory.max", "memory.current", "inactive_file")


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")


@pytest.mark.parametrize(
    ("membership", "limited", "names"),
    [
        ("0::/", "", VERSION_2),
        ("0::/slurm/job_7/step_0", "slurm/job_7", VERSION_2),
        ("5:cpu,cpuacct:/x\n4:memory:/docker/hidden\n0::/", "memory", VERSION_1),
    ],
    ids=["container", "limit on a parent", "version 1"],
)
def test_a_control_groups_limit_counts_less_what_is_in_use(membership, limited, names, tmp_path):
    write(tmp_path, {"proc/self/cgroup": membership})
    write(tmp_path / "sys/fs/cgroup/slurm/job_7/step_0", {"memory.max": "max", "memory.current": 1})
    limit, use, cache = names
    files = {limit: 6 * GIB, use: 3 * GIB, "memory.stat": f"anon 5\n{cache} {GIB}"}
    write(tmp_path / "sys/fs/cgroup" / limited, files)
    assert list(memory.left_in_cgroups(tmp_path)) == [4 * GIB]


def test_the_tightest_limit_wins_and_workers_share_it(monkeypatch):
    monkeypatch.setattr(memory, "left_in_cgroups", lambda _: [3000, 1000])
    assert (memory.available_bytes(), memory.available_bytes(processes=2)) == (1000, 500)


@pytest.mark.skipif(not psutil.LINUX, reason="Only Linux enforces these limits")
@pytest.mark.parametrize(("kind", "use"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_ulimits_count(kind, use):
    process = psutil.Process()
    kind = getattr(psutil, kind)
    before = process.rlimit(kind)
    process.rlimit(kind, (getattr(process.memory_info(), use) + GIB, before[1]))
    try:
        assert GIB / 4 < memory.available_bytes() < GIB
    finally:
        process.rlimit(kind, before)


def test_resnet_18s_estimate_covers_its_measured_need():
    measured = 6.2 * 2**20
    assert measured < memory.bytes_per_example(models.resnet((32, 32, 3), 64)) < 2 * measured


def out_of_memory(*_):
    raise tf.errors.ResourceExhaustedError(None, None, "OOM when allocating tensor")


def no_algorithm(*_):
    message = "Graph execution error:\nNo algorithm worked!  Error messages: out of memory"
    raise tf.errors.NotFoundError(None, None, message)


@pytest.mark.parametrize("fail", [out_of_memory, no_algorithm])
@pytest.mark.parametrize(("room", "fits"), [(1024, 1024), (1023, 512), (100, 64), (0, 0)])
def test_a_gpu_is_tried_with_fewer_examples_until_they_fit(room, fits, fail):
    assert memory.capacity_by_trial(lambda count: count <= room or fail(), 1024) == fits


def test_another_missing_thing_is_not_taken_for_memory():
    def no_kernel(_):
        raise tf.errors.NotFoundError(None, None, "No registered 'Conv2D' OpKernel")

    with pytest.raises(tf.errors.NotFoundError):
        memory.capacity_by_trial(no_kernel, 8)


@pytest.mark.parametrize(("side", "batch_size", "tried"), [(8, 32, 32), (8, 2, 2), (4096, 64, 31)])
def test_a_gpu_is_tried_on_no_more_than_a_batch_or_2_to_the_31_values(
    side, batch_size, tried, monkeypatch
):
    counts = []
    monkeypatch.setattr(memory, "gradient_trial", lambda _: counts.append)
    gpu = types.SimpleNamespace(uses_gpus=True, replicas=1, smallest=lambda number: number)
    network = keras.Sequential([keras.Input((side, side, 1)), keras.layers.Conv2D(4, 1)])
    train = Split(None, np.zeros(100))
    memory.choose_batch_sizes(own_settings(batch_size=batch_size), network, train, gpu, None)
    assert counts == [tried]


def test_the_trial_holds_a_quarter_more_as_a_batch_of_its_own():
    sizes = []

    class Spy(keras.layers.Layer):
        def compute_output_shape(self, shape):
            return shape

        def call(self, x):
            tf.numpy_function(sizes.append, [tf.shape(x)[0]], [])
            return x

    memory.gradient_trial(keras.Sequential([keras.Input((2,)), Spy(), keras.layers.Dense(2)]))(32)
    assert sorted(sizes) == [8, 32]


def test_the_trial_differentiates_a_copy():
    network = models.cnn((8, 8, 1))
    before = [variable.numpy().tobytes() for variable in network.variables]
    assert memory.gradient_trial(network)(3) > 0
    assert before == [variable.numpy().tobytes() for variable in network.variables]


@pytest.fixture
def prepare(digits_file, tmp_path):
    return lambda model, **flags: trainer.prepare(
        paper_settings(model, data_file=digits_file, workdir=str(tmp_path / "run"), **flags)
    )


def test_too_little_memory_is_refused_unless_the_user_knows_better(prepare, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda _: 2**20)
    with pytest.raises(UsageError, match=r"too little memory.*--micro_batch_size"):
        prepare("logistic")
    assert prepare("logistic", micro_batch_size=7).batch_sizes == (7, 7)


@pytest.mark.parametrize("fail", [out_of_memory, no_algorithm])
def test_a_run_that_ran_out_of_memory_takes_the_advice(fail, prepare, monkeypatch):
    monkeypatch.setattr(loop, "run", fail)
    with pytest.raises(UsageError, match="--micro_batch_size below 201"):
        prepare("resnet", width=1).complete()
    assert prepare("resnet", width=1, micro_batch_size=100).batch_sizes.micro_batch_size == 100


def test_a_resumed_run_keeps_its_micro_batch_while_it_fits(prepare, monkeypatch):
    def prepared(fits):
        monkeypatch.setattr(memory, "estimate_capacity", lambda *_: fits)
        return prepare("logistic", steps=1)

    prepared(100).complete()
    assert [prepared(fits).batch_sizes.micro_batch_size for fits in (10**6, 70, 40)] == [64, 64, 32]


def test_a_kernel_that_cannot_be_deterministic_is_named(prepare, monkeypatch):
    def refuse(*_):
        message = "Graph execution error:\nMaxPool gradient ops have no deterministic version.\n"
        raise tf.errors.UnimplementedError(None, None, message)

    monkeypatch.setattr(loop, "run", refuse)
    with pytest.raises(UsageError, match=r"^--deterministic.*: MaxPool.*version\.$"):
        prepare("logistic").complete()


@pytest.mark.parametrize(("model", "allowed"), [("logistic", False), ("cnn", True)])
def test_tf32_is_off_only_while_the_logistic_model_trains(model, allowed, prepare, monkeypatch):
    is_on = tf.config.experimental.tensor_float_32_execution_enabled
    seen = []

    def look_and_stop(*_):
        seen.append(is_on())
        out_of_memory()

    monkeypatch.setattr(loop, "run", look_and_stop)
    with pytest.raises(UsageError):
        prepare(model).complete()
    assert seen == [allowed] and is_on()


@pytest.mark.parametrize(
    ("has_cuda", "visible", "advice"),
    [
        (False, "0", "only in its builds for Linux"),
        (True, "0", "install NVIDIA's driver"),
        (True, "0", 'pip install ".[gpu]"'),
        (True, "-1", "CUDA_VISIBLE_DEVICES='-1' hides"),
    ],
)
def test_a_missing_gpu_gets_its_fix(has_cuda, visible, advice, monkeypatch):
    monkeypatch.setattr(tf.test, "is_built_with_cuda", lambda: has_cuda)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    assert devices.why_no_gpu().startswith("No GPU found")
    assert advice in devices.why_no_gpu()


class SecondWorkersStrategy:
    """Stands in for `MultiWorkerMirroredStrategy` on the second worker. It opens no connection."""

    num_replicas_in_sync = 6

    def __init__(self, communication_options):
        self.communication_options = communication_options
        devices = tf.config.list_physical_devices("GPU") or ["CPU"]
        self.extended = types.SimpleNamespace(worker_devices=devices)

    def experimental_distribute_values_from_function(self, value_of):
        count = len(self.extended.worker_devices)
        replica_ids = range(count, 2 * count)
        return [value_of(tf.distribute.experimental.ValueContext(i, 6)) for i in replica_ids]

    def experimental_local_results(self, values):
        return values


@pytest.mark.parametrize(
    ("gpus", "kind", "line"),
    [(0, "RING", "the CPU, as 1 of 6 replicas."), (2, "NCCL", "2 × Tesla V100, as 2 of 6")],
)
def test_workers_ask_for_nccl_on_gpus_and_name_their_devices(gpus, kind, line, monkeypatch):
    workers = ["127.0.0.1:1", "127.0.0.1:2", "127.0.0.2:1"]
    config = {"cluster": {"worker": workers}, "task": {"type": "worker", "index": 1}}
    monkeypatch.setenv("TF_CONFIG", json.dumps(config))
    monkeypatch.setattr(tf.config, "list_physical_devices", lambda _: [None] * gpus)
    details = {"device_name": "Tesla V100"}
    monkeypatch.setattr(tf.config.experimental, "get_device_details", lambda _: details)
    monkeypatch.setattr(tf.distribute, "MultiWorkerMirroredStrategy", SecondWorkersStrategy)
    made = cluster.Cluster(paper_settings("cnn", strategy="multi_worker"))
    assert made.strategy.communication_options.implementation.name == kind
    assert line in made.describe() and made.workers_here == 2 and not made.is_chief
