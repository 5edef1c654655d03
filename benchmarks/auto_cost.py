"""Measures the time that AutoFractal adds to plain SGD, and the memory on an endless stream.

Usage: python -m benchmarks.auto_cost
"""

import functools
import math
from collections.abc import Iterator

import keras
import numpy as np

import tf_fractal
from benchmarks import common, markdown, profiling

_EXAMPLES = 20000
_BATCH_SIZE = 64
_STREAM_FEATURES = 4096


def _fit_mnist(use_auto: bool, epochs: int) -> None:
    keras.backend.clear_session()
    keras.utils.set_random_seed(0)
    model = common.compiled(common.classifier((784,), [64]), keras.optimizers.SGD(0.1))
    callbacks = [tf_fractal.AutoFractal()] if use_auto else []
    data = common.epoch(common.mnist(_EXAMPLES), _BATCH_SIZE)
    model.fit(data, epochs=epochs, shuffle=False, verbose=0, callbacks=callbacks)


def _stream() -> Iterator[common.Data]:
    generator = np.random.default_rng(0)
    while True:
        x = generator.standard_normal((_BATCH_SIZE, _STREAM_FEATURES), "float32")
        yield x, x[:, :10].argmax(1)


def _peak_on_stream(use_auto: bool, updates: int) -> float:
    model = common.compiled(common.classifier((_STREAM_FEATURES,), [16]), keras.optimizers.SGD())
    callbacks = [tf_fractal.AutoFractal()] if use_auto else []
    model.fit(_stream(), steps_per_epoch=updates, shuffle=False, verbose=0, callbacks=callbacks)
    return profiling.peak_megabytes()


def time_row(epochs: int) -> list[object]:
    """Returns the updates, plain SGD's seconds, and AutoFractal's seconds over those."""
    runs = {
        "plain": functools.partial(_fit_mnist, False, epochs),
        "auto": functools.partial(_fit_mnist, True, epochs),
    }
    plain, auto = profiling.paired_seconds(runs, rounds=5).values()
    updates = epochs * math.ceil(_EXAMPLES / _BATCH_SIZE)
    return [updates, f"{np.median(plain):.1f}", markdown.paired_ratio(auto, plain)]


def memory_row(updates: int) -> list[object]:
    """Returns the updates, plain SGD's peak megabytes, and those that AutoFractal adds."""
    plain = profiling.in_new_process(_peak_on_stream, False, updates)
    auto = profiling.in_new_process(_peak_on_stream, True, updates)
    return [updates, f"{plain:.0f}", f"{auto - plain:.0f}"]


def main() -> None:
    """Prints both tables, each for a short run and a long one."""
    markdown.print_table(["Updates", "Plain SGD, s", "Ratio (quartiles)"], map(time_row, (2, 10)))
    markdown.print_table(["Updates", "`fit` alone, MB", "Added, MB"], map(memory_row, (500, 5000)))


if __name__ == "__main__":
    main()
