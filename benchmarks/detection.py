"""How well the monitor tells diverged and stalled runs from healthy ones, beside `TerminateOnNaN`.

Usage: python -m benchmarks.detection [file in which to keep the recorded runs]
"""

import dataclasses
import itertools
import json
import math
import pathlib
import sys
from collections import Counter
from typing import Any

import numpy as np

from benchmarks import common
from benchmarks.detection_runs import Run, all_runs, record
from tf_fractal.monitor.baseline import Windows
from tf_fractal.monitor.detector import Detector, Thresholds, cycle_position
from tf_fractal.monitor.stalls import StallFinder
from tf_fractal.monitor.vitals import Vitals

DIVERGED_ABOVE, HEALTHY_BELOW = 2.0, 0.9  # times the loss on all the data before training
RIGHT = {
    "diverged": ("divergence",),
    "stalled": ("stall", "divergence"),
    "healthy": ("spikes only", "silent"),
}


class Trace:
    def __init__(self, run: Run, recorded: dict[str, Any]) -> None:
        self.run, self.losses, self.terminated = run, recorded["losses"], recorded["terminated"]
        self.vitals = recorded["vitals"]
        self.ceiling = DIVERGED_ABOVE * recorded["first_loss"]
        self.ratio = recorded["last_loss"] / recorded["first_loss"]
        schedule = run.schedule()
        self.places = [schedule and schedule.place(step) for step in range(len(self.losses))]

    @property
    def label(self) -> str:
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

    def events(self, thresholds: Thresholds) -> list[Any]:
        detector = Detector(thresholds)
        pairs = enumerate(zip(self.losses, self.places, strict=True))
        found = [event for step, pair in pairs for event in detector.observe(step, *pair)]
        return found + detector.finish()

    def stall(self) -> int | None:
        """Returns the update at which a stall is reported."""
        windows, finder = Windows(), StallFinder()
        finite = itertools.takewhile(math.isfinite, self.losses)
        for step, (loss, place) in enumerate(zip(finite, self.places, strict=False)):
            finder.see(loss)
            if (level := windows.add(loss, place)) is not None and finder.wants_look(level):
                state = self.vitals[str(step)]
                if finder.judge(state and Vitals.from_state(state)):
                    return step
        return None

    def verdict(self, thresholds: Thresholds) -> str:
        """A run that shows both faults counts as a divergence."""
        events = self.events(thresholds)
        alarm = min((event.step for event in events if event.kind != "spike"), default=math.inf)
        if alarm == math.inf:
            return "stall" if self.stall() else "spikes only" if events else "silent"
        return "late" if self.label == "diverged" and alarm > self.deadline() else "divergence"


def mistakes(traces: list[Trace], thresholds: Thresholds) -> list[Trace]:
    return [trace for trace in traces if trace.verdict(thresholds) not in RIGHT[trace.label]]


def load_traces(cache: pathlib.Path | None) -> list[Trace]:
    known = json.loads(cache.read_text()) if cache and cache.exists() else {}
    traces = []
    for run in all_runs():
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
        counts = Counter(trace.verdict(Thresholds()) for trace in group)
        stopped = sum(trace.terminated for trace in group)
        rows.append([label, len(group), *(counts[verdict] for verdict in verdicts), stopped])
    common.print_table([name, "runs", *verdicts, "TerminateOnNaN stops"], rows)
    for trace in mistakes(traces, Thresholds()):
        print(
            f"wrong: {trace.run.name}: {trace.label} (ends at {trace.ratio:.3g} times its start), "
            f"{trace.verdict(Thresholds())}; deadline {trace.deadline()} of {len(trace.losses)}"
        )


def main() -> None:
    traces = load_traces(pathlib.Path(sys.argv[1]) if len(sys.argv) > 1 else None)
    # Each setting and range of rates has one run in each half.
    tuning = [trace for index, trace in enumerate(traces) if (index // 4 + index) % 2 == 0]
    grid = itertools.product([0.25, 0.5, 1.0, 2.0], [3.0, 10.0, 30.0], [0.5, 1.0, 2.0, 4.0])
    candidates = [Thresholds(*values) for values in grid]
    clear = [trace for trace in tuning if trace.label != "stalled"]
    counts = np.array([len(mistakes(clear, thresholds)) for thresholds in candidates])
    best = [
        dataclasses.astuple(c)[:3] for c in itertools.compress(candidates, counts == counts.min())
    ]
    print(f"Fewest mistakes on the tuning half ({counts.min()}): {best}\nShipped: {Thresholds()}")
    report("tuning half", tuning)
    report("held-out half", [trace for trace in traces if trace not in tuning])


if __name__ == "__main__":
    main()
