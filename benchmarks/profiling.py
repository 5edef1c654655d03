"""Measures the time and the peak memory of whole runs. `relay` times the steps within a run."""

import multiprocessing
import pathlib
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray


def seconds_of(function: Callable[[], Any]) -> float:
    """Calls the function, and returns the seconds that it took."""
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def paired_seconds(runs: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, NDArray[Any]]:
    """Returns each run's seconds in each round.

    The runs take turns in rotating order, so that drift in the machine's speed affects all alike.
    An extra first round pays for tracing, and is not returned.
    """
    names = list(runs)
    seconds: dict[str, list[float]] = {name: [] for name in names}
    for index in range(rounds + 1):
        for name in np.roll(names, index):
            seconds[name].append(seconds_of(runs[name]))
    return {name: np.array(values[1:]) for name, values in seconds.items()}


def peak_megabytes() -> float:
    """Returns this process's peak memory, on Linux. `getrusage` would include its parent's."""
    status = pathlib.Path("/proc/self/status").read_text()
    kibibytes = int(status.split("VmHWM:")[1].split()[0])
    return kibibytes * 1024 / 1e6


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Returns the result of a call in a new process, which has its own peak memory and devices."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
