"""Measures whether the monitor's step slows down in a long run, and the memory that it keeps.

Usage: python -m benchmarks.long_run
"""

import functools
import tempfile
import tracemalloc

import keras
import numpy as np
import tensorflow as tf

import tf_fractal
from benchmarks import common, markdown, profiling

_SHORT_RUN = 20_000
_LONG_RUN = 200_000
_TIMED_UPDATES = 1_000


def _tiny_model() -> keras.Model:
    """Returns a model so small that a step's time is mostly the monitor's."""
    model = keras.Sequential([keras.Input((2,)), keras.layers.Dense(1)])
    optimizer = keras.optimizers.SGD(tf_fractal.FractalSchedule(0.01))
    model.compile(optimizer, "mse", steps_per_execution=500)
    return model


def bytes_a_step(monitor: tf_fractal.InstabilityMonitor) -> float:
    """Returns the memory that a copy of the monitor takes, over the steps that it has recorded."""
    state = monitor.get_state()
    tracemalloc.start()
    copy = tf_fractal.InstabilityMonitor()
    copy.set_state(state)
    allocated, _ = tracemalloc.get_traced_memory()
    return allocated / len(state["history"]["step"])


def main(log_dir: str) -> None:
    """Trains a short run and a long one, and then times further updates of both in turn."""
    x = np.random.default_rng(0).normal(size=(8, 2)).astype("float32")
    dataset = tf.data.Dataset.from_tensors((x, x[:, :1] ** 2)).repeat()
    monitors = {}
    continuations = {}
    for updates in (_SHORT_RUN, _LONG_RUN):
        model = _tiny_model()
        monitors[updates] = tf_fractal.InstabilityMonitor(log_dir)
        common.fit(model, dataset, updates, monitors[updates])
        continuations[f"after {updates:,}"] = functools.partial(
            common.fit, model, dataset, _TIMED_UPDATES, monitors[updates]
        )
    seconds = profiling.paired_seconds(continuations, rounds=7)
    baseline = seconds[f"after {_SHORT_RUN:,}"]
    rows = []
    for name, times in seconds.items():
        microseconds = np.median(times) / _TIMED_UPDATES * 1e6
        rows.append([name, f"{microseconds:.0f}", markdown.paired_ratio(times, baseline)])
    markdown.print_table(["Updates", "µs a step", "Ratio (quartiles)"], rows)
    print(f"\nThe monitor holds {bytes_a_step(monitors[_LONG_RUN]):.1f} bytes a step.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(folder)
