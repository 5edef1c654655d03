"""The monitor and AutoFractal in two processes. `tests/trainers` has TensorFlow's case."""

import json
import socket

import keras
import numpy as np
import pytest

from tests.helpers import finish, read_events, start_python

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(keras.backend.backend() == "tensorflow", reason="`fit` fails there"),
]

SCRIPT = """
import json, os, sys, warnings
rank = int(sys.argv[1])
address, logs = sys.argv[2:]
if os.environ["KERAS_BACKEND"] == "jax":
    import jax
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
else:
    import torch
    torch.distributed.init_process_group("gloo", f"tcp://{address}", rank=rank, world_size=2)
import keras, numpy as np, tf_fractal

if keras.backend.backend() == "jax":
    keras.distribution.set_distribution(keras.distribution.DataParallel(auto_shard_dataset=False))
warnings.simplefilter("ignore")
x = np.float32(np.random.default_rng(rank).normal(size=(192, 4)))
y = x.sum(1, keepdims=True)

def run(optimizer, *callbacks, poisoned=False):
    keras.utils.set_random_seed(0)
    model = keras.Sequential([keras.Input((4,)), keras.layers.Dense(8), keras.layers.Dense(1)])
    model.compile(optimizer, "mse")
    own = x.copy()
    if poisoned and rank == 1:
        own[43, 2] = np.nan
    batches = ((own[at : at + 8], y[at : at + 8]) for _ in range(5) for at in range(0, 192, 8))
    model.fit(batches, steps_per_epoch=24, epochs=3, shuffle=False, verbose=0, callbacks=callbacks)
    weights = [np.asarray(weight.numpy(), float) for weight in model.weights]
    events = [[e.kind, e.cause, list(e.rows)] for e in callbacks[0].events if e.kind != "spike"]
    return {"events": events, "map": (weights[0] @ weights[2]).ravel().tolist()}

Monitor = tf_fractal.InstabilityMonitor
SGD = keras.optimizers.SGD
results = {
    "skip": run(SGD(0.02), Monitor(logs, on_divergence="recover"), poisoned=True),
    "stop": run(SGD(0.02), Monitor(), poisoned=True),
    "cut": run(SGD(30.0), Monitor(on_divergence="recover")),
    "auto": run(tf_fractal.PreconditionedSGD(), Monitor(), tf_fractal.AutoFractal()),
}
print("RESULTS", json.dumps(results))
"""


def test_two_processes_take_one_decision_and_one_of_them_writes(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    ranks = [
        start_python("-c", SCRIPT, rank, address, tmp_path, GLOO_SOCKET_IFNAME="lo")
        for rank in range(2)
    ]
    try:
        first, second = (json.loads(finish(rank)[0].split("RESULTS")[1]) for rank in ranks)
    finally:
        for rank in ranks:
            rank.kill()
    assert first == second
    bad_example = ["inputs", [11]]  # the fourth of the second process's eight
    assert first["skip"]["events"] == [["non_finite", *bad_example], ["recovery", *bad_example]] * 3
    assert first["stop"]["events"] == [["non_finite", *bad_example]]
    assert np.isfinite(first["stop"]["map"]).all()
    assert first["cut"]["events"][-1][0] == "recovery"
    assert first["auto"]["events"] == []
    for name in ("skip", "cut", "auto"):
        np.testing.assert_allclose(first[name]["map"], 1, atol=0.05)
    assert len(list(tmp_path.rglob("events.*"))) == 1
    assert [step for step, _ in read_events(tmp_path)["fractal/loss"]] == list(range(69))
