"""PreconditionedSGD's seconds and memory over `Adam()`'s, on the back end that is set.

Usage: python -m benchmarks.preconditioned_cost [jobs] [sizes]
"""

import sys
import time
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np
from keras import layers

import tf_fractal
from benchmarks import common
from benchmarks.jobs import PUBLISHED, job, report

OPTIMIZERS = keras.optimizers.Adam, tf_fractal.PreconditionedSGD
TIMED_JOBS, FEWEST_UPDATES = 6, 1000


def job_rows() -> Iterator[list[str]]:
    """The whole of `fit`, tracing included, on the first drawn jobs that are long enough."""
    ratios = []
    for drawn in (each for each in map(job, PUBLISHED) if each.updates >= FEWEST_UPDATES):
        seconds = []
        for kind, callbacks in zip(
            (*OPTIMIZERS, OPTIMIZERS[1]), ([], [], [tf_fractal.AutoFractal()]), strict=True
        ):
            model, began = drawn.compiled(kind()), time.perf_counter()
            drawn.fit(model, 0, *callbacks)
            seconds.append(time.perf_counter() - began)
        ratios.append(np.divide(seconds[1:], seconds[0]))
        yield [drawn.name.partition(",")[0], f"{seconds[0]:.1f}", *(f"{x:.2f}" for x in ratios[-1])]
        if len(ratios) == TIMED_JOBS:
            break
    yield ["Geometric mean", "", *map(report.mean_ratio, np.transpose(ratios))]


def sized_model(name: str) -> tuple[keras.Model, Any]:
    generator = np.random.default_rng(0)
    if name.startswith("MobileNetV2"):
        model = keras.applications.MobileNetV2((32, 32, 3), weights=None, classes=10)
        return model, generator.random((32, 32, 32, 3), "float32")
    if name.startswith("Embedding"):
        stack = [layers.Embedding(1_000_000, 32), layers.GlobalAveragePooling1D()]
        x: Any = generator.integers(0, 1_000_000, (32, 20))
    else:
        stack, x = [layers.Dense(64, "relu"), layers.Dense(64, "relu")], generator.random((32, 20))
    return keras.Sequential([keras.Input((20,)), *stack, layers.Dense(10, "softmax")]), x


def costs(name: str, is_ours: bool) -> tuple[float, float, float]:
    """In a new process: the first step's seconds, a later step's, and the peak memory."""
    (model, x), times = sized_model(name), []
    optimizer, y = OPTIMIZERS[is_ours](), np.arange(32) % 10
    model.compile(optimizer, "sparse_categorical_crossentropy", jit_compile="XLA" in name or "auto")
    clock = keras.callbacks.LambdaCallback(
        on_train_batch_end=lambda batch, logs: times.append(time.perf_counter())
    )
    began = time.perf_counter()
    model.fit(x, y, verbose=0, callbacks=[clock])
    if is_ours:  # As late in a run, where it learns its statistics from every 16th update
        state = optimizer.get_state()
        state["variables"]["clock_age"] += 1000
        optimizer.set_state(state)
    steps = 1024 if name == "Small" else 16
    model.fit(
        np.concatenate([x] * (steps + 1)), np.tile(y, steps + 1), verbose=0, callbacks=[clock]
    )
    return times[0] - began, (times[-1] - times[1]) / steps, common.peak_megabytes()


def size_rows(names: list[str]) -> Iterator[list[str]]:
    for name in names:
        adam, ours = (common.in_new_process(costs, name, is_ours) for is_ours in (False, True))
        pairs = zip(ours, adam, (1, 1000, 1), strict=True)
        yield [name, *(f"{a * unit:.3g} against {b * unit:.3g}" for a, b, unit in pairs)]


if __name__ == "__main__":
    parts = sys.argv[1:] or ["jobs", "sizes"]
    if "jobs" in parts:
        common.print_table(["Job", "Adam(), s", "Alone", "With AutoFractal()"], job_rows())
    if "sizes" in parts:
        models = ["Small", "Embedding(1_000_000, 32)", "MobileNetV2", "MobileNetV2 under XLA"]
        models = models if keras.backend.backend() == "tensorflow" else models[:-1]
        common.print_table(
            ["Model", "First step, s", "Later steps, ms", "Peak MB"], size_rows(models)
        )
