"""Sets our held-out losses on drawn jobs beside the rivals'. Each job counts by its median seed."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks import common
from benchmarks.jobs.measure import ADAM_IN_FIT, ALONE, WITH_CALLBACK
from benchmarks.jobs.rivals import TUNED_ADAM, TUNED_SOAP, UNTUNED

Results = list[dict[str, Any]]
OURS = WITH_CALLBACK, ALONE
BEHIND, FAR_BEHIND = 1.1, 1.5


def losses(results: Results, method: str, when: str = "last", seed: Any = np.median) -> Any:
    """`when` is "last" or "best". `seed` takes one figure from those of the seeds."""

    def by_seed(entry: dict[str, Any]) -> list[float]:
        if "curves" not in entry:
            return entry[when]
        return [min(curve) if when == "best" else curve[-1] for curve in entry["curves"]]

    return np.array([seed(by_seed(job[method])) for job in results])


def mean_ratio(ratios: Any) -> str:
    """The geometric mean, and its standard error over the jobs."""
    logs = np.log(ratios)
    mean = np.exp(logs.mean())
    return f"{mean:.3f} ± {mean * logs.std(ddof=1) / np.sqrt(len(logs)):.3f}"


def quality_rows(results: Results) -> Iterator[list[str]]:
    def behind(method: str, when: str, seed: Any = np.median) -> str:
        ratios = losses(results, method, when, seed) / losses(results, UNTUNED, when, seed)
        return f"{(ratios > BEHIND).sum()} ({(ratios > FAR_BEHIND).sum()})"

    for method in (*OURS, TUNED_SOAP, TUNED_ADAM, UNTUNED):
        if method in results[0]:
            ratios = losses(results, method) / losses(results, TUNED_ADAM)
            counts = behind(method, "last"), behind(method, "best"), behind(method, "last", max)
            yield [method, mean_ratio(ratios), f"{np.median(ratios):.3f}", *counts]


def worst_rows(results: Results, method: str) -> Iterator[list[str]]:
    last, best = (
        losses(results, method, x) / losses(results, UNTUNED, x) for x in ("last", "best")
    )
    for place in np.argsort(-last)[:10]:
        yield [f"{last[place]:.2f}", f"{best[place]:.2f}", results[place]["name"]]


def seconds_rows(results: Results) -> Iterator[list[str]]:
    timed = [job for job in results if ADAM_IN_FIT in job]

    def seconds(method: str) -> Any:
        return np.array([job[method]["seconds"][1] for job in timed])

    for method in OURS if len(timed) > 1 else ():
        yield [method, mean_ratio(seconds(method) / seconds(ADAM_IN_FIT)), str(len(timed))]


def show(results: Results) -> None:
    print(f"\n{len(results)} jobs. Counts: jobs above {BEHIND} ({FAR_BEHIND}) times Adam()'s loss.")
    counts = "At the end", "At the best epoch", "Worst seeds, at the end"
    common.print_table(["Method", "Over tuned Adam", "Its median", *counts], quality_rows(results))
    for method in OURS:
        header = ["Over Adam(), at the end", "At the best epoch", f"The ten worst: {method}"]
        common.print_table(header, worst_rows(results, method))
    common.print_table(
        ["Seconds, once compiled", "Over Adam()'s", "Jobs timed"], seconds_rows(results)
    )
