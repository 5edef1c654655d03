"""No GPU is used. What differs on one is imitated, and training must not notice."""

import json

import keras
import numpy as np
import pytest
import tensorflow as tf

from tests.forks import Fork
from tests.gpu import imitation
from tests.helpers import finish, start_python

pytestmark = pytest.mark.skipif(
    not tf.test.is_built_with_cuda(), reason="This build of TensorFlow lists no GPU kernels"
)


def rehearse(machine, *arguments):
    output, _ = finish(Fork("-m", "tests.gpu.rehearsal", machine, *arguments))
    return json.loads(output.splitlines()[-1])


def assert_stays_on_the_device(results):
    for name, found in results.items():
        assert found["operations"] > 50 and found["on the host"] == [], name
        assert "float32" in found["variable types"] and "int32" not in found["variable types"], name


@pytest.mark.parametrize(
    "use",
    [
        pytest.param("schedule", marks=pytest.mark.slow),
        pytest.param("multiplier", marks=pytest.mark.exhaustive),
        pytest.param("monitor", marks=pytest.mark.slow),
        pytest.param("optimizer", marks=pytest.mark.slow),
        pytest.param("optimizer and callback", marks=pytest.mark.exhaustive),
    ],
)
def test_the_schedule_the_callbacks_and_the_optimizer_train_as_on_a_gpu(use):
    results = rehearse("gpu", use)
    assert_stays_on_the_device(results)
    # The noise alone has a loss of 0.09, and the mean one of 2.
    assert len(results) == 2 and max(found["loss"] for found in results.values()) < 0.11


def trainer_losses(model, colour_arrays, folder):
    """Returns a trainer's losses on the imitated GPU and on the CPU, alone and mirrored."""
    path = folder / "few.npz"
    np.savez(path, **{name: array[:16] for name, array in colour_arrays.items()})
    gpu = rehearse("gpu", model, path, folder / "gpu")
    cpu = rehearse("cpu", model, path, folder / "cpu")
    assert_stays_on_the_device(gpu)
    return [(gpu[name]["loss"], cpu[name]["loss"]) for name in ("alone", "mirrored")]


@pytest.mark.exhaustive
def test_the_logistic_trainer_turns_tf32_off_and_trains_as_on_a_cpu(colour_arrays, tmp_path):
    for gpu_loss, cpu_loss in trainer_losses("logistic", colour_arrays, tmp_path):
        assert gpu_loss == pytest.approx(cpu_loss, rel=1e-6)


@pytest.mark.exhaustive
def test_the_resnet_trainer_differs_on_a_gpu_only_by_rounding(colour_arrays, tmp_path):
    for gpu_loss, cpu_loss in trainer_losses("resnet", colour_arrays, tmp_path):
        assert gpu_loss == pytest.approx(cpu_loss, rel=0.01)
        assert gpu_loss != cpu_loss


GRADIENTS = """
import json, keras, numpy as np, tensorflow as tf
from tf_fractal.trainers.training import models, settings
x = np.random.default_rng(0).random((64, 28, 28, 3), "float32")
found = {}
for name in settings.NETWORKS:
    keras.utils.set_random_seed(0)
    network = models.build(settings.own_settings(name, width=4), x.shape[1:])
    @tf.function(autograph=False)
    def length(x):
        with tf.GradientTape() as tape:
            loss = tf.reduce_mean((network(x, training=True) - 1) ** 2)
        return tf.linalg.global_norm(tape.gradient(loss, network.trainable_weights))
    found[name] = [float(length(x)) for _ in range(3)]
print(json.dumps(found))
"""


@pytest.mark.exhaustive
def test_every_model_has_the_same_gradients_with_onednn_and_without():
    processes = [start_python("-c", GRADIENTS, TF_ENABLE_ONEDNN_OPTS=flag) for flag in "10"]
    on, off = (json.loads(finish(process)[0]) for process in processes)
    assert len(on) == 4
    for name, lengths in on.items():
        assert lengths == pytest.approx(off[name], rel=1e-3), name


def test_the_imitation_keeps_int32_from_xla():
    def count(dtype):
        with imitation.integers_on_the_host():
            counter = keras.Variable(0, dtype=dtype)
            weight = keras.Variable(1.0)
        tf.function(lambda: [counter.assign_add(1), weight.assign_add(1)], jit_compile=True)()
        return counter.numpy()

    assert count("int") == 1
    with pytest.raises(tf.errors.InvalidArgumentError, match="located in device"):
        count("int32")


def test_the_imitation_rounds_products_as_tf32_does():
    x = tf.constant([[1 + 2**-10 + 2**-12]])
    with imitation.tf32_products():
        assert tf.function(lambda x: x @ tf.ones((1, 1)))(x) == 1 + 2**-10


def test_the_imitation_finds_operations_with_no_gpu_kernel():
    total = tf.Variable(0.0)
    with imitation.training_operations() as nodes:
        tf.function(lambda x: total.assign_add(tf.linalg.sqrtm(x)[0, 0]))(tf.eye(2))
    assert imitation.without_gpu_kernel(nodes) == ["MatrixSquareRoot float32"]
