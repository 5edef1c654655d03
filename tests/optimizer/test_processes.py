"""The same weights and batches on JAX, on JAX's two devices, and on two TensorFlow workers."""

import json
import socket

import numpy as np
import pytest

from tests.helpers import finish, start_python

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
    names = {}
    exec(COMMON, names)
    loss = names["fitted_loss"]()
    assert loss < 0.7 * np.var(names["y"])
    return loss


def run_on_jax(script, devices):
    """Runs a script in a process with this many JAX devices, and returns what it printed."""
    flags = f"--xla_force_host_platform_device_count={devices}"
    output, _ = finish(start_python("-c", COMMON + script, KERAS_BACKEND="jax", XLA_FLAGS=flags))
    return json.loads(output)


@pytest.mark.exhaustive
def test_jax_on_one_device_and_on_two_ends_where_tensorflow_does(on_one_replica):
    devices, *losses = run_on_jax(ON_JAX, devices=2)
    assert devices == 2
    assert losses == pytest.approx([on_one_replica] * 2, rel=1e-4)


@pytest.mark.exhaustive
def test_the_state_of_a_sharded_model_is_laid_out_like_its_weights():
    (_, adams_bytes), (loss, our_bytes) = run_on_jax(SHARDED, devices=4)
    assert our_bytes < 1.2 * adams_bytes
    assert loss < 0.3  # The targets' variance is 1.35.


@pytest.mark.exhaustive
def test_two_workers_stay_equal_and_end_where_one_replica_does(on_one_replica):
    with socket.socket() as first, socket.socket() as second:
        first.bind(("127.0.0.1", 0))
        second.bind(("127.0.0.1", 0))
        ports = [first.getsockname()[1], second.getsockname()[1]]
    cluster = {"worker": [f"127.0.0.1:{port}" for port in ports]}
    configs = [{"cluster": cluster, "task": {"type": "worker", "index": n}} for n in (0, 1)]
    script = STRATEGY + COMMON + ON_WORKER
    workers = [start_python("-c", script, TF_CONFIG=json.dumps(config)) for config in configs]
    first, second = (json.loads(finish(worker)[0].splitlines()[-1]) for worker in workers)
    assert first == second
    assert first[0] == pytest.approx(on_one_replica, rel=1e-4)
