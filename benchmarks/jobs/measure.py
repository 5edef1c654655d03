"""Makes the runs on small tasks that `benchmarks/results` lacks, one task to a core.

A task's result maps "name" to the task's name, and each method to its entry. An entry from `fit`
has the "curves", "seconds" and "warnings" of each seed. A rival's entry, from the harness, has only
the "last" and the "best" loss of each seed, and its tuned "rate".
"""

import contextlib
import multiprocessing
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any
from unittest import mock

import keras

import tf_fractal
from benchmarks import methods, store
from benchmarks.jobs import batch_norm
from benchmarks.rivals import tuning
from benchmarks.rivals.soap import SOAP
from benchmarks.tasks.harness import Harness
from benchmarks.tasks.runner import Runner, has_batch_norm
from benchmarks.tasks.small import small_task
from tf_fractal.auto import averaging

Result = dict[str, Any]

ADAM_FILE = "jobs_adam"
SOAP_FILE = "jobs_soap"
OUR_FILE = "jobs_preconditioned"

# Further keys of a result. The last is one curve: the first seed's, with the callback.
ADAM_IN_FIT = "Adam() in fit"
NO_RECALIBRATION = "With AutoFractal(), but Keras's own batch statistics"
EXACT_STATISTICS = "On the whole training set's statistics"

# Compiling is most of a task's time. These flags halve it, and leave the steps about as fast.
QUICK_COMPILING = (
    "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true "
    "--xla_cpu_use_fusion_emitters=false"
)
_FEWEST_TIMED_UPDATES = 1000  # A shorter run times little but the compiler.
_TASKS_PER_PROCESS = 20  # JAX keeps all that it has compiled, so processes are replaced.
_WARNING_LENGTH = 24


def results(seeds: Sequence[int], files: list[str], workers: int) -> list[Result]:
    """Returns each task's result, merged from the files. Missing ones are measured and stored."""
    stored = {file: store.load(file) for file in files}
    work = []
    for seed in seeds:
        missing = [file for file in files if str(seed) not in stored[file]]
        if missing:
            work.append((seed, missing))
    for seed, by_file in _measure_in_parallel(work, workers):
        for file, result in by_file.items():
            store.save(file, str(seed), result)
            stored[file][str(seed)] = result
        print(result["name"], file=sys.stderr, flush=True)
    return [_merged([stored[file][str(seed)] for file in files]) for seed in seeds]


def _merged(parts: list[Result]) -> Result:
    names = {part["name"] for part in parts}
    if len(names) > 1:
        raise ValueError(
            f"One seed has given different tasks; delete their stored results. Received: {names}"
        )
    return {key: value for part in parts for key, value in part.items()}


def _measure_in_parallel(
    work: list[tuple[int, list[str]]], workers: int
) -> Iterator[tuple[int, dict[str, Result]]]:
    os.environ.setdefault("XLA_FLAGS", QUICK_COMPILING)
    context = multiprocessing.get_context("spawn")
    tasks_per_pool = workers * _TASKS_PER_PROCESS
    for first in range(0, len(work), tasks_per_pool):
        started_workers = context.Value("i", 0)
        with context.Pool(workers, _pin_to_a_core, (started_workers,)) as pool:
            yield from pool.imap_unordered(_measure, work[first : first + tasks_per_pool])


def _pin_to_a_core(started_workers: Any) -> None:
    """Gives this worker one core. At these sizes XLA is faster on one thread than on several."""
    if not hasattr(os, "sched_setaffinity"):
        return
    with started_workers.get_lock():
        cores = sorted(os.sched_getaffinity(0))
        started_workers.value += 1
        os.sched_setaffinity(0, {cores[started_workers.value % len(cores)]})


def _measure(seed_and_files: tuple[int, list[str]]) -> tuple[int, dict[str, Result]]:
    seed, files = seed_and_files
    task = small_task(seed)
    harness = Harness(task)
    measurers = {ADAM_FILE: _measure_adam, SOAP_FILE: _measure_soap, OUR_FILE: _measure_ours}
    return seed, {file: {"name": task.name} | measurers[file](harness) for file in files}


def _measure_adam(harness: Harness) -> Result:
    curve = harness.keras_curves(keras.optimizers.Adam())
    updates = harness.task.updates
    default = tuning.default_adam_curves(curve, updates, methods.SEEDS)
    return {
        methods.DEFAULT_ADAM: _rival_entry(default),
        methods.TUNED_ADAM: _tuned_entry(curve, updates),
    }


def _measure_soap(harness: Harness) -> Result:
    return {methods.TUNED_SOAP: _tuned_entry(harness.keras_curves(SOAP()), harness.task.updates)}


def _tuned_entry(curve: tuning.CurveFunction, updates: int) -> dict[str, Any]:
    rate, curves = tuning.tuned_curves(curve, updates, methods.SEEDS)
    return {"rate": rate} | _rival_entry(curves)


def _rival_entry(curves: list[list[float]]) -> dict[str, Any]:
    return {
        "last": _rounded((curve[-1] for curve in curves), digits=5),
        "best": _rounded((min(curve) for curve in curves), digits=5),
    }


def _measure_ours(harness: Harness) -> Result:
    """Runs our optimizer through `fit`. Only the first run's seconds include compiling."""
    task = harness.task
    runner = Runner(task, tf_fractal.PreconditionedSGD())
    is_normalized = has_batch_norm(runner.model)
    recorder = batch_norm.WeightRecorder()
    callbacks = {seed: methods.callbacks(methods.WITH_CALLBACK) for seed in methods.SEEDS}
    if is_normalized:
        callbacks[methods.SEEDS[0]].append(recorder)

    result: Result = {
        methods.WITH_CALLBACK: _fit_entry(runner, callbacks),
        methods.ALONE: _fit_entry(runner, {seed: [] for seed in methods.SEEDS}),
    }
    if is_normalized:
        result[EXACT_STATISTICS] = _rounded(batch_norm.exact_losses(harness, recorder.snapshots))
        callbacks = {seed: methods.callbacks(methods.WITH_CALLBACK) for seed in methods.SEEDS}
        with mock.patch.object(averaging.AveragedWeights, "recalibrate_batch_norms"):
            result[NO_RECALIBRATION] = _fit_entry(runner, callbacks)
    if task.updates >= _FEWEST_TIMED_UPDATES:
        adam = Runner(task, keras.optimizers.Adam())
        result[ADAM_IN_FIT] = _fit_entry(adam, {seed: [] for seed in methods.SEEDS[:2]})
    return result


def _fit_entry(runner: Runner, callbacks_by_seed: dict[int, list[Any]]) -> dict[str, list[Any]]:
    entry: dict[str, list[Any]] = {"curves": [], "seconds": [], "warnings": []}
    for seed, callbacks in callbacks_by_seed.items():
        with _recorded_warnings() as caught:
            run = runner.run(seed, callbacks, validate=True)
        entry["curves"].append(_rounded(run.curve))
        entry["seconds"].append(round(run.seconds, 2))
        entry["warnings"].append([str(warning.message)[:_WARNING_LENGTH] for warning in caught])
    return entry


@contextlib.contextmanager
def _recorded_warnings() -> Iterator[list[warnings.WarningMessage]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        warnings.simplefilter("always", RuntimeWarning)
        yield caught


def _rounded(losses: Iterable[float], digits: int = 4) -> list[float]:
    return [float(f"{loss:.{digits}g}") for loss in losses]
