"""Measures what the monitor adds to peak memory, in copies of the weights and optimizer state.

Each cell has the figure for a healthy `fit`, and in brackets that for one that meets a NaN. What
the same callback adds on a tiny model, for code and graphs, is subtracted. On a CPU, host and
device memory count together. It samples the bytes that glibc has allocated, so it needs Linux.

Usage: python -m benchmarks.memory
"""

import contextlib
import ctypes
import gc
import itertools
import os
import tempfile
import threading
import warnings
from collections.abc import Iterator
from typing import Any

# Under oneDNN, TensorFlow keeps freed tensors in a pool of its own, and glibc would see no change.
os.environ["TF_ENABLE_ONEDNN_OPTS"] = "0"

import keras
import numpy as np

import tf_fractal
from benchmarks import markdown

_WIDTH = 1000
_TINY_WIDTH = 4
_DEPTHS = (3, 30)  # Each layer has a million weights.
_UPDATES = 36
_BATCH_SIZE = 4
_BYTES_A_WEIGHT = {"SGD": 4, "Adam": 12}  # with the optimizer's state
_SAMPLING_SECONDS = 0.002

_NO_MONITOR = "none"
_DEFAULT = "Default"
_RECOVER = '`"recover"`, with logs'

# PyDLL keeps Python's lock, or arrays would come and go while the heaps are being counted.
_LIBC = ctypes.PyDLL("libc.so.6")
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3


class _MallocInfo(ctypes.Structure):
    """glibc's `struct mallinfo2`."""

    _fields_ = [
        (name, ctypes.c_size_t)
        for name in (
            *("arena", "ordblks", "smblks", "hblks", "hblkhd"),
            *("usmblks", "fsmblks", "uordblks", "fordblks", "keepcost"),
        )
    ]


def allocated_bytes() -> int:
    """Returns the bytes in memory-mapped blocks and in the heaps' blocks that are in use."""
    _LIBC.mallinfo2.restype = _MallocInfo
    info = _LIBC.mallinfo2()
    return int(info.hblkhd + info.uordblks)


@contextlib.contextmanager
def sampled_allocations() -> Iterator[list[int]]:
    """Yields a list to which the allocated bytes are appended every few milliseconds."""
    samples = [allocated_bytes()]
    done = threading.Event()

    def sample() -> None:
        while not done.wait(_SAMPLING_SECONDS):
            samples.append(allocated_bytes())

    thread = threading.Thread(target=sample)
    thread.start()
    try:
        yield samples
    finally:
        done.set()
        thread.join()


def _callbacks(monitor: str, log_dir: str) -> list[keras.callbacks.Callback]:
    if monitor == _DEFAULT:
        return [tf_fractal.InstabilityMonitor()]
    if monitor == _RECOVER:
        return [tf_fractal.InstabilityMonitor(log_dir, on_divergence="recover")]
    return []


def peak_bytes(optimizer: str, monitor: str, width: int, depth: int) -> Any:
    """Returns the most bytes that a healthy `fit` adds, and one that meets a NaN example."""
    layers = [keras.layers.Dense(width, "tanh") for _ in range(depth)]
    model = keras.Sequential([keras.Input((width,)), *layers])
    model.compile(getattr(keras.optimizers, optimizer)(1e-4), "mse")
    x = np.random.default_rng(0).normal(size=(_BATCH_SIZE * _UPDATES, width)).astype("float32")
    with_nan = x.copy()
    with_nan[-1] = np.nan
    peaks = []
    with tempfile.TemporaryDirectory() as log_dir:

        def fit(inputs: Any) -> None:
            # Each `fit` has a new monitor, since one keeps its saved state for the next.
            callbacks = _callbacks(monitor, log_dir)
            targets = np.tanh(x[: len(inputs)])
            model.fit(inputs, targets, _BATCH_SIZE, shuffle=False, verbose=0, callbacks=callbacks)

        fit(x[: 2 * _BATCH_SIZE])  # Traces the step.
        gc.collect()
        start = allocated_bytes()
        for inputs in (x, with_nan):
            with sampled_allocations() as samples:
                fit(inputs)
            peaks.append(max(samples) - start)
    return np.array(peaks)


def added_bytes(optimizer: str, width: int, depth: int) -> dict[str, Any]:
    """Returns each monitor's two peaks, less those of a bare `fit`."""
    bare = peak_bytes(optimizer, _NO_MONITOR, width, depth)
    return {name: peak_bytes(optimizer, name, width, depth) - bare for name in (_DEFAULT, _RECOVER)}


def row(optimizer: str, depth: int) -> list[str]:
    """Returns the model's size, its optimizer, and the copies that each monitor adds."""
    large = added_bytes(optimizer, _WIDTH, depth)
    tiny = added_bytes(optimizer, _TINY_WIDTH, depth)
    one_copy = depth * _WIDTH**2 * _BYTES_A_WEIGHT[optimizer]
    copies = [(large[name] - tiny[name]) / one_copy for name in large]
    cells = [f"{healthy:.1f} ({with_nan:.1f})" for healthy, with_nan in copies]
    return [f"{depth} million", optimizer, *cells]


def main() -> None:
    """Prints a row for each size of model and each optimizer."""
    warnings.simplefilter("ignore")
    # The process keeps what it frees, since asking the system for it again is slow.
    _LIBC.mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)
    _LIBC.mallopt(_M_MMAP_THRESHOLD, 2**25)
    cases = itertools.product(_DEPTHS, _BYTES_A_WEIGHT)
    rows = (row(optimizer, depth) for depth, optimizer in cases)
    markdown.print_table(["Weights", "Optimizer", _DEFAULT, _RECOVER], rows)


if __name__ == "__main__":
    main()
