"""Checks that the schedule, the monitor and the optimizer give the CPU's losses on a GPU.

It then times a step of a large transformer. It needs JAX or PyTorch, and no TensorFlow. With no GPU
it runs on the CPU, and times a small model. The exit status is 1 if a result is wrong.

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
from keras.optimizers import SGD

from benchmarks import markdown, step_cost
from tf_fractal import AutoFractal, FractalSchedule, InstabilityMonitor, PreconditionedSGD

_CPU_ONLY = {"CUDA_VISIBLE_DEVICES": "", "JAX_PLATFORMS": "cpu", "KERAS_TORCH_DEVICE": "cpu"}
_NOISE = 0.3
_LEARNT = 2 * _NOISE**2  # A held-out loss above this has not learnt the function.
_TOLERANCE = 0.1  # between devices, whose rounding training amplifies


def gpu_name() -> str | None:
    """Returns the name of the back end's GPU, or None if it has none."""
    if keras.backend.backend() == "jax":
        import jax

        device = jax.devices()[0]
        return None if device.platform == "cpu" else device.device_kind
    import torch

    return torch.cuda.get_device_name() if torch.cuda.is_available() else None


def held_out_loss(
    optimizer: Any, *callbacks: Any, offset: float = 0, has_nan: bool = False
) -> float:
    """Trains a small network, and returns its held-out loss.

    Args:
        optimizer: The optimizer.
        *callbacks: Callbacks for `fit`.
        offset: A number to add to one feature.
        has_nan: Whether one training example holds a NaN.
    """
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
    options = {"batch_size": 32, "epochs": 8, "shuffle": False, "verbose": 0}
    model.fit(x[:1024], y[:1024], callbacks=list(callbacks), **options)
    return float(model.evaluate(x[1024:], y[1024:], batch_size=1024, verbose=0))


def held_out_losses() -> dict[str, float]:
    """Returns the held-out loss of each check, on this process's device."""
    with tempfile.TemporaryDirectory() as log_dir, warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # The monitor reports the planted faults.
        return {
            "schedule": held_out_loss(SGD(FractalSchedule(0.005, total_steps=256))),
            "monitor, with a NaN example": held_out_loss(
                SGD(0.03), InstabilityMonitor(log_dir, on_divergence="recover"), has_nan=True
            ),
            "monitor, with too high a rate": held_out_loss(
                SGD(30.0), InstabilityMonitor(on_divergence="recover")
            ),
            "optimizer": held_out_loss(PreconditionedSGD()),
            # Centring such an input takes a small difference of large numbers.
            "optimizer and callback, an input near 100": held_out_loss(
                PreconditionedSGD(), AutoFractal(), offset=100
            ),
        }


def losses_on_the_cpu() -> dict[str, float]:
    """Returns the result of `held_out_losses` in a process that sees no GPU."""
    command = [sys.executable, "-m", "benchmarks.gpu_check", "losses"]
    output = subprocess.check_output(command, env=os.environ | _CPU_ONLY, text=True)
    return json.loads(output.splitlines()[-1])


def check() -> bool:
    """Prints the losses on both devices and a step's cost, and returns whether all are right."""
    gpu = gpu_name()
    print(f"Keras {keras.version()} on {keras.backend.backend()}, with {gpu or 'no GPU'}.")
    losses = held_out_losses()
    cpu_losses = losses_on_the_cpu()
    rows = []
    are_right = []
    for name, loss in losses.items():
        is_right = loss < _LEARNT and abs(loss / cpu_losses[name] - 1) <= _TOLERANCE
        are_right.append(is_right)
        verdict = "right" if is_right else "WRONG"
        rows.append([name, f"{loss:.4f}", f"{cpu_losses[name]:.4f}", verdict])
    markdown.print_table(["Held-out loss", "Here", "On the CPU", "Verdict"], rows)
    cases = step_cost.CASES if gpu is None else step_cost.LARGE_CASES
    step_cost.print_costs({"transformer": cases["transformer"]})
    return all(are_right)


def main() -> None:
    """Runs the check or, with the argument `losses`, only prints this device's losses."""
    backend = keras.backend.backend()
    if backend not in ("jax", "torch"):
        sys.exit(f"KERAS_BACKEND must be jax or torch. Received: {backend}")
    if sys.argv[1:] == ["losses"]:
        print(json.dumps(held_out_losses()))
    elif not check():
        sys.exit(1)


if __name__ == "__main__":
    main()
