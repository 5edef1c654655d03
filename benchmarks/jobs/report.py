"""Sets our held-out losses on drawn jobs beside the rivals'. Each job counts by its median seed."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks import common
from benchmarks.jobs.measure import ADAM_IN_FIT, ALONE, FRESH, STALE, WITH_CALLBACK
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
        ratios = seconds(method) / seconds(ADAM_IN_FIT)
        shares = np.array([share_to_reach(job, method) for job in timed])
        reached = f"{np.median(shares):.2f}", f"{np.median(shares * ratios):.2f}"
        yield [method, mean_ratio(ratios), *reached, f"{np.isfinite(shares).sum()} of {len(timed)}"]


def share_to_reach(job: dict[str, Any], method: str) -> float:
    """The share of the run after which the median seed is at tuned Adam's final loss."""
    curve = np.median(job[method]["curves"], 0)
    looks = np.flatnonzero(curve <= np.median(job[TUNED_ADAM]["last"]))
    return (looks[0] + 1) / len(curve) if len(looks) else np.inf


def notes(results: Results) -> Iterator[str]:
    tuned = losses(results, WITH_CALLBACK) / losses(results, TUNED_ADAM)
    yield (
        f"With the callback, over tuned Adam: {(tuned < 0.5).sum()} jobs are below 0.5, "
        f"{(tuned < 0.9).sum()} below 0.9 and {(tuned > BEHIND).sum()} above {BEHIND}."
    )
    runs = [
        (curve, said)
        for job in results
        for method in OURS
        for curve, said in zip(job[method]["curves"], job[method]["warnings"], strict=True)
    ]
    warned = [(curve[-1] / min(curve), said) for curve, said in runs if said]
    yield f"{len(warned)} of {len(runs)} runs warned. Last loss over best, and the text:"
    yield from (f"  {ratio:.2f} {said}" for ratio, said in warned)
    if len(normed := [job for job in results if FRESH in job]) > 1:
        ratios = [np.divide(job[WITH_CALLBACK]["curves"][0], job[FRESH]) for job in normed]
        errors = [np.abs(each - 1) for each in ratios]
        yield (
            f"{len(normed)} jobs have batch statistics. `val_loss` is within 10% of its value on "
            f"fresh ones at {np.mean(np.concatenate(errors) <= 0.1):.0%} of the looks, and at "
            f"every look in {sum(each.max() <= 0.1 for each in errors)} jobs. The highest ratio is "
            f"{max(map(max, ratios)):.2f}. Renewing them multiplies these jobs' final loss by "
            f"{mean_ratio(losses(normed, WITH_CALLBACK) / losses(normed, STALE))}."
        )


def show_quality(results: Results) -> None:
    print(f"\n{len(results)} jobs. Counts: jobs above {BEHIND} ({FAR_BEHIND}) times Adam()'s loss.")
    counts = "At the end", "At the best epoch", "Worst seeds, at the end"
    common.print_table(["Method", "Over tuned Adam", "Its median", *counts], quality_rows(results))


def show(results: Results) -> None:
    show_quality(results)
    for method in OURS:
        header = ["Over Adam(), at the end", "At the best epoch", f"The ten worst: {method}"]
        common.print_table(header, worst_rows(results, method))
    reach = (
        "Median share of the updates to tuned Adam's loss",
        "Of its seconds",
        "Jobs that reach it",
    )
    common.print_table(["Seconds, once compiled", "Over Adam()'s", *reach], seconds_rows(results))
    print(*notes(results), sep="\n")
