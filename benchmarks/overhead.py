"""What the callbacks add to a step: of a 784-128-10 network at batch 64, and of the ResNet."""

import functools
import tempfile
from typing import Any

import keras
import numpy as np
import tensorflow as tf

import tf_fractal
from benchmarks import common, relay
from tf_fractal.trainers.training import models

TURN, ROUNDS = 16, 200  # A turn is two whole cycles, so it holds the per-cycle work too.


def fit(rate: Any, callbacks: list[Any], updates: int, timer: relay.Relay) -> None:
    dataset = tf.data.Dataset.from_tensor_slices(common.mnist(1024)).batch(64).cache().repeat()
    model = common.compiled(common.classifier((784,), [128]), keras.optimizers.SGD(rate))
    common.fit(model, dataset, updates, *callbacks, timer)


def main(log_dir: str) -> None:
    schedule, monitor = tf_fractal.FractalSchedule, tf_fractal.InstabilityMonitor
    stock = keras.callbacks.TensorBoard(log_dir, update_freq=1, write_graph=False)
    setups: dict[str, tuple[Any, list[Any]]] = {
        "unreported": (0.01, []),  # It absorbs the disk work left by the last set-up's turn.
        "constant rate": (0.01, []),
        "constant rate, again": (0.01, []),
        "schedule": (schedule(0.01), []),
        "schedule + monitor, no files": (schedule(0.01), [monitor()]),
        "schedule + monitor, logging every step": (schedule(0.01), [monitor(log_dir)]),
        'constant rate + monitor, `"recover"`': (0.01, [monitor(on_divergence="recover")]),
        "constant rate + `FractalMultiplier`": (0.01, [tf_fractal.FractalMultiplier()]),
        "constant rate + `TensorBoard(update_freq=1)`": (0.01, [stock]),
    }
    loops = [functools.partial(fit, *setup) for setup in setups.values()]
    seconds = relay.seconds_a_step(loops, TURN, ROUNDS)[1:]
    common.print_table(
        ["Set-up", "ms a step", "Ratio (quartiles)"],
        (
            [name, f"{np.median(times) * 1e3:.2f}", common.ratio(times, seconds[0])]
            for name, times in zip(list(setups)[1:], seconds, strict=True)
        ),
    )


def fit_resnet(recover: bool, updates: int, *callbacks: Any) -> keras.Model:
    model = common.compiled(models.resnet((32, 32, 3), width=8), keras.optimizers.Adam())
    monitors = [tf_fractal.InstabilityMonitor(on_divergence="recover")] * recover
    common.fit(model, common.batches(common.cifar(2000), 64), updates, *monitors, *callbacks)
    return model


def resnet_peak(recover: bool) -> tuple[float, float]:
    model = fit_resnet(recover, 64)
    state = sum(variable.numpy().nbytes for variable in model.weights + model.optimizer.variables)
    return common.peak_megabytes(), state / 1e6


def recovery_on_resnet() -> None:
    loops = [functools.partial(fit_resnet, recover) for recover in (False, True)]
    bare, watched = relay.seconds_a_step(loops, turn=4, rounds=80)
    (peak, state), (more, _) = (common.in_new_process(resnet_peak, side) for side in (False, True))
    print(
        f"\nThe ResNet under Adam takes {np.median(bare) * 1e3:.0f} ms a step. With recovery: "
        f"{common.ratio(watched, bare)} times that, and {watched.sum() / bare.sum():.3f} in all. "
        f"The peak goes from {peak:.0f} to {more:.0f} MB; weights and state are {state:.1f} MB."
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(folder)
    recovery_on_resnet()
