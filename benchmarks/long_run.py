"""Whether the monitor slows down or swells in a long run."""

import functools
import tempfile
import tracemalloc

import keras
import numpy as np
import tensorflow as tf

import tf_fractal
from benchmarks import common

BLOCK, SHORT, LONG = 1_000, 20_000, 200_000


def main(log_dir: str) -> None:
    x = np.random.default_rng(0).normal(size=(8, 2)).astype("float32")
    dataset = tf.data.Dataset.from_tensors((x, x[:, :1] ** 2)).repeat()
    runs, monitors = {}, {}
    for updates in (SHORT, LONG):
        # A tiny model leaves little but the monitor's own time.
        model = keras.Sequential([keras.Input((2,)), keras.layers.Dense(1)])
        optimizer = keras.optimizers.SGD(tf_fractal.FractalSchedule(0.01))
        model.compile(optimizer, "mse", steps_per_execution=500)
        monitor = monitors[f"after {updates:,}"] = tf_fractal.InstabilityMonitor(log_dir)
        common.fit(model, dataset, updates, monitor)
        runs[f"after {updates:,}"] = functools.partial(common.fit, model, dataset, BLOCK, monitor)
    seconds = common.paired_seconds(runs, rounds=7)
    early = seconds[f"after {SHORT:,}"]
    common.print_table(
        ["Updates", "µs a step", "Ratio (quartiles)"],
        (
            [name, f"{np.median(t) / BLOCK * 1e6:.0f}", common.ratio(t, early)]
            for name, t in seconds.items()
        ),
    )
    state = monitors[f"after {LONG:,}"].get_state()
    tracemalloc.start()
    copy = tf_fractal.InstabilityMonitor()
    copy.set_state(state)
    held = tracemalloc.get_traced_memory()[0]
    print(f"\nThe monitor holds {held / len(state['history']['step']):.1f} bytes a step.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(folder)
