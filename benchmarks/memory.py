"""What the monitor adds to a run's peak memory, in copies of the weights and optimizer state.

On a CPU, host and device memory count together. It samples the bytes that glibc has handed out,
so it needs Linux. What the same callback adds on a tiny model, for code and graphs, is taken off.

Usage: python -m benchmarks.memory
"""

import contextlib
import ctypes
import gc
import itertools
import tempfile
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np

import tf_fractal
from benchmarks import common

WIDTH = 1000
DEPTHS = (3, 30)  # Each layer has a million weights.
UPDATES = 36
OPTIMIZERS = {"SGD": 1, "Adam": 3}  # the size of weights and state, over that of the weights
MONITORS: dict[str, dict[str, Any] | None] = {
    "none": None,
    "Default": {},
    '`"recover"`, with logs': {"on_divergence": "recover"},
}
# It keeps Python's lock, or arrays would come and go while the heaps are being counted.
_LIBC = ctypes.PyDLL("libc.so.6")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


class _MallocInfo(ctypes.Structure):
    _fields_ = [("counts", ctypes.c_size_t * 10)]


def allocated_bytes() -> int:
    _LIBC.mallinfo2.restype = _MallocInfo
    counts = _LIBC.mallinfo2().counts
    return int(counts[4] + counts[7])  # mapped blocks, and blocks in use


@contextlib.contextmanager
def sampled() -> Iterator[list[int]]:
    """Yields a list that gains the allocated bytes every few milliseconds."""
    samples = [allocated_bytes()]
    done = threading.Event()

    def sample() -> None:
        while not done.wait(0.002):
            samples.append(allocated_bytes())

    thread = threading.Thread(target=sample)
    thread.start()
    try:
        yield samples
    finally:
        done.set()
        thread.join()


def peaks(optimizer: str, monitor: str, width: int, depth: int) -> list[int]:
    """Returns the most bytes that a healthy `fit` adds, and one that meets a NaN row."""
    layers = [keras.layers.Dense(width, "tanh") for _ in range(depth)]
    model = keras.Sequential([keras.Input((width,)), *layers])
    model.compile(getattr(keras.optimizers, optimizer)(1e-4), "mse")
    x = np.random.default_rng(0).normal(size=(4 * UPDATES, width)).astype("float32")
    bad = x.copy()
    bad[-1] = np.nan
    found = []
    with tempfile.TemporaryDirectory() as folder:
        options = MONITORS[monitor]
        log_dir = folder if options else None

        def fit(inputs: Any) -> None:
            """Each has its own monitor, since one keeps its saved state for the next `fit`."""
            monitors = []
            if options is not None:
                monitors.append(tf_fractal.InstabilityMonitor(log_dir, **options))
            targets = np.tanh(x[: len(inputs)])
            model.fit(inputs, targets, 4, shuffle=False, verbose=0, callbacks=monitors)

        fit(x[:8])  # Traces the step.
        gc.collect()
        start = allocated_bytes()
        for inputs in (x, bad):
            with sampled() as samples:
                fit(inputs)
            found.append(max(samples) - start)
    return found


def added(optimizer: str, width: int, depth: int) -> dict[str, Any]:
    """Returns each monitor's two peaks, less those of a bare `fit`."""
    found = {name: np.array(peaks(optimizer, name, width, depth)) for name in MONITORS}
    bare = found.pop("none")
    return {name: each - bare for name, each in found.items()}


def row(optimizer: str, depth: int) -> list[str]:
    large = added(optimizer, WIDTH, depth)
    tiny = added(optimizer, 4, depth)
    one_copy = 4 * depth * WIDTH**2 * OPTIMIZERS[optimizer]
    copies = [(large[name] - tiny[name]) / one_copy for name in large]
    cells = [f"{healthy:.1f} ({faulty:.1f})" for healthy, faulty in copies]
    return [f"{depth} million", optimizer, *cells]


def main() -> None:
    warnings.simplefilter("ignore")
    # The process keeps what it frees, since asking the system for it again is slow.
    _LIBC.mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)
    _LIBC.mallopt(_M_MMAP_THRESHOLD, 2**25)
    rows = (row(name, depth) for depth, name in itertools.product(DEPTHS, OPTIMIZERS))
    common.print_table(["Weights", "Optimizer", *list(MONITORS)[1:]], rows)


if __name__ == "__main__":
    main()
