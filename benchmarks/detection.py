"""Measures how well the monitor tells diverged and stalled runs from healthy ones.

A run is labelled by its final loss on all of its data, and the monitor's events are compared with
that label. The last column counts the runs that Keras's `TerminateOnNaN` would stop.

Usage: python -m benchmarks.detection [file in which to keep the recorded runs]
"""

import json
import pathlib
import sys
from collections import Counter
from collections.abc import Iterable
from typing import Any

from benchmarks import markdown
from benchmarks.detection_runs import Run, ordered_runs, record, shuffled_runs
from tf_fractal.monitor.detector import cycle_position

# Both are multiples of the loss on all of the data before training.
_DIVERGED_ABOVE = 2.0
_HEALTHY_BELOW = 0.9

_VERDICTS = ["divergence", "late", "stall", "spikes only", "silent"]
_RIGHT_VERDICTS = {
    "diverged": ("divergence",),
    "healthy": ("spikes only", "silent"),
    "stalled": ("stall", "divergence"),
}


class Trace:
    """Holds a recorded run, and judges what the monitor reported on it.

    Attributes:
        run: The run's settings.
        losses: The loss of each batch.
        events: The kind and the step of each of the monitor's events.
        terminated: Whether `TerminateOnNaN` stopped the run.
        ratio: The loss on all of the data after training, over that before.
    """

    def __init__(self, run: Run, recorded: dict[str, Any]) -> None:
        self.run = run
        self.losses = recorded["losses"]
        self.events = recorded["events"]
        self.terminated = recorded["terminated"]
        self.ratio = recorded["last_loss"] / recorded["first_loss"]
        self._diverged_loss = _DIVERGED_ABOVE * recorded["first_loss"]
        self._schedule = run.schedule()

    @property
    def label(self) -> str:
        """What really happened: "healthy", "stalled" or "diverged"."""
        if self.run.label is not None:
            return self.run.label
        if self.ratio < _HEALTHY_BELOW:
            return "healthy"
        if self.ratio <= _DIVERGED_ABOVE:
            return "stalled"
        return "diverged"

    def deadline(self) -> int:
        """Returns the last step at which an alarm is in time: two cycles after the onset."""
        deadline = self._onset()
        for _ in range(2):  # A doubling schedule's second cycle is the longer one.
            _, cycle_length = cycle_position(deadline, self._place(deadline))
            deadline += cycle_length
        return deadline

    def verdict(self) -> str:
        """Returns what the monitor reported. A divergence takes precedence over a stall."""
        alarms = [step for kind, step in self.events if kind in ("divergence", "non_finite")]
        if alarms:
            is_late = self.label == "diverged" and min(alarms) > self.deadline()
            return "late" if is_late else "divergence"
        kinds = {kind for kind, _ in self.events}
        if "stall" in kinds:
            return "stall"
        return "spikes only" if kinds else "silent"

    def _onset(self) -> int:
        """Returns the step from which the loss is too high at the start of every cycle."""
        onset = len(self.losses)
        for step in reversed(range(len(self.losses))):
            place = self._place(step)
            if place is None or place.position == 0:
                if self.losses[step] <= self._diverged_loss:
                    break
                onset = step
        return onset

    def _place(self, step: int) -> Any:
        """Returns a step's place in its cycle, or None if the rate has no cycles."""
        if self._schedule is None:
            return None
        return self._schedule.place(step)


def load_traces(runs: Iterable[Run], cache: pathlib.Path | None) -> list[Trace]:
    """Returns a trace of each run. Those that the cache file lacks are trained and added to it."""
    recorded = {}
    if cache and cache.exists():
        recorded = json.loads(cache.read_text())
    traces = []
    for run in runs:
        key = f"{run.name} {run.seed}"
        if key not in recorded:
            recorded[key] = record(run)
            if cache:
                cache.write_text(json.dumps(recorded))
        traces.append(Trace(run, recorded[key]))
    return traces


def print_verdicts(title: str, traces: list[Trace]) -> None:
    """Prints the count of each verdict for each label, and then the runs with a wrong one."""
    rows = []
    for label in _RIGHT_VERDICTS:
        group = [trace for trace in traces if trace.label == label]
        counts = Counter(trace.verdict() for trace in group)
        stopped = sum(trace.terminated for trace in group)
        rows.append([label, len(group), *(counts[verdict] for verdict in _VERDICTS), stopped])
    markdown.print_table([title, "runs", *_VERDICTS, "TerminateOnNaN stops"], rows)
    for trace in traces:
        if trace.verdict() not in _RIGHT_VERDICTS[trace.label]:
            print(
                f"wrong: {trace.run.name}: {trace.label} (ends at {trace.ratio:.3g} times its "
                f"start), {trace.verdict()}; deadline {trace.deadline()} of {len(trace.losses)}"
            )


def main() -> None:
    """Prints the verdicts on ordered data, and on each half of the runs on shuffled data."""
    cache = pathlib.Path(sys.argv[1]) if len(sys.argv) > 1 else None
    print_verdicts("data in order", load_traces(ordered_runs(), cache))
    traces = load_traces(shuffled_runs(), cache)
    # The thresholds were fixed on one half. Each setting and range of rates has a run in each.
    tuning = [trace for index, trace in enumerate(traces) if (index // 4 + index) % 2 == 0]
    print_verdicts("tuning half", tuning)
    print_verdicts("held-out half", [trace for trace in traces if trace not in tuning])


if __name__ == "__main__":
    main()
