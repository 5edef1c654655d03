"""How well the monitor tells diverged and stalled runs from healthy ones, beside `TerminateOnNaN`.

Usage: python -m benchmarks.detection [file in which to keep the recorded runs]
"""

import json
import pathlib
import sys
from collections import Counter
from collections.abc import Iterable
from typing import Any

from benchmarks import common
from benchmarks.detection_runs import Run, all_runs, ordered_runs, record
from tf_fractal.monitor.detector import cycle_position

DIVERGED_ABOVE, HEALTHY_BELOW = 2.0, 0.9  # times the loss on all the data before training
RIGHT = {
    "diverged": ("divergence",),
    "stalled": ("stall", "divergence"),
    "healthy": ("spikes only", "silent"),
}


class Trace:
    def __init__(self, run: Run, recorded: dict[str, Any]) -> None:
        self.run, self.losses, self.terminated = run, recorded["losses"], recorded["terminated"]
        self.events = recorded["events"]
        self.ceiling = DIVERGED_ABOVE * recorded["first_loss"]
        self.ratio = recorded["last_loss"] / recorded["first_loss"]
        schedule = run.schedule()
        self.places = [schedule and schedule.place(step) for step in range(len(self.losses))]

    @property
    def label(self) -> str:
        if self.run.label is not None:
            return self.run.label
        if self.ratio < HEALTHY_BELOW:
            return "healthy"
        return "stalled" if self.ratio <= DIVERGED_ABOVE else "diverged"

    def deadline(self) -> int:
        """Two cycles after the onset: from there on, the loss between cycles is too high."""
        onset = len(self.losses)
        for step in reversed(range(onset)):
            place = self.places[step]
            if place is None or place.position == 0:
                if self.losses[step] <= self.ceiling:
                    break
                onset = step
        schedule, deadline = self.run.schedule(), onset
        for _ in range(2):  # A doubling schedule's second cycle is the longer one.
            deadline += cycle_position(deadline, schedule and schedule.place(deadline))[1]
        return deadline

    def verdict(self) -> str:
        """Returns what the monitor said. A run that shows both faults counts as a divergence."""
        alarms = [step for kind, step in self.events if kind in ("divergence", "non_finite")]
        if alarms:
            is_late = self.label == "diverged" and min(alarms) > self.deadline()
            return "late" if is_late else "divergence"
        kinds = {kind for kind, _ in self.events}
        if "stall" in kinds:
            return "stall"
        return "spikes only" if kinds else "silent"


def load_traces(runs: Iterable[Run], cache: pathlib.Path | None) -> list[Trace]:
    known = json.loads(cache.read_text()) if cache and cache.exists() else {}
    traces = []
    for run in runs:
        key = f"{run.name} {run.seed}"
        if key not in known:
            known[key] = record(run)
            if cache:
                cache.write_text(json.dumps(known))
        traces.append(Trace(run, known[key]))
    return traces


def report(name: str, traces: list[Trace]) -> None:
    verdicts = ["divergence", "late", "stall", "spikes only", "silent"]
    rows = []
    for label in ("diverged", "healthy", "stalled"):
        group = [trace for trace in traces if trace.label == label]
        counts = Counter(trace.verdict() for trace in group)
        stopped = sum(trace.terminated for trace in group)
        rows.append([label, len(group), *(counts[verdict] for verdict in verdicts), stopped])
    common.print_table([name, "runs", *verdicts, "TerminateOnNaN stops"], rows)
    for trace in traces:
        if trace.verdict() not in RIGHT[trace.label]:
            print(
                f"wrong: {trace.run.name}: {trace.label} (ends at {trace.ratio:.3g} times its "
                f"start), {trace.verdict()}; deadline {trace.deadline()} of {len(trace.losses)}"
            )


def main() -> None:
    cache = pathlib.Path(sys.argv[1]) if len(sys.argv) > 1 else None
    report("data in order", load_traces(ordered_runs(), cache))
    traces = load_traces(all_runs(), cache)
    # The thresholds were fixed on one half. Each setting and range of rates has a run in each.
    tuning = [trace for index, trace in enumerate(traces) if (index // 4 + index) % 2 == 0]
    report("tuning half", tuning)
    report("held-out half", [trace for trace in traces if trace not in tuning])


if __name__ == "__main__":
    main()
