"""Measures the time that the schedule and the callbacks add to a training step on TensorFlow.

Each table compares several set-ups of one model, which take turns in one process.

Usage: python -m benchmarks.overhead [network] [table] [executions] [resnet]
       python -m benchmarks.overhead --fast-paths
"""

import argparse
import functools
import tempfile
from collections.abc import Sequence
from typing import Any
from unittest import mock

import keras
import numpy as np
import tensorflow as tf

from benchmarks import common, markdown, profiling, relay
from tf_fractal import FractalMultiplier, FractalSchedule, InstabilityMonitor
from tf_fractal.fit import embeddings
from tf_fractal.fit.adapters import tensorflow as adapter
from tf_fractal.trainers.training import models

_BATCH_SIZE = 64
_TURN = 16  # Two whole cycles, so that a turn includes the work that is done once a cycle.
_VOCABULARY = 400_000
_STEPS_PER_EXECUTION = 16


def dense_loop(
    rate: Any, *callbacks: Any, steps_per_execution: int = 1, is_small: bool = False
) -> relay.Loop:
    """Returns a loop that trains a 784-128-10 network, or a 64-32-10 one if `is_small`."""

    def fit(executions: int, timer: relay.Relay) -> None:
        if is_small:
            x, y = common.digits()
            model = common.classifier(x.shape[1:], [32])
        else:
            x, y = common.mnist(1024)
            model = common.classifier(x.shape[1:], [128])
        loss = common.cross_entropy()
        model.compile(keras.optimizers.SGD(rate), loss, steps_per_execution=steps_per_execution)
        examples = tf.data.Dataset.from_tensor_slices((x, y))
        batches = examples.batch(_BATCH_SIZE, drop_remainder=True).cache().repeat()
        common.fit(model, batches, executions * steps_per_execution, *callbacks, timer)

    return fit


def embedding_loop(*callbacks: Any) -> relay.Loop:
    """Returns a loop that trains a large embedding under SGD."""

    def fit(updates: int, timer: relay.Relay) -> None:
        words = np.random.default_rng(0).integers(0, _VOCABULARY, (8192, 20))
        labels = words[:, 0] % 2
        embedding = keras.layers.Embedding(_VOCABULARY, 32)
        model = keras.Sequential([embedding, keras.layers.Flatten(), keras.layers.Dense(2)])
        common.compiled(model, keras.optimizers.SGD(0.1))
        batches = common.batches((words, labels), _BATCH_SIZE)
        common.fit(model, batches, updates, *callbacks, timer)

    return fit


def _small_loop(*callbacks: Any) -> relay.Loop:
    return dense_loop(0.01, *callbacks, steps_per_execution=_STEPS_PER_EXECUTION, is_small=True)


def compare(
    title: str,
    loops: dict[str, relay.Loop],
    turn: int,
    rounds: int,
    steps_per_execution: int | Sequence[int] = 1,
) -> None:
    """Prints each loop's time for a step, and its ratio to the first loop's.

    The ratio of means shows work that is done too rarely to move the median.

    Args:
        title: The heading of the first column.
        loops: The loops by name. One with an empty name runs, but is not shown.
        turn: The executions that a loop runs before the next one takes over.
        rounds: The turns that each loop takes.
        steps_per_execution: One number for all the loops, or one for each.
    """
    seconds = np.array(relay.seconds_a_step(list(loops.values()), turn, rounds))
    seconds /= np.reshape(steps_per_execution, (-1, 1))
    shown = {name: times for name, times in zip(loops, seconds, strict=True) if name}
    baseline = next(iter(shown.values()))
    rows = []
    for name, times in shown.items():
        milliseconds = f"{np.median(times) * 1e3:.2f}"
        ratio_of_means = f"{times.sum() / baseline.sum():.2f}"
        rows.append([name, milliseconds, markdown.paired_ratio(times, baseline), ratio_of_means])
    markdown.print_table([title, "ms a step", "Ratio (quartiles)", "Ratio of means"], rows)


def time_network(log_dir: str) -> None:
    """Prints what the schedule and each callback cost on a dense network."""
    tensorboard = keras.callbacks.TensorBoard(log_dir, update_freq=1, write_graph=False)
    recovering = InstabilityMonitor(on_divergence="recover")
    loops = {
        "": dense_loop(0.01),  # It absorbs the disk work left by the last set-up's turn.
        "constant rate": dense_loop(0.01),
        "constant rate, again": dense_loop(0.01),
        "schedule": dense_loop(FractalSchedule(0.01)),
        "schedule + monitor, no files": dense_loop(FractalSchedule(0.01), InstabilityMonitor()),
        "schedule + monitor, logging every step": dense_loop(
            FractalSchedule(0.01), InstabilityMonitor(log_dir)
        ),
        'constant rate + monitor, `"recover"`': dense_loop(0.01, recovering),
        "constant rate + `FractalMultiplier`": dense_loop(0.01, FractalMultiplier()),
        "constant rate + `TensorBoard(update_freq=1)`": dense_loop(0.01, tensorboard),
    }
    compare("784-128-10, batch 64", loops, _TURN, rounds=200)


def time_embedding(log_dir: str) -> None:
    """Prints what the monitor costs on a large embedding."""
    recovering = InstabilityMonitor(log_dir, on_divergence="recover")
    loops = {
        "bare": embedding_loop(),
        "monitor": embedding_loop(InstabilityMonitor()),
        'monitor, logging, `"recover"`': embedding_loop(recovering),
    }
    compare("`Embedding(400000, 32)` under SGD", loops, _TURN, rounds=40)


def time_executions(log_dir: str) -> None:
    """Prints how much of the gain from `steps_per_execution` is left under the monitor."""
    recovering = InstabilityMonitor(log_dir, on_divergence="recover")
    loops = {
        "1 step an execution": dense_loop(0.01, is_small=True),
        "16 steps": _small_loop(),
        "16 steps + monitor": _small_loop(InstabilityMonitor()),
        '16 steps + monitor, logging, `"recover"`': _small_loop(recovering),
    }
    steps = [1] + 3 * [_STEPS_PER_EXECUTION]
    compare("64-32-10, batch 64", loops, turn=4, rounds=100, steps_per_execution=steps)


def _fit_resnet(recover: bool, updates: int, *callbacks: Any) -> keras.Model:
    model = common.compiled(models.resnet((32, 32, 3), width=8), keras.optimizers.Adam())
    if recover:
        callbacks = (InstabilityMonitor(on_divergence="recover"), *callbacks)
    common.fit(model, common.batches(common.cifar(2000), _BATCH_SIZE), updates, *callbacks)
    return model


def _resnet_megabytes(recover: bool) -> tuple[float, float]:
    """Returns the process's peak memory, and the size of the weights and optimizer state."""
    model = _fit_resnet(recover, updates=64)
    state = sum(variable.numpy().nbytes for variable in model.weights + model.optimizer.variables)
    return profiling.peak_megabytes(), state / 1e6


def time_resnet(log_dir: str) -> None:
    """Prints the time and memory that recovery adds to a ResNet under Adam."""
    loops = [functools.partial(_fit_resnet, recover) for recover in (False, True)]
    bare, monitored = relay.seconds_a_step(loops, turn=4, rounds=80)
    bare_peak, state = profiling.in_new_process(_resnet_megabytes, False)
    monitored_peak, _ = profiling.in_new_process(_resnet_megabytes, True)
    print(
        f"\nThe ResNet under Adam takes {np.median(bare) * 1e3:.0f} ms a step. "
        f"With recovery: {markdown.paired_ratio(monitored, bare)} times that, "
        f"and {monitored.sum() / bare.sum():.3f} in all. "
        f"The peak goes from {bare_peak:.0f} to {monitored_peak:.0f} MB; "
        f"weights and state are {state:.1f} MB."
    )


class _PatchedSteps(keras.callbacks.Callback):
    """Applies a patch only while its own model runs a step, so that other loops never see it."""

    def __init__(self, patch: Any) -> None:
        super().__init__()
        self._patch = patch

    def on_train_batch_begin(self, batch: int, logs: Any = None) -> None:
        self._patch.start()

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        self._patch.stop()


def _without_sparse_embeddings() -> _PatchedSteps:
    return _PatchedSteps(mock.patch.object(embeddings, "_FEWEST_VALUES", np.inf))


def _without_graph_loop() -> _PatchedSteps:
    return _PatchedSteps(mock.patch.object(adapter, "_make_loop", lambda *_: None))


def time_fast_paths(log_dir: str) -> None:
    """Prints the monitored step's time with and without each of the package's two fast paths."""

    def recovering(folder: str) -> InstabilityMonitor:
        return InstabilityMonitor(f"{log_dir}/{folder}", on_divergence="recover")

    loops = {
        "bare": embedding_loop(),
        "monitor": embedding_loop(InstabilityMonitor()),
        "monitor, no sparse path": embedding_loop(
            InstabilityMonitor(), _without_sparse_embeddings()
        ),
        'logging, `"recover"`': embedding_loop(recovering("sparse")),
        'logging, `"recover"`, no sparse path': embedding_loop(
            recovering("dense"), _without_sparse_embeddings()
        ),
    }
    compare("`Embedding(400000, 32)` under SGD", loops, turn=8, rounds=20)

    loops = {
        "bare": _small_loop(),
        "monitor": _small_loop(InstabilityMonitor()),
        "monitor, no graph loop": _small_loop(InstabilityMonitor(), _without_graph_loop()),
        'logging, `"recover"`': _small_loop(recovering("looped")),
        'logging, `"recover"`, no graph loop': _small_loop(
            recovering("single"), _without_graph_loop()
        ),
    }
    title = "64-32-10, `steps_per_execution=16`"
    compare(title, loops, turn=4, rounds=50, steps_per_execution=_STEPS_PER_EXECUTION)


PARTS = {
    "network": time_network,
    "table": time_embedding,
    "executions": time_executions,
    "resnet": time_resnet,
}


def main() -> None:
    """Runs the parts that the command line names, or all of them."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--fast-paths", action="store_true", help="time only the two fast paths")
    options = parser.parse_args()
    parts = [PARTS[name] for name in options.parts]
    if options.fast_paths:
        parts = [time_fast_paths]
    for part in parts:
        with tempfile.TemporaryDirectory() as log_dir:
            part(log_dir)


if __name__ == "__main__":
    main()
