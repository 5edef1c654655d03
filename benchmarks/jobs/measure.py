"""Makes the runs that `benchmarks/results` lacks, one job to a core."""

import contextlib
import multiprocessing
import os
import sys
import time
import warnings
from collections.abc import Iterable
from typing import Any
from unittest import mock

import keras

import tf_fractal
from benchmarks import store
from benchmarks.jobs import batch_norm, job, rivals
from benchmarks.tasks.harness import Harness
from tf_fractal.auto import averaging

ADAM, SOAP, OURS = "jobs_adam", "jobs_soap", "jobs_preconditioned"  # the files
WITH_CALLBACK, ALONE, ADAM_IN_FIT = "With AutoFractal()", "Alone", "Adam() in fit"
STALE = "With AutoFractal(), but Keras's own batch statistics"
FRESH = "On the whole training set's statistics"  # the first seed's curve, with the callback
TIMED_UPDATES = 1000  # A shorter run times little but the compiler.
_JOBS_IN_A_PROCESS = 20  # JAX keeps what it has compiled.
# Compiling is most of a job's time. These halve it, and leave the steps about as fast.
QUICK_COMPILING = (
    "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true "
    "--xla_cpu_use_fusion_emitters=false"
)


def results(numbers: Iterable[int], files: list[str], workers: int) -> list[dict[str, Any]]:
    """Returns each job's entries in the files, merged."""
    known = {file: store.stored(file) for file in files}
    missing = {n: [file for file in files if str(n) not in known[file]] for n in numbers}
    work = [(number, lacking) for number, lacking in missing.items() if lacking]
    os.environ.setdefault("XLA_FLAGS", QUICK_COMPILING)
    context = multiprocessing.get_context("spawn")
    for first in range(0, len(work), workers * _JOBS_IN_A_PROCESS):
        with context.Pool(workers, _take_a_core, (context.Value("i", 0),)) as pool:
            part = work[first : first + workers * _JOBS_IN_A_PROCESS]
            for number, found in pool.imap_unordered(_measure, part):
                for file, entry in found.items():
                    store.keep(file, str(number), entry)
                    known[file][str(number)] = entry
                print(entry["name"], file=sys.stderr, flush=True)
    return [_merged([known[file][str(number)] for file in files]) for number in missing]


def through_fit(harness: Harness) -> dict[str, Any]:
    """One compiled model serves every run. Only the first run's seconds include compiling."""
    drawn = harness.job
    starts = [drawn.start(seed) for seed in rivals.SEEDS]
    found: dict[str, Any] = {}

    def runs(optimizer: keras.Optimizer, plan: list[tuple[str, int]]) -> None:
        model = drawn.compiled(optimizer)
        optimizer.build(model.trainable_variables)
        fresh = [variable.numpy() for variable in optimizer.variables]
        for method, seed in plan:
            variables = model.variables + optimizer.variables
            for variable, value in zip(variables, starts[seed] + fresh, strict=True):
                variable.assign(value)
            seen: list[Any] = []
            look = keras.callbacks.LambdaCallback(
                on_test_end=lambda _, seen=seen: seen.append(_trainable_values(model))
            )
            is_checked = has_statistics and (method, seed) == (WITH_CALLBACK, 0)
            callbacks = [tf_fractal.AutoFractal()] * (method in (WITH_CALLBACK, STALE))
            stale = mock.patch.object(averaging.AveragedWeights, "recalibrate_batch_norms")
            began = time.perf_counter()
            with warnings.catch_warnings(record=True) as said, contextlib.ExitStack() as stack:
                warnings.simplefilter("always", UserWarning)
                warnings.simplefilter("always", RuntimeWarning)
                if method == STALE:
                    stack.enter_context(stale)
                curve = drawn.curve(model, seed, *callbacks, *[look] * is_checked)
            entry = found.setdefault(method, {"curves": [], "seconds": [], "warnings": []})
            entry["curves"].append(_rounded(curve))
            entry["seconds"].append(round(time.perf_counter() - began, 2))
            entry["warnings"].append([str(each.message)[:24] for each in said])
            if is_checked:
                weights = [*seen, _trainable_values(model)]
                found[FRESH] = _rounded(map(batch_norm.fresh_loss(harness), weights))

    has_statistics = batch_norm.has_statistics(harness.model)
    methods = [WITH_CALLBACK, ALONE] + [STALE] * has_statistics
    runs(
        tf_fractal.PreconditionedSGD(), [(each, seed) for each in methods for seed in rivals.SEEDS]
    )
    if drawn.updates >= TIMED_UPDATES:
        runs(keras.optimizers.Adam(), [(ADAM_IN_FIT, seed) for seed in rivals.SEEDS[:2]])
    return found


def _trainable_values(model: keras.Model) -> list[Any]:
    return [variable.numpy() for variable in model.trainable_variables]


def _rounded(curve: Iterable[float]) -> list[float]:
    return [float(f"{loss:.4g}") for loss in curve]


def _measure(work: tuple[int, list[str]]) -> tuple[int, dict[str, Any]]:
    number, files = work
    harness = Harness(drawn := job(number))
    ways = {ADAM: rivals.adam, SOAP: rivals.soap, OURS: through_fit}
    return number, {file: {"name": drawn.name} | ways[file](harness) for file in files}


def _merged(entries: list[dict[str, Any]]) -> dict[str, Any]:
    if len(names := {entry["name"] for entry in entries}) > 1:
        raise ValueError(f"The generator has changed; delete the jobs' results. Received: {names}")
    return {key: value for entry in entries for key, value in entry.items()}


def _take_a_core(counter: Any) -> None:
    """XLA then uses one thread, which is faster for these sizes than threads that compete."""
    if hasattr(os, "sched_setaffinity"):
        with counter.get_lock():
            cores, counter.value = sorted(os.sched_getaffinity(0)), counter.value + 1
            os.sched_setaffinity(0, {cores[counter.value % len(cores)]})
