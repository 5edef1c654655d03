"""Prints our held-out losses on the small tasks beside the rivals'.

A task counts by its median seed, unless a column says otherwise.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks.jobs.measure import ADAM_IN_FIT, EXACT_STATISTICS, NO_RECALIBRATION, Result
from benchmarks.markdown import geometric_mean, print_table
from benchmarks.methods import DEFAULT_ADAM, OURS, TUNED_ADAM, TUNED_SOAP, WITH_CALLBACK

_BEHIND = 1.1
_FAR_BEHIND = 1.5
_WORST_TASKS = 10


def losses(
    results: list[Result], method: str, when: str = "last", reduce: Callable[..., Any] = np.median
) -> Any:
    """Returns a method's loss on each task.

    Args:
        results: One result for each task.
        method: The method's key in a result.
        when: "last" for the final loss of a run, or "best" for the lowest on its curve.
        reduce: Makes one loss from those of the seeds.
    """

    def by_seed(entry: dict[str, Any]) -> list[float]:
        if "curves" not in entry:
            return entry[when]
        if when == "best":
            return [min(curve) for curve in entry["curves"]]
        return [curve[-1] for curve in entry["curves"]]

    return np.array([reduce(by_seed(result[method])) for result in results])


def _ratios(results: list[Result], method: str, baseline: str, **options: Any) -> Any:
    """Returns a method's loss over a baseline's, on each task. The options are for `losses`."""
    return losses(results, method, **options) / losses(results, baseline, **options)


def print_report(results: list[Result]) -> None:
    """Prints the tables of losses and of seconds, and notes on warnings and batch norms."""
    print_quality(results)
    for method in OURS:
        header = ["Over Adam(), at the end", "At the best epoch", f"The ten worst: {method}"]
        print_table(header, _worst_rows(results, method))
    header = [
        "Seconds, once compiled",
        "Over Adam()'s",
        "Median share of the updates to tuned Adam's loss",
        "Of its seconds",
        "Tasks that reach it",
    ]
    print_table(header, _seconds_rows(results))
    _print_spread(results)
    _print_warnings(results)
    _print_batch_norms(results)


def print_quality(results: list[Result]) -> None:
    """Prints each method's loss over tuned Adam's, and how often it is behind `Adam()`."""
    print(
        f"\n{len(results)} tasks. "
        f"Counts: tasks above {_BEHIND} ({_FAR_BEHIND}) times Adam()'s loss."
    )
    header = ["Method", "Over tuned Adam", "Its median"]
    header += ["At the end", "At the best epoch", "Worst seeds, at the end"]
    print_table(header, _quality_rows(results))


def _quality_rows(results: list[Result]) -> Iterator[list[str]]:
    def count_behind(method: str, **options: Any) -> str:
        ratios = _ratios(results, method, DEFAULT_ADAM, **options)
        return f"{(ratios > _BEHIND).sum()} ({(ratios > _FAR_BEHIND).sum()})"

    for method in (*OURS, TUNED_SOAP, TUNED_ADAM, DEFAULT_ADAM):
        if method not in results[0]:
            continue
        ratios = _ratios(results, method, TUNED_ADAM)
        yield [
            method,
            geometric_mean(ratios),
            f"{np.median(ratios):.3f}",
            count_behind(method),
            count_behind(method, when="best"),
            count_behind(method, reduce=max),
        ]


def _worst_rows(results: list[Result], method: str) -> Iterator[list[str]]:
    last = _ratios(results, method, DEFAULT_ADAM)
    best = _ratios(results, method, DEFAULT_ADAM, when="best")
    for index in np.argsort(-last)[:_WORST_TASKS]:
        yield [f"{last[index]:.2f}", f"{best[index]:.2f}", results[index]["name"]]


def _seconds_rows(results: list[Result]) -> Iterator[list[str]]:
    timed = [result for result in results if ADAM_IN_FIT in result]
    if len(timed) < 2:
        return

    def seconds(method: str) -> Any:
        # The first seed's run includes compiling.
        return np.array([result[method]["seconds"][1] for result in timed])

    for method in OURS:
        ratios = seconds(method) / seconds(ADAM_IN_FIT)
        shares = np.array([_share_to_reach_tuned_adam(result, method) for result in timed])
        yield [
            method,
            geometric_mean(ratios),
            f"{np.median(shares):.2f}",
            f"{np.median(shares * ratios):.2f}",
            f"{np.isfinite(shares).sum()} of {len(timed)}",
        ]


def _share_to_reach_tuned_adam(result: Result, method: str) -> float:
    """Returns the share of the run after which the median curve is at tuned Adam's final loss."""
    curve = np.median(result[method]["curves"], 0)
    reached = np.flatnonzero(curve <= np.median(result[TUNED_ADAM]["last"]))
    if not len(reached):
        return np.inf
    return (reached[0] + 1) / len(curve)


def _print_spread(results: list[Result]) -> None:
    ratios = _ratios(results, WITH_CALLBACK, TUNED_ADAM)
    print(
        f"With the callback, over tuned Adam: {(ratios < 0.5).sum()} tasks are below 0.5, "
        f"{(ratios < 0.9).sum()} below 0.9 and {(ratios > _BEHIND).sum()} above {_BEHIND}."
    )


def _print_warnings(results: list[Result]) -> None:
    runs: list[tuple[list[float], list[str]]] = []
    for result in results:
        for method in OURS:
            runs += zip(result[method]["curves"], result[method]["warnings"], strict=True)
    warned = [(curve, messages) for curve, messages in runs if messages]
    print(f"{len(warned)} of {len(runs)} runs warned. Last loss over best, and the text:")
    for curve, messages in warned:
        print(f"  {curve[-1] / min(curve):.2f} {messages}")


def _print_batch_norms(results: list[Result]) -> None:
    normalized = [result for result in results if EXACT_STATISTICS in result]
    if len(normalized) < 2:
        return
    curve_ratios = [
        np.divide(result[WITH_CALLBACK]["curves"][0], result[EXACT_STATISTICS])
        for result in normalized
    ]
    is_close = [np.abs(ratios - 1) <= 0.1 for ratios in curve_ratios]
    gain = geometric_mean(_ratios(normalized, WITH_CALLBACK, NO_RECALIBRATION))
    print(
        f"{len(normalized)} tasks have batch norms. `val_loss` is within 10% of its value on "
        f"exact statistics at {np.mean(np.concatenate(is_close)):.0%} of the validations, "
        f"and at every one in {sum(map(all, is_close))} tasks. "
        f"The highest ratio is {max(map(max, curve_ratios)):.2f}. "
        f"Recalibration multiplies these tasks' final loss by {gain}."
    )
