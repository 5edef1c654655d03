"""The same weights and batches on JAX, on JAX's two devices, and on two TensorFlow workers."""

import json
import socket

import numpy as np
import pytest

from tests.helpers import finish, start_python

pytestmark = pytest.mark.slow

COMMON = """
import json, keras, numpy as np, tf_fractal
generator = np.random.default_rng(0)
x = generator.normal(size=(1920, 6)).astype("float32")
y = np.abs(x[:, :1]) + x[:, 1:2] * x[:, 2:3] + generator.normal(0, 0.3, (1920, 1)).astype("f4")

def network():
    stack = [keras.layers.Dense(16, "relu"), keras.layers.LayerNormalization()]
    model = keras.Sequential([keras.Input((6,)), *stack, keras.layers.Dense(1)])
    generator = np.random.default_rng(1)
    model.set_weights([w if w.ndim == 1
                       else generator.normal(0, 0.3, w.shape) for w in model.get_weights()])
    model.compile(tf_fractal.PreconditionedSGD(), "mse")
    return model

def fitted_loss():
    model = network()
    model.fit(x, y, 32, shuffle=False, verbose=0)
    return model.evaluate(x, y, 1920, verbose=0)
"""

ON_JAX = """
alone = fitted_loss()
keras.distribution.set_distribution(keras.distribution.DataParallel())
print(json.dumps([len(keras.distribution.list_devices()), alone, fitted_loss()]))
"""

SHARDED = """
mesh = keras.distribution.DeviceMesh((1, 4), ["batch", "model"], keras.distribution.list_devices())
layouts = keras.distribution.LayoutMap(mesh)
layouts["wide.*/kernel"] = (None, "model")
keras.distribution.set_distribution(keras.distribution.ModelParallel(layout_map=layouts))
found = []
for optimizer in (keras.optimizers.Adam(), tf_fractal.PreconditionedSGD()):
    keras.utils.set_random_seed(0)
    stack = [keras.layers.Dense(2048, "relu", name=f"wide{n}") for n in range(3)]
    model = keras.Sequential([keras.Input((6,)), *stack, keras.layers.Dense(1)])
    model.compile(optimizer, "mse")
    model.fit(x, y, 64, verbose=0)
    loss = model.evaluate(x, y, 1920, verbose=0)
    shards = [v.value.addressable_shards[0].data for v in optimizer.variables]
    found.append([loss, sum(shard.nbytes for shard in shards)])
print(json.dumps(found))
"""

STRATEGY = "import tensorflow as tf; strategy = tf.distribute.MultiWorkerMirroredStrategy()"
ON_WORKER = """
with strategy.scope():
    model = network()
    model.optimizer.build(model.trainable_weights)

def step(x, y):
    with tf.GradientTape() as tape:
        loss = tf.reduce_sum((model(x) - y) ** 2) / 32
    model.optimizer.apply(tape.gradient(loss, model.trainable_weights), model.trainable_weights)

run = tf.function(lambda x, y: strategy.run(step, (x, y)))
for at in range(16 * strategy.cluster_resolver.task_id, 1920, 32):
    run(x[at : at + 16], y[at : at + 16])
model.optimizer.finalize_variable_values(model.trainable_weights)
print(json.dumps([float(np.mean((model(x) - y) ** 2)), [w.tolist() for w in model.get_weights()]]))
"""


@pytest.fixture(scope="module")
def on_one_replica():
    exec(COMMON, names := {})
    loss = names["fitted_loss"]()
    assert loss < 0.7 * np.var(names["y"])
    return loss


def test_jax_on_one_device_and_on_two_ends_where_tensorflow_does(on_one_replica):
    two = {"KERAS_BACKEND": "jax", "XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    devices, *losses = json.loads(finish(start_python("-c", COMMON + ON_JAX, **two))[0])
    assert devices == 2 and losses == pytest.approx([on_one_replica] * 2, rel=1e-4)


def test_the_state_of_a_sharded_model_is_laid_out_like_its_weights():
    four = {"KERAS_BACKEND": "jax", "XLA_FLAGS": "--xla_force_host_platform_device_count=4"}
    (_, adams), (loss, ours) = json.loads(finish(start_python("-c", COMMON + SHARDED, **four))[0])
    assert ours < 1.2 * adams and loss < 0.3  # The targets' variance is 1.35.


def test_two_workers_stay_equal_and_end_where_one_replica_does(on_one_replica):
    with socket.socket() as first, socket.socket() as second:
        for each in (first, second):
            each.bind(("127.0.0.1", 0))
        cluster = {"worker": [f"127.0.0.1:{each.getsockname()[1]}" for each in (first, second)]}
    configs = ({"cluster": cluster, "task": {"type": "worker", "index": n}} for n in (0, 1))
    script = STRATEGY + COMMON + ON_WORKER
    workers = [start_python("-c", script, TF_CONFIG=json.dumps(config)) for config in configs]
    first, second = (json.loads(finish(worker)[0].splitlines()[-1]) for worker in workers)
    assert first == second and first[0] == pytest.approx(on_one_replica, rel=1e-4)
