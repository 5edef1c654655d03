"""What the callbacks add to a training step.

Usage: python -m benchmarks.overhead [network] [table] [executions] [resnet]
"""

import functools
import sys
import tempfile
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from benchmarks import common, relay
from tf_fractal import FractalMultiplier, FractalSchedule
from tf_fractal import InstabilityMonitor as Monitor
from tf_fractal.trainers.training import models

TURN, ROUNDS = 16, 200  # A turn is two whole cycles, so it holds the per-cycle work too.


Loop = Callable[[int, relay.Relay], None]


def network(rate: Any, *callbacks: Any, executions: int = 1, width: int = 128) -> Loop:
    def fit(calls: int, timer: relay.Relay) -> None:
        x, y = common.mnist(1024) if width == 128 else common.digits()
        rows = tf.data.Dataset.from_tensor_slices((x, y))
        model = common.classifier(x.shape[1:], [width])
        loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
        model.compile(keras.optimizers.SGD(rate), loss, steps_per_execution=executions)
        dataset = rows.batch(64, drop_remainder=True).cache().repeat()
        common.fit(model, dataset, calls * executions, *callbacks, timer)

    return fit


def embedding(*callbacks: Any) -> Loop:
    def fit(calls: int, timer: relay.Relay) -> None:
        words = np.random.default_rng(0).integers(0, 400_000, (8192, 20))
        stack = [keras.layers.Embedding(400_000, 32), keras.layers.Flatten(), keras.layers.Dense(2)]
        model = common.compiled(keras.Sequential(stack), keras.optimizers.SGD(0.1))
        common.fit(model, common.batches((words, words[:, 0] % 2), 64), calls, *callbacks, timer)

    return fit


def compare(title: str, loops: dict[str, Loop], turn: int, rounds: int, steps: Any = 1) -> None:
    """The mean shows work that is done too rarely to move the median."""
    seconds = np.array(relay.seconds_a_step(list(loops.values()), turn, rounds))
    seconds /= np.reshape(steps, (-1, 1))
    shown = {name: times for name, times in zip(loops, seconds, strict=True) if name}
    bare = next(iter(shown.values()))
    common.print_table(
        [title, "ms a step", "Ratio (quartiles)", "Ratio of means"],
        (
            [
                name,
                f"{np.median(t) * 1e3:.2f}",
                common.ratio(t, bare),
                f"{t.sum() / bare.sum():.2f}",
            ]
            for name, t in shown.items()
        ),
    )


def on_network(log_dir: str) -> None:
    stock = keras.callbacks.TensorBoard(log_dir, update_freq=1, write_graph=False)
    loops = {
        "": network(0.01),  # It absorbs the disk work left by the last set-up's turn.
        "constant rate": network(0.01),
        "constant rate, again": network(0.01),
        "schedule": network(FractalSchedule(0.01)),
        "schedule + monitor, no files": network(FractalSchedule(0.01), Monitor()),
        "schedule + monitor, logging every step": network(FractalSchedule(0.01), Monitor(log_dir)),
        'constant rate + monitor, `"recover"`': network(0.01, Monitor(on_divergence="recover")),
        "constant rate + `FractalMultiplier`": network(0.01, FractalMultiplier()),
        "constant rate + `TensorBoard(update_freq=1)`": network(0.01, stock),
    }
    compare("784-128-10, batch 64", loops, TURN, ROUNDS)


def on_table(log_dir: str) -> None:
    loops = {
        "bare": embedding(),
        "monitor": embedding(Monitor()),
        'monitor, logging, `"recover"`': embedding(Monitor(log_dir, on_divergence="recover")),
    }
    compare("`Embedding(400000, 32)` under SGD", loops, TURN, rounds=40)


def on_executions(log_dir: str) -> None:
    small = functools.partial(network, 0.01, width=32)
    loops = {
        "1 step an execution": small(),
        "16 steps": small(executions=16),
        "16 steps + monitor": small(Monitor(), executions=16),
        '16 steps + monitor, logging, `"recover"`': small(
            Monitor(log_dir, on_divergence="recover"), executions=16
        ),
    }
    compare("64-32-10, batch 64", loops, turn=4, rounds=100, steps=[1, 16, 16, 16])


def fit_resnet(recover: bool, updates: int, *callbacks: Any) -> keras.Model:
    model = common.compiled(models.resnet((32, 32, 3), width=8), keras.optimizers.Adam())
    monitors = [Monitor(on_divergence="recover")] * recover
    common.fit(model, common.batches(common.cifar(2000), 64), updates, *monitors, *callbacks)
    return model


def resnet_peak(recover: bool) -> tuple[float, float]:
    model = fit_resnet(recover, 64)
    state = sum(variable.numpy().nbytes for variable in model.weights + model.optimizer.variables)
    return common.peak_megabytes(), state / 1e6


def on_resnet(log_dir: str) -> None:
    loops = [functools.partial(fit_resnet, recover) for recover in (False, True)]
    bare, watched = relay.seconds_a_step(loops, turn=4, rounds=80)
    (peak, state), (more, _) = (common.in_new_process(resnet_peak, side) for side in (False, True))
    print(
        f"\nThe ResNet under Adam takes {np.median(bare) * 1e3:.0f} ms a step. With recovery: "
        f"{common.ratio(watched, bare)} times that, and {watched.sum() / bare.sum():.3f} in all. "
        f"The peak goes from {peak:.0f} to {more:.0f} MB; weights and state are {state:.1f} MB."
    )


PARTS = {"network": on_network, "table": on_table, "executions": on_executions, "resnet": on_resnet}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        with tempfile.TemporaryDirectory() as folder:
            PARTS[part](folder)
