"""Runs the schedule, the monitor and the optimizer on a GPU and on the CPU, and times a step.

It needs JAX or PyTorch, and no TensorFlow. With no GPU it runs on the CPU, and times a small
model. The exit status is 1 if a result is wrong.

Usage: KERAS_BACKEND=jax python -m benchmarks.gpu_check
"""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from typing import Any

import keras
import numpy as np
from keras import layers

import tf_fractal
from benchmarks import step_cost

_CPU_ONLY = {"CUDA_VISIBLE_DEVICES": "", "JAX_PLATFORMS": "cpu", "KERAS_TORCH_DEVICE": "cpu"}
_NOISE = 0.3
_LEARNT = 2 * _NOISE**2  # A held-out loss above this has not learnt the function.
_TOLERANCE = 0.1  # between devices, whose rounding training amplifies


def gpu_name() -> str | None:
    if keras.backend.backend() == "jax":
        import jax

        device = jax.devices()[0]
        return None if device.platform == "cpu" else device.device_kind
    import torch

    return torch.cuda.get_device_name() if torch.cuda.is_available() else None


def trained(optimizer: Any, *callbacks: Any, offset: float = 0, has_nan: bool = False) -> float:
    """Returns a small network's held-out loss. `offset` is added to one input."""
    generator = np.random.default_rng(0)
    x = generator.normal(size=(2048, 4)).astype("float32")
    y = x[:, :1] - x[:, 1:2] + generator.normal(0, _NOISE, (2048, 1)).astype("float32")
    x[:, 3] += offset
    if has_nan:
        x[700, 0] = np.nan
    model = keras.Sequential([keras.Input((4,)), layers.Dense(16, "relu"), layers.Dense(1)])
    # The back ends' own generators differ between devices.
    model.set_weights([generator.normal(0, 0.3, weight.shape) for weight in model.weights])
    model.compile(optimizer, "mse")
    model.fit(x[:1024], y[:1024], 32, 8, shuffle=False, verbose=0, callbacks=list(callbacks))
    return float(model.evaluate(x[1024:], y[1024:], 1024, verbose=0))


def held_out_losses() -> dict[str, float]:
    sgd = keras.optimizers.SGD
    optimizer = tf_fractal.PreconditionedSGD
    monitor = tf_fractal.InstabilityMonitor
    with tempfile.TemporaryDirectory() as logs, warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # The monitor reports the planted faults.
        return {
            "schedule": trained(sgd(tf_fractal.FractalSchedule(0.005, total_steps=256))),
            "monitor, with a NaN row": trained(
                sgd(0.03), monitor(logs, on_divergence="recover"), has_nan=True
            ),
            "monitor, with too high a rate": trained(sgd(30.0), monitor(on_divergence="recover")),
            "optimizer": trained(optimizer()),
            # Centring such an input takes a small difference of large numbers.
            "optimizer and callback, an input near 100": trained(
                optimizer(), tf_fractal.AutoFractal(), offset=100
            ),
        }


def losses_on_the_cpu() -> dict[str, float]:
    command = [sys.executable, "-m", "benchmarks.gpu_check", "losses"]
    output = subprocess.check_output(command, env=os.environ | _CPU_ONLY, text=True)
    return json.loads(output.splitlines()[-1])


def main() -> int:
    gpu = gpu_name()
    print(f"Keras {keras.version()} on {keras.backend.backend()}, with {gpu or 'no GPU'}.")
    found = held_out_losses()
    expected = losses_on_the_cpu()
    print("\n| Held-out loss | Here | On the CPU | Verdict |\n|---|---|---|---|")
    wrong = []
    for name, loss in found.items():
        if not (loss < _LEARNT and abs(loss / expected[name] - 1) <= _TOLERANCE):
            wrong.append(name)
        verdict = "WRONG" if name in wrong else "right"
        print(f"| {name} | {loss:.4f} | {expected[name]:.4f} | {verdict} |", flush=True)
    cases = step_cost.CASES if gpu is None else step_cost.LARGE_CASES
    step_cost.print_costs({"transformer": cases["transformer"]})
    return 1 if wrong else 0


if __name__ == "__main__":
    if keras.backend.backend() not in ("jax", "torch"):
        sys.exit(f"KERAS_BACKEND must be jax or torch. Received: {keras.backend.backend()}")
    if sys.argv[1:] == ["losses"]:
        print(json.dumps(held_out_losses()))
    else:
        sys.exit(main())
